"""The patches of a plane or a volume, and their cosines. A 1-D signal is a plane of one row."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import fft

Plane = Float[Array, "height width"]
Patches = Float[Array, "rows columns pixels"]


def hann(side: int) -> Float[np.ndarray, " side"]:
    """A Hann window that ends above 0."""
    return np.sin(np.pi * (np.arange(side) + 2) / (side + 3)) ** 2


def floored(covariance: Float[np.ndarray, "d d"], floor: float) -> Float[np.ndarray, "d d"]:
    """With no eigenvalue under ``floor`` times their mean."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, floor * values.mean())) @ vectors.T


class Layout(NamedTuple):
    """The size of a patch, and the distance between two, which divides it."""

    shape: tuple[int, ...]
    stride: tuple[int, ...] = (1, 1)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def orders(self, count: int) -> Int[np.ndarray, "axes count"]:
        """The numbers of half waves along each axis, of the ``count`` smoothest cosines."""
        orders = np.indices(self.shape).reshape(len(self.shape), -1)
        return orders[:, np.argsort(functools.reduce(np.hypot, orders), kind="stable")[:count]]

    def waves(self, orders: Int[np.ndarray, "axes count"]) -> Float[np.ndarray, "count pixels"]:
        """The cosines of these orders, which are orthonormal."""
        waves = np.ones((orders.shape[1], 1))
        for side, own in zip(self.shape, orders, strict=True):
            along = fft.dct(np.eye(side), norm="ortho", axis=0)[own]
            waves = (waves[:, :, None] * along[:, None]).reshape(len(own), -1)
        return waves.astype(np.float32)

    def basis(self, count: int) -> Float[np.ndarray, "count pixels"]:
        """The ``count`` smoothest cosines."""
        return self.waves(self.orders(count))

    def covariance(
        self, autocovariance: Float[np.ndarray, "lags_down lags_across"], floor: float
    ) -> Float[np.ndarray, "pixels pixels"]:
        """That of a patch of stationary noise, with no eigenvalue under ``floor`` times their mean.

        Lag 0 is in the middle of ``autocovariance``.
        """
        padded = np.pad(autocovariance, [(side, side) for side in self.shape])
        places = np.indices(self.shape).reshape(2, -1)
        i, j = (p[:, None] - p + n // 2 for p, n in zip(places, padded.shape, strict=True))
        return floored(padded[i, j], floor)

    def cut(self, plane: Plane) -> Patches:
        """Every patch of a plane, from the first corner on."""
        down, across = (
            np.arange(0, length - side + 1, step)[:, None] + np.arange(side)
            for length, side, step in zip(plane.shape, self.shape, self.stride, strict=True)
        )
        return plane[down][:, :, across].swapaxes(1, 2).reshape(len(down), len(across), -1)

    def join(self, patches: Patches, weights: Float[Array, "rows columns"]) -> Plane:
        """The weighted mean of all patches at each pixel, under a `hann` window."""
        (rows, columns, _), (height, width) = patches.shape, self.shape
        down, across = map(hann, self.shape)

        def total(values: Array) -> Plane:
            values = values * np.outer(down, across).ravel().astype(np.float32)
            values = values.reshape(rows, columns, height, width).transpose(0, 2, 1, 3)
            values = _overlap(values.reshape(rows * height, columns, width, 1), self.stride[1])
            return _overlap(values.reshape(1, rows, height, -1), self.stride[0])[0]

        return total(patches) / jnp.maximum(total(weights[..., None]), 1e-12)


def _overlap(parts: Float[Array, "a n side b"], step: int) -> Float[Array, "a length b"]:
    """Add up ``n`` stretches that begin ``step`` apart. XLA's scatter would be slow on a CPU."""
    before, n, side, after = parts.shape
    count = side // step
    pieces = parts.reshape(before, n, count, step * after)
    total = sum(
        jnp.pad(pieces[:, :, i], [(0, 0), (i, count - 1 - i), (0, 0)]) for i in range(count)
    )
    return jnp.reshape(total, (before, -1, after))
