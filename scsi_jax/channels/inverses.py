"""First estimates of the signal for a black box, from what `identify` has measured.

Each is a `Structure`'s ``invert``, ``back_project`` or ``operator``, and is saved as its arrays.
"""

import base64
import dataclasses
import io
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from scsi_jax.channels.deconvolution import fitted_inverse
from scsi_jax.channels.upsampling import upsampled
from scsi_jax.core.batch import Observation, namespace
from scsi_jax.spaces.shapes import Shape, with_channel_axis

_KINDS: dict[str, Any] = {}


def radial_features(
    z: Float[Any, "*batch d"], centres: Float[np.ndarray, "k d"]
) -> Float[Any, "*batch 1+d+k"]:
    """A constant, ``z``, and a Gaussian bump of unit width around each centre."""
    xp = namespace(z)
    bumps = xp.exp(-0.5 * xp.sum((z[..., None, :] - centres) ** 2, axis=-1))
    return xp.concatenate([xp.ones((*z.shape[:-1], 1), z.dtype), z, bumps], axis=-1)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inverse:
    """Arrays that have been measured, and are called as a function of an observation."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"

    def to_json(self) -> list[str]:
        arrays: dict[str, Any] = {k: np.asarray(v, np.float32) for k, v in vars(self).items()}
        np.savez_compressed(file := io.BytesIO(), **arrays)
        return [type(self).__name__, base64.b64encode(file.getvalue()).decode()]

    @staticmethod
    def from_json(saved: list[str]) -> "Inverse":
        with np.load(io.BytesIO(base64.b64decode(saved[1])), allow_pickle=False) as stored:
            return _KINDS[saved[0]](**stored)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _OfKernels(Inverse):
    """For ``y = gain · kernel * x + offset + noise``, where the kernel depends on the latents.

    Attributes:
        shift, scale: The latents are flattened, joined, and standardised by these.
        centres, weights: What is needed of the kernel is ``weights`` times `radial_features`.
    """

    gain: Any
    offset: Float[np.ndarray, " colour"]
    shift: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]
    centres: Float[np.ndarray, "k d"]
    weights: Float[np.ndarray, "feature ..."]

    def _read(self, observation: Observation) -> tuple[Float[Array, "H W C"], Array]:
        y, latents = jnp.asarray(observation.y), jax.tree.leaves(observation.latent)
        z = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, latents)])[: len(self.shift)]
        features = radial_features((z - self.shift) / self.scale, self.centres)
        found = jnp.tensordot(features, self.weights, 1, precision="highest").astype(y.dtype)
        plain = (y.reshape(with_channel_axis(y.shape)) - self.offset) / self.gain
        return plain.astype(y.dtype), found


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Deconvolution(_OfKernels):
    """The inverse of `motion_blur`, for measured kernels. ``variance`` is that of the noise."""

    variance: Any

    def __call__(self, observation: Observation, variance: Scalar) -> Float[Array, "*signal"]:
        y, kernel = self._read(observation)
        noise = jnp.asarray((variance + self.variance) / self.gain**2, y.dtype)
        return fitted_inverse(y, kernel / kernel.sum(), noise).reshape(observation.y.shape)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interpolation(_OfKernels):
    """The back-projection of `downsample`, through the measured centres of the kernels."""

    def __call__(self, observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        y, shifts = self._read(observation)
        return upsampled(y, shape[0] // len(y), shifts).reshape(shape)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearEstimate(Inverse):
    """``matrix @ y + offset``, for flattened examples."""

    matrix: Float[np.ndarray, "signal observed"]
    offset: Float[np.ndarray, " signal"]

    def __call__(self, observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        y = jnp.reshape(observation.y, math.prod(observation.y.shape))
        x = jnp.matmul(self.matrix, y, precision="highest") + self.offset
        return x.reshape(shape).astype(y.dtype)
