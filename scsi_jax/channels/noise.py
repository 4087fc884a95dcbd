"""Noise that strikes each value on its own."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian, Structure
from scsi_jax.errors import InputError, is_traced, require_non_negative, require_positive
from scsi_jax.spaces.shapes import Shape

# Below this mean, this many terms of the Poisson distribution function are summed.
_FEW, _TERMS = 10, 32


def pointwise(**facts: Any) -> Structure:
    """The structure of a channel that leaves each value near where it was, with further facts."""
    return Structure(pointwise=True, like_signal=True, **facts)


def is_zero(value: float | Sequence[float]) -> bool:
    """Whether a parameter is known to be zero, which a traced one is not."""
    return not is_traced(value) and not np.any(value)


def per_colour(x: Array, name: str, value: float | Sequence[float]) -> Float[Array, "..."]:
    """A parameter that is one number, or one for each colour or column, in the shape of ``x``."""
    try:
        with np.errstate(over="ignore"):  # tracing for shapes is in float32, whatever the units
            return jnp.broadcast_to(jnp.asarray(value, jnp.result_type(x, np.float32)), x.shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(value)}, which does not fit examples of shape {x.shape}. "
            "Give one number, or one for each entry of the last axis."
        ) from None


@register
def gaussian_noise(std: float | Sequence[float]) -> Channel:
    """Additive white noise: ``y = x + std * z`` with ``z ~ N(0, I)``.

    Args:
        std: Standard deviation, in the units of the data: one number, or one for each column
            or colour.
    """
    require_non_negative(std=std)
    linear = None if is_traced(std) else LinearGaussian(std=std)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        return Batch(x + per_colour(x, "std", std) * jax.random.normal(key, x.shape))

    return from_runner(Runner(draw), pointwise(exact=is_zero(std), linear=linear))


def _poisson_quantile(u: Float[Array, "*signal"], mean: Float[Array, "..."]) -> Array:
    """The inverse of the Poisson distribution function, to about 1e-4 in probability."""
    term = total = jnp.exp(-mean)
    few = jnp.zeros_like(u)
    for k in range(1, _TERMS):
        few += (u > total) & ((term > 1e-8) | (k < mean))  # Rounding can keep the total below u.
        term *= mean / k
        total += term
    # The Cornish-Fisher expansion, with a correction for continuity.
    z, std = ndtri(u), jnp.sqrt(jnp.maximum(mean, _FEW))
    many = std * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * std)
    many += (3 * z**4 + 7 * z**2 - 16) / (810 * std**2)
    return jnp.where(mean < _FEW, few, jnp.floor(jnp.maximum(mean + many, 0)))


def poisson_counts(
    key: PRNGKeyArray, mean: Float[Array, "..."], shape: Shape
) -> Float[Array, "*signal"]:
    """Draw counts. On a CPU, the loops of `jax.random.poisson` cost more than a training step."""
    return _poisson_quantile(jax.random.uniform(key, shape, minval=2**-24), mean)


@register
def poisson_noise(peak: float | Sequence[float]) -> Channel:
    """Photon noise: ``y = Poisson(peak * x) / peak``. A negative value gives no photons.

    Counts have no derivative, so gradients are those of the mean, ``max(x, 0)``.

    Args:
        peak: The mean count at intensity 1: one number, or one for each column or colour.
    """
    require_positive(peak=peak)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        gain, mean = per_colour(x, "peak", peak), jnp.maximum(x, 0)
        fixed = jax.lax.stop_gradient(mean)
        return Batch(poisson_counts(key, gain * fixed, x.shape) / gain + (mean - fixed))

    return from_runner(Runner(draw), pointwise())


@register
def additive_poisson_noise(rate: float, scale: float | Sequence[float] = 1.0) -> Channel:
    """The paper's Poisson noise, which ignores the signal: ``y = x + scale * Poisson(rate)``.

    Args:
        rate: The mean count.
        scale: What one count adds, in the units of the data: one number, or one for each column
            or colour. The paper's is the standard deviation of each colour.
    """
    require_non_negative(rate=rate, scale=scale)
    require_scalar(rate=rate)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        counts = poisson_counts(key, jnp.asarray(rate, x.dtype), x.shape)
        return Batch(x + per_colour(x, "scale", scale) * counts)

    return from_runner(Runner(draw), pointwise(exact=is_zero(rate) or is_zero(scale)))
