"""Errors of an estimate against the truth, and a distance between two sets of points.

Examples lie along the first axis. Images are channels-last, with values in [0, 1].
"""

import numpy as np
from jaxtyping import Float

from scsi_jax.arrays import as_real
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import grid_shape, with_channel_axis

__all__ = ["mse", "power_by_octave", "psnr", "sharpness", "ssim", "wasserstein"]

Examples = Float[np.ndarray, "n *signal"]

_SMALLEST_ERROR = 1e-10  # Caps PSNR at 100 dB, so that one perfect image leaves the mean finite.
_SSIM_WINDOW = 7
_MOST_POINTS = 4000


def as_pairs(estimate: Examples, truth: Examples) -> tuple[Examples, Examples]:
    """Both arrays in double precision, after refusing shapes that would only broadcast."""
    estimate, truth = as_real(estimate, "estimate", float), as_real(truth, "truth", float)
    if estimate.shape != truth.shape or not truth.size:
        raise InputError(
            f"The estimate has shape {estimate.shape} and the truth {truth.shape}. "
            "Give one estimate for each true example, and at least one of them."
        )
    return estimate, truth


def mse(estimate: Examples, truth: Examples) -> float:
    """The mean squared error of one value, without clipping."""
    estimate, truth = as_pairs(estimate, truth)
    return float(np.mean((estimate - truth) ** 2))


def psnr(estimate: Examples, truth: Examples) -> float:
    """The mean over images of ``-10 log10(MSE)`` in dB, on values clipped to [0, 1]."""
    estimate, truth = as_pairs(estimate, truth)
    squares = (estimate.clip(0, 1) - truth.clip(0, 1)) ** 2
    errors = squares.reshape(len(truth), -1).mean(axis=1)
    return float(np.mean(-10 * np.log10(np.maximum(errors, _SMALLEST_ERROR))))


def ssim(estimate: Examples, truth: Examples) -> float:
    """The mean over images of scikit-image's SSIM, on values clipped to [0, 1].

    The window is uniform and 7 pixels wide, or the widest odd one that fits a smaller image.
    """
    from skimage.metrics import structural_similarity

    estimate, truth = as_pairs(estimate, truth)
    shape = truth.shape[1:]
    side = min(_SSIM_WINDOW, *grid_shape(shape))
    if side < 3:
        raise InputError(f"Examples have shape {shape}. SSIM needs 3 pixels a side or more.")
    estimate, truth = (
        x.clip(0, 1).reshape(-1, *with_channel_axis(shape)) for x in (estimate, truth)
    )
    window = side if side % 2 else side - 1
    scores = [
        structural_similarity(a, b, win_size=window, data_range=1.0, channel_axis=-1)
        for a, b in zip(estimate, truth, strict=True)
    ]
    return float(np.mean(scores))


def sharpness(estimate: Examples, truth: Examples) -> float:
    """The mean squared difference between neighbouring pixels, as a ratio to the truth's.

    The estimate is clipped to [0, 1]. Below 1 it is too smooth, and above 1 too noisy.
    The ratio is NaN if the truth is flat.
    """
    estimate, truth = as_pairs(estimate, truth)
    reference = _roughness(truth)
    return _roughness(estimate.clip(0, 1)) / reference if reference else float("nan")


def _roughness(x: Examples) -> float:
    steps = [np.diff(x, axis=1 + axis) for axis in range(len(grid_shape(x.shape[1:])))]
    return float(sum(np.sum(step**2) for step in steps) / sum(step.size for step in steps))


def power_by_octave(estimate: Examples, truth: Examples) -> Float[np.ndarray, " octave"]:
    """The estimate's power over the truth's, for each octave of spatial frequency, finest first.

    The first holds all waves shorter than 4 pixels, the second those of 4 to 8, and the last ends
    at the length of an example. Below 1 the estimate lacks detail there, and above 1 it has grain.
    It is clipped to [0, 1], and the waves are cosines, which add no edge at the border.

    Examples:
        >>> import numpy as np
        >>> x = np.random.default_rng(0).random((4, 16, 16))
        >>> power_by_octave(x / 2, x).round(2).tolist()
        [0.25, 0.25, 0.25]
    """
    from scipy.fft import dctn

    estimate, truth = as_pairs(estimate, truth)
    grid = grid_shape(truth.shape[1:])
    axes, count = tuple(range(1, 1 + len(grid))), max(1, int(np.log2(max(grid))) - 1)
    frequency = np.sqrt(
        sum((k / (2 * n)) ** 2 for k, n in zip(np.indices(grid), grid, strict=True))
    )
    octave = np.digitize(frequency, 0.25 / 2 ** np.arange(count), right=True).ravel()

    def power(x: Examples) -> np.ndarray:
        squares = np.mean(dctn(x, axes=axes, norm="ortho") ** 2, axis=0).reshape(len(octave), -1)
        return np.bincount(octave, squares.sum(axis=1), count + 1)[:count]

    reference = power(truth)
    is_flat = reference <= 1e-24 * truth[0].size
    return np.where(is_flat, np.nan, power(estimate.clip(0, 1)) / np.where(is_flat, 1, reference))


def wasserstein(a: Float[np.ndarray, "n *signal"], b: Float[np.ndarray, "m *signal"]) -> float:
    """The squared 2-Wasserstein distance between two sets, by an exact assignment.

    Both sets are cut, by a fixed random choice, to the size of the smaller or to 4,000 points.
    Two samples of one law are not at distance zero: compare with that floor, at the same size.
    The result is NaN if a chosen point is not finite.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    a, b = as_real(a, "a"), as_real(b, "b")
    count = min(len(a), len(b), _MOST_POINTS)
    if a.shape[1:] != b.shape[1:] or not count:
        raise InputError(
            f"The two sets have shapes {a.shape} and {b.shape}. "
            "Give examples of one shape, and at least one on each side."
        )
    a, b = (x[np.random.default_rng(0).permutation(len(x))[:count]] for x in (a, b))
    cost = cdist(a.reshape(count, -1), b.reshape(count, -1), "sqeuclidean")
    if not np.isfinite(cost).all():
        return float("nan")
    return float(cost[linear_sum_assignment(cost)].mean())
