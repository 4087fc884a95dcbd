"""A plane cut into overlapping patches, and put together again. A 1-D signal is one row."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import fft

Plane = Float[Array, "height width"]
Patches = Float[Array, "rows columns pixels"]


class Layout(NamedTuple):
    """The size of a patch, and the distance between two, which divides it."""

    shape: tuple[int, int]
    stride: tuple[int, int] = (1, 1)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def orders(self, count: int) -> Int[np.ndarray, "2 count"]:
        """The numbers of half waves down and across, of the ``count`` smoothest cosines."""
        orders = np.indices(self.shape).reshape(2, -1)
        return orders[:, np.argsort(np.hypot(*orders), kind="stable")[:count]]

    def basis(self, count: int) -> Float[np.ndarray, "count pixels"]:
        """Those cosines, which are orthonormal."""
        down, across = (fft.dct(np.eye(side), norm="ortho", axis=0) for side in self.shape)
        i, j = self.orders(count)
        return (down[i, :, None] * across[j, None, :]).reshape(count, -1).astype(np.float32)

    def covariance(
        self, autocovariance: Float[np.ndarray, "lags_down lags_across"], floor: float
    ) -> Float[np.ndarray, "pixels pixels"]:
        """That of a patch of stationary noise, with no eigenvalue under ``floor`` times their mean.

        Lag 0 is in the middle of ``autocovariance``.
        """
        padded = np.pad(autocovariance, [(side, side) for side in self.shape])
        places = np.indices(self.shape).reshape(2, -1)
        i, j = (p[:, None] - p + n // 2 for p, n in zip(places, padded.shape, strict=True))
        values, vectors = np.linalg.eigh(padded[i, j])
        return (vectors * np.maximum(values, floor * values.mean())) @ vectors.T

    def cut(self, plane: Plane) -> Patches:
        """Every patch, from the first corner on."""
        down, across = (
            np.arange(0, length - side + 1, step)[:, None] + np.arange(side)
            for length, side, step in zip(plane.shape, self.shape, self.stride, strict=True)
        )
        return plane[down][:, :, across].swapaxes(1, 2).reshape(len(down), len(across), -1)

    def join(self, patches: Patches, weights: Float[Array, "rows columns"] | None = None) -> Plane:
        """The weighted mean of all patches at each pixel, under a Hann window that ends above 0."""
        (rows, columns, _), (height, width) = patches.shape, self.shape
        down, across = (np.sin(np.pi * (np.arange(n) + 2) / (n + 3)) ** 2 for n in self.shape)

        def total(values: Array) -> Plane:
            values = values * np.outer(down, across).ravel().astype(np.float32)
            values = values.reshape(rows, columns, height, width).transpose(0, 2, 1, 3)
            values = _overlap(values.reshape(rows * height, columns, width, 1), self.stride[1])
            return _overlap(values.reshape(1, rows, height, -1), self.stride[0])[0]

        if weights is not None:
            return total(patches) / jnp.maximum(total(weights[..., None]), 1e-12)
        # Equal weights have a closed form, which XLA would take seconds to fold.
        sums = (
            np.convolve(np.arange((count - 1) * step + 1) % step == 0, window).astype(np.float32)
            for count, step, window in zip(
                (rows, columns), self.stride, (down, across), strict=True
            )
        )
        return total(patches) / np.outer(*sums)


def _overlap(parts: Float[Array, "a n side b"], step: int) -> Float[Array, "a length b"]:
    """Add up ``n`` stretches that begin ``step`` apart. XLA's scatter would be slow on a CPU."""
    before, n, side, after = parts.shape
    count = side // step
    pieces = parts.reshape(before, n, count, step * after)
    total = sum(
        jnp.pad(pieces[:, :, i], [(0, 0), (i, count - 1 - i), (0, 0)]) for i in range(count)
    )
    return jnp.reshape(total, (before, -1, after))
