"""Bands of spatial frequency, in which the power of images is measured and changed.

They are overlapping triangles on the plane of the discrete cosine transform, which adds no edge at
the border: rings a third of an octave apart, each in three directions, for brightness and colour.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.fft
from jaxtyping import Float

from scsi_jax.core.batch import namespace
from scsi_jax.spaces.shapes import Shape, with_channel_axis

_RINGS_PER_OCTAVE, _DIRECTIONS = 3, 3
_TAPER = 16  # pixels. Over 8, the edge of a blur with a dark border still outweighs the fine bands.
_FINEST = 0.5**0.5  # cycles a pixel, along the diagonal

Images = Float[Any, "batch *image"]
Powers = Float[Any, "*batch part ring direction"]


def _triangles(position: np.ndarray, count: int) -> Float[np.ndarray, "count h w"]:
    """Weights that fall from 1 at each whole position to 0 at the next, and add up to 1."""
    return np.maximum(1 - abs(position.clip(0, count - 1) - np.arange(count)[:, None, None]), 0)


@dataclasses.dataclass(frozen=True)
class Bands:
    """Those of images of this shape. The methods take arrays of NumPy or of JAX."""

    shape: Shape

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, "ring direction h w"]:
        """From coarse to fine. The level of an image is in no band."""
        down, across = np.meshgrid(*(np.arange(n) / (2 * n) for n in self.shape[:2]), indexing="ij")
        radius = np.hypot(down, across)
        rings = max(3, math.ceil(_RINGS_PER_OCTAVE * math.log2(_FINEST * min(self.shape[:2]) / 2)))
        position = rings - 1 + _RINGS_PER_OCTAVE * np.log2(radius.clip(1e-9) / _FINEST)
        turn = np.arctan2(down, across) / (np.pi / 2) * (_DIRECTIONS - 1)
        weights = _triangles(position, rings)[:, None] * _triangles(turn, _DIRECTIONS)
        return (weights * (radius > 0)).astype(np.float32)

    @functools.cached_property
    def sizes(self) -> Float[np.ndarray, "ring direction"]:
        """How many frequencies each band holds. Some hold none."""
        return self.weights.sum(axis=(2, 3))

    @functools.cached_property
    def _cosines(self) -> list[np.ndarray]:
        sides = self.shape[:2]
        return [scipy.fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho") for n in sides]

    def _parts(self, x: Images) -> list[Float[Any, "batch channel h w"]]:
        """The transforms of the brightness, and of any colour. They add up to that of ``x``."""
        xp, (down, across) = namespace(x), self._cosines
        planes = xp.moveaxis(x.reshape(len(x), *with_channel_axis(self.shape)), -1, 1)
        planes = down @ planes @ across.T
        brightness = planes.mean(axis=1, keepdims=True)
        return [brightness, planes - brightness][: min(planes.shape[1], 2)]

    @functools.cached_property
    def _window(self) -> Float[np.ndarray, "h w 1"]:
        def along(side: int) -> np.ndarray:
            distance = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
            return np.sin(np.pi / 2 * np.minimum(distance / min(_TAPER, side / 2), 1)) ** 2

        window = np.outer(*map(along, self.shape[:2]))[..., None]
        return (window / np.sqrt(np.mean(window**2))).astype(np.float32)

    def _tapered(self, x: Images) -> Images:
        """Less its level, and faded towards the border, which a blur may darken or wrap around."""
        x, window = x.reshape(len(x), *with_channel_axis(self.shape)), self._window
        return window * (x - (window * x).mean(axis=(1, 2), keepdims=True) / window.mean())

    def products(self, a: Images, b: Images) -> Powers:
        """For each pair of images, the mean product of their coefficients in each band."""
        xp, parts = namespace(a, b), self._parts(self._tapered(a))
        pairs = zip(parts, parts if b is a else self._parts(self._tapered(b)), strict=True)
        products = xp.stack([(u * v).mean(axis=1) for u, v in pairs], axis=1)
        return xp.tensordot(products, self.weights, ((2, 3), (2, 3))) / self.sizes.clip(1e-6)

    def power(self, x: Images) -> Powers:
        """That of each image."""
        return self.products(x, x)

    def scaled(self, x: Images, log_gains: Powers) -> Images:
        """With the amplitudes in each band multiplied by a gain."""
        xp = namespace(x, log_gains)
        return self.filtered(x, xp.exp(xp.tensordot(log_gains, self.weights, 2)))

    def coloured(self, white: Images, power: Powers) -> Images:
        """White noise of unit variance, with this power in each band."""
        xp, colours = namespace(white, power), with_channel_axis(self.shape)[-1]
        own = np.array([1 / colours, 1 - 1 / colours], np.float32)[: len(power), None, None]
        return self.filtered(white, xp.sqrt(xp.tensordot(power / own, self.weights, 2)))

    def filtered(self, x: Images, gains: Float[Any, "part h w"]) -> Images:
        """With each coefficient multiplied by its own gain."""
        xp, (down, across) = namespace(x, gains), self._cosines
        planes = sum(part * gain for part, gain in zip(self._parts(x), gains, strict=True))
        return xp.moveaxis(down.T @ planes @ across, 1, -1).reshape(x.shape)
