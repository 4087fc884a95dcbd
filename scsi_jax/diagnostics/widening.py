"""Gaussian noise that widens posterior draws in the part of ``x`` that no observation shows.

A learnt law holds little variance there, because its start did, so its posterior is far too
sure. What the truth holds cannot be known. It is guessed from the part that was seen:

- A lost wave has the power of the seen waves of its length, or else of their power law.
- Lost values and directions vary as the seen ones do.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft

from scsi_jax.diagnostics.summaries import Examples
from scsi_jax.spaces.shapes import Shape

_RINGS_IN_AN_OCTAVE, _FOR_THE_SLOPE = 2, 4  # the last in rings

Gridded = Float[np.ndarray, "n *grid channel"]
Waves = Bool[np.ndarray, "*grid"]


class Widening(NamedTuple):
    """``scale ⊙ (I − seen seenᵀ) z``, where ``z`` is stationary noise.

    Attributes:
        power: That of each wave of ``z``. A table has no grid, and so only its columns' variances.
        is_k_space: Whether the waves are those of the Fourier transform, and not cosines.
        scale: A factor on each value.
        seen: Orthonormal directions that get no noise.
    """

    power: Float[np.ndarray, "*grid channel"]
    is_k_space: Any = False
    scale: Any = 1.0
    seen: Float[np.ndarray, "value direction"] = np.zeros((0, 0))

    def noise(self, rng: np.random.Generator, shape: Shape) -> Examples:
        """For examples of this shape, with their number first. Waves suit a grid of any size."""
        *own, channels = self.power.shape
        grid, axes = shape[1 : 1 + len(own)], tuple(range(1, 1 + len(own)))
        nearest = np.ix_(*(np.arange(n) * m // n for n, m in zip(grid, own, strict=True)))
        size, root = (shape[0], *grid, channels), np.sqrt(self.power[nearest])
        z = root * rng.normal(size=size)
        if self.is_k_space:  # The two parts of a complex image share their waves.
            z = z[..., :1] + 1j * root[..., :1] * rng.normal(size=(*size[:-1], 1))
            z = fft.ifftn(z, axes=axes, norm="ortho")
            z = np.concatenate([z.real, z.imag], axis=-1)[..., :channels]
        elif axes:
            z = fft.idctn(z, axes=axes, norm="ortho")
        flat = z.reshape(len(z), -1)
        if self.seen.size:
            flat = flat - flat @ self.seen @ self.seen.T
        return self.scale * flat.reshape(shape)


def frequencies(grid: Shape, is_k_space: bool = False) -> list[np.ndarray]:
    """The cycles per pixel of each wave, along each axis."""
    each = (abs(fft.fftfreq(n)) if is_k_space else np.arange(n) / (2 * n) for n in grid)
    return list(np.meshgrid(*each, indexing="ij"))


def _power(x: Gridded, is_k_space: bool = False) -> Float[np.ndarray, "*grid channel"]:
    """Of each wave about the examples' mean level, or in k-space of each of its two parts."""
    axes = tuple(range(1, x.ndim - 1))
    x = x - x.mean(axis=(0, *axes))
    if not is_k_space:
        return np.mean((fft.dctn(x, axes=axes, norm="ortho") if axes else x) ** 2, axis=0)
    image = x @ np.array([1, 1j])[: x.shape[-1]]
    power = np.mean(abs(fft.fftn(image, axes=axes, norm="ortho")) ** 2, axis=0)
    return np.repeat(power[..., None] / x.shape[-1], x.shape[-1], axis=-1)


def of_waves(x: Gridded, is_clear: Waves, is_lost: Waves, is_k_space: bool) -> Widening | None:
    """What the lost waves of the examples ``x`` lack, by those that are clearly seen.

    It gives nothing if too few are seen to tell a slope.
    """
    power, radius = (
        _power(x, is_k_space),
        np.linalg.norm(frequencies(is_lost.shape, is_k_space), axis=0),
    )
    octave = np.log2(np.where(radius > 0, radius, np.nan))
    ring = np.floor(_RINGS_IN_AN_OCTAVE * octave)
    rings = np.unique(ring[is_clear & (radius > 0)])
    if len(rings) < 2:
        return None
    members = [is_clear & (ring == each) for each in rings]
    places = np.array([octave[each].mean() for each in members])
    levels = np.log([power[each].mean(axis=0) + 1e-300 for each in members])
    last = slice(-_FOR_THE_SLOPE, None)
    slopes = np.minimum(np.polyfit(places[last], levels[last], 1)[0], 0)
    at = np.nan_to_num(octave[is_lost], nan=places[0])
    within = np.stack([np.interp(at, places, level) for level in levels.T], axis=1)
    wanted = np.exp(within + np.maximum(at - places[-1], 0)[:, None] * slopes)
    missing = np.zeros_like(power)
    missing[is_lost] = np.maximum(wanted - power[is_lost], 0)
    return Widening(missing.astype(np.float32), is_k_space)


def of_values(x: Gridded, is_lost: Bool[np.ndarray, "*signal"]) -> Widening:
    """As the others vary: those of a grid in each channel, and a table's at their median."""
    power = _power(x)
    if x.ndim == 2:
        power = np.full_like(power, np.median(power[~is_lost.ravel()]))
    return Widening(power.astype(np.float32), scale=is_lost.astype(np.float32))


def of_directions(
    x: Gridded, matrix: Float[np.ndarray, "observed value"], unit: Float[np.ndarray, "*signal"]
) -> Widening:
    """In the null space of a matrix that acts on ``x / unit``."""
    from scipy.linalg import orth

    seen = orth(matrix.T)
    power = _power(x / unit.reshape(x.shape[1:]))
    if x.ndim == 2:
        power = np.full_like(power, power.mean())
    # The examples hold only the seen part of their variance.
    power = power * len(seen) / seen.shape[1]
    return Widening(power.astype(np.float32), scale=unit, seen=seen.astype(np.float32))
