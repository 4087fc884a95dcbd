"""How far apart two samples are: the largest effect size among the contrasts, by cross-fitting.

A contrast's features ``φ`` are whitened in the pooled samples. A unit vector ``w`` then gives a
summary ``w · φ`` with a standard deviation of 1, and the difference of its two means is Cohen's d,
which does not grow with the number of rows. The largest of many such differences is too large by
luck. So the contrast and ``w``, the *witness*, are chosen on some rows and measured on the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax.diagnostics.contrasts import Contrast, Features

_BLOCKS, _FOLDS, _REPEATS = 40, 8, 3  # Rows are summed in blocks, and blocks dealt into folds.
_FOR_COVARIANCE = 1500  # rows of each side
_WEAKEST = 1e-3  # A combination with a smaller share of the largest variance is only rounding.
_ROWS_PER_FEATURE = 4  # With fewer, whitening would only fit the rows.

Means = Float[np.ndarray, "sample feature block"]


class Gap(NamedTuple):
    """An effect size, from 0 to 2, and its standard error."""

    size: float
    error: float


UNKNOWN = Gap(0.0, 2.0)  # where the rows are too few to say


def of_absent_rows(count: int, rows: int) -> Gap:
    """The effect size of a mark that ``count`` of so many rows carry in one sample alone."""
    share = count / rows
    size = share / np.sqrt(share / 2 * (1 - share / 2))
    return Gap(float(size), float(size / (2 * np.sqrt(count))))


def of_variance_ratio(ratio: float, count: int) -> Gap:
    """The effect size of ``z²``, for ``count`` Gaussian values of this variance in place of 1."""
    spread = np.sqrt(ratio**2 + 1 + (ratio - 1) ** 2 / 4)
    return Gap(float(abs(ratio - 1) / spread), float(ratio * np.sqrt(2 / count) / spread))


def block_means(contrast: Contrast, sizes: Sequence[int]) -> Means:
    """The means of the whitened features in each sample. Pairs of rows share their block.

    Args:
        contrast: Its features hold the samples one after the other.
        sizes: The number of rows in each. The first two set the whitening, and count equally.
    """
    samples = np.split(contrast.features, np.cumsum(sizes)[:-1], axis=1)
    blocks = min(_BLOCKS, *sizes)
    means = np.stack([_means(phi, blocks) for phi in samples])
    return contrast.unit * (means if contrast.is_per_value else _whitening(*samples[:2]) @ means)


def _means(phi: Features, blocks: int) -> Float[np.ndarray, "feature block"]:
    whole = phi.shape[1] - phi.shape[1] % blocks
    sums = phi[:, :whole].reshape(len(phi), -1, blocks).sum(axis=1, dtype=np.float64)
    sums[:, : phi.shape[1] - whole] += phi[:, whole:]
    return sums / np.bincount(np.arange(phi.shape[1]) % blocks)


def _whitening(a: Features, b: Features) -> Float[np.ndarray, "kept feature"]:
    if len(a) == 1:  # A rare mark needs all the rows.
        variance = (a.var() + b.var()) / 2 + (a.mean() - b.mean()) ** 2 / 4
        return np.full((1, 1), variance**-0.5 if variance > 1e-12 else 0)
    count = min(a.shape[1], b.shape[1], _FOR_COVARIANCE)
    pool = np.hstack([phi[:, np.arange(count) * phi.shape[1] // count] for phi in (a, b)])
    pool = pool - pool.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(pool @ pool.T / pool.shape[1])
    kept = slice(-max(1, 2 * count // _ROWS_PER_FEATURE), None)
    variances, axes = variances[kept], axes[:, kept]
    is_real = variances > max(_WEAKEST * variances[-1], 1e-12)
    return (axes * is_real / np.sqrt(np.where(is_real, variances, 1))).T


class Differences:
    """The second sample's means less the first's, for each of many contrasts."""

    def __init__(self, means: Sequence[Means]):
        self._starts = np.cumsum([0, *(each.shape[1] for each in means)])
        self._means = np.concatenate(means, axis=1)
        self._blocks = self._means[1] - self._means[0]

    def each(self, blocks: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The effect size of each contrast's best witness on new rows, and its standard error."""
        some = self._blocks[:, blocks]
        squares, noise = some.mean(axis=1) ** 2, some.var(axis=1, ddof=1) / some.shape[1]
        total, luck, spread = (
            np.add.reduceat(a, self._starts[:-1]) for a in (squares, noise, squares * noise)
        )
        total = np.maximum(total, 1e-30)
        return np.maximum(total - luck, 0) / np.sqrt(total), np.sqrt(spread / total)

    def _witness(self, blocks: np.ndarray | slice) -> tuple[slice, np.ndarray]:
        """The features of the contrast that these blocks make surest to be large, and its ``w``."""
        size, error = self.each(blocks)
        luck = np.sqrt(2 * np.log(len(size)))  # about the largest of so many normal variates
        best = int(np.argmax(np.where(size > 0, size - luck * error, -np.inf)))
        features = slice(*self._starts[best : best + 2])
        w = self._blocks[features][:, blocks].mean(axis=1)
        return features, w / max(np.linalg.norm(w), 1e-30)

    def gap(self, rng: np.random.Generator) -> Gap:
        """The mean effect size of witnesses on the blocks that were left out of their choice."""
        count = self._blocks.shape[1]
        found = np.zeros((_REPEATS, count))
        for each in found:
            fold = rng.permutation(count) % _FOLDS
            for k in range(min(_FOLDS, count)):
                features, w = self._witness(fold != k)
                each[fold == k] = w @ self._blocks[features][:, fold == k]
        error = np.sqrt(found.var(axis=1, ddof=1).mean() / count)
        return Gap(float(found.mean().clip(0, 2)), float(error))

    def places(self) -> Float[np.ndarray, " sample"]:
        """Where each sample lies along the witness, with the first at 0 and the second at 1."""
        features, w = self._witness(slice(None))
        along = self._means[:, features].mean(axis=2) @ w
        return (along - along[0]) / max(along[1] - along[0], 1e-30)
