"""Stripes: noise that a whole row, or a whole column, of a plane has in common.

A row's offset is the same all along it, and the scene is not. So each short stretch of the row
gives an estimate of the offset, which is good where the scene is flat across rows and planes.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float
from scipy import fft, linalg, ndimage

Grid = Float[np.ndarray, "*leading rows columns"]

_STRETCH, _MOST_STRETCHES = 8, 64  # pixels of a row that are averaged, and such parts in a row
_REWEIGHTINGS = 3
_WINDOW = 8  # in half periods of a band: the rows over which its variance is taken
_ROOM = 4.0  # A band may be so much stronger in one place than stripes are, before it is signal.
_SPAN, _ROUGH = 7, 3.0  # A step's variance is this many times the mean square over so many rows.
_FLATTEST = 0.02  # the least variance of a step, over that of the noise
_SHARE = 0.7  # of the walks in the result. The bands err otherwise, and know the other planes.
_ORDER = 4  # of the differences between rows in which stripes are measured. They hide the scene.
_SURE, _FAINTEST = 5, 0.02  # standard errors; a share of the variance of the other noise


def _bands(length: int, ratio: float) -> list[tuple[Float[np.ndarray, " length"], int]]:
    """Weights on the cosines that sum to 1, and for each the window that spans its variance."""
    count = max(int(np.ceil(np.log(max(length - 1, 1)) / np.log(ratio))), 1)
    centres = np.unique(np.r_[0, np.geomspace(1, max(length - 1, 1), count + 1)])
    weights = (np.interp(np.arange(length), centres, one) for one in np.eye(len(centres)))
    windows = (min(round(_WINDOW * length / max(centre, 1)) | 1, 2 * length) for centre in centres)
    return [(w.astype(np.float32), n) for w, n in zip(weights, windows, strict=True) if w.any()]


def _common(band: Grid, noise: Grid, variance: float, window: list[int]) -> np.ndarray:
    """What the stretches of each row share, by iteratively reweighted least squares, and shrunk."""
    common = band.mean(-1, keepdims=True)
    for _ in range(_REWEIGHTINGS):
        weights = 1 / (noise + ndimage.uniform_filter((band - common) ** 2, [*window, 1]).clip(0))
        total = weights.sum(-1, keepdims=True)
        common = np.sum(weights * band, -1, keepdims=True) / total
    # The scene's parts are alike in neighbouring stretches, which so count as fewer.
    scores = (band - common) * np.sqrt(weights)
    alike = np.clip(
        np.sum(scores[..., 1:] * scores[..., :-1]) / (np.sum(scores**2) + 1e-30), 0, 0.9
    )
    expected = variance + (1 + alike) / (1 - alike) / total
    found = ndimage.uniform_filter(common**2, [*window, 1])
    return common * variance / np.maximum(expected, found / _ROOM)


def _by_steps(means: np.ndarray, noise: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Better ``offsets`` of variance 1 for one plane, if its scene is flat between its edges.

    Each column of stretches is taken as a random walk whose steps have variances of their own.
    Those are reweighted in turn, and the walks and the offsets solved for together.
    """
    rows, count = means.shape
    scene = ndimage.gaussian_filter1d(means - offsets, 1.0, 0)
    for _ in range(_REWEIGHTINGS):
        steps = ndimage.uniform_filter(np.diff(scene, axis=0) ** 2, (_SPAN, 1)).clip(0)
        stiff = 1 / (_ROUGH * steps + _FLATTEST * noise[1:])
        band = np.zeros((count + 2, rows, count + 1))  # A row's unknowns: its scene, its offset.
        band[0, :, :-1] = (
            1 / noise + np.pad(stiff, [(1, 0), (0, 0)]) + np.pad(stiff, [(0, 1), (0, 0)])
        )
        band[0, :, -1] = 1 + np.sum(1 / noise, axis=1)
        band[count - np.arange(count), :, np.arange(count)] = 1 / noise.T
        band[-1, :-1, :-1] = -stiff
        pull = np.column_stack([means / noise, np.sum(means / noise, axis=1)])
        found = linalg.solveh_banded(band.reshape(count + 2, -1), pull.ravel(), lower=True)
        scene, offsets = np.hsplit(found.reshape(rows, -1), [count])
    return offsets


def row_offsets(y: Grid, variance: float) -> Float[np.ndarray, "*leading rows 1"]:
    """An estimate of offsets of this variance, from bands and then from steps. ``y`` has no NaN."""
    side, axes = (
        min(max(_STRETCH, y.shape[-1] // _MOST_STRETCHES), y.shape[-1]),
        tuple(range(y.ndim - 1)),
    )
    stretches = y[..., : y.shape[-1] // side * side].reshape(*y.shape[:-1], -1, side)
    stretches = ((stretches - y.mean()) / np.sqrt(variance)).astype(np.float32)
    steps = np.sum(np.diff(stretches) ** 2, axis=-1) / max(side - 1, 1)
    noise = ndimage.uniform_filter1d(steps, 9, -2).clip(0) / (2 * side) + 1e-4
    spectrum = fft.dctn(stretches.mean(-1), axes=axes, norm="ortho")
    along = [*(_bands(n, 4) for n in y.shape[:-2]), _bands(y.shape[-2], 2)]
    offsets = np.zeros((*y.shape[:-1], 1))
    for parts in itertools.islice(itertools.product(*along), 1, None):  # all but the mean
        weights, window = zip(*parts, strict=True)
        passed = functools.reduce(np.multiply.outer, weights)[..., None]
        band, share = fft.idctn(spectrum * passed, axes=axes, norm="ortho"), np.mean(passed**2)
        offsets += _common(band, share * noise, float(share), list(window))
    for at in np.ndindex(y.shape[:-2]) if y.shape[-2] > 1 else ():
        walked = _by_steps(stretches[at].mean(-1, float), noise[at].astype(float), offsets[at])
        offsets[at] += _SHARE * (walked - offsets[at])
    return np.sqrt(variance) * offsets


def destriped(y: Grid, variances: Float[np.ndarray, " 2"]) -> Grid:
    """Without the offsets of rows and then of columns, which have these variances."""
    for variance in variances:
        y = (y - row_offsets(y, variance) if variance else y).swapaxes(-1, -2)
    return y


def row_variance(planes: Float[np.ndarray, "n rows columns"]) -> float:
    """That of the rows' offsets, or 0 if there are none for certain. NaN is skipped.

    The two halves of a row share its offset and nothing else, but for a few long edges, which
    quantiles pass over. So their sum varies more than their difference.
    """
    if min(planes.shape[1:]) < 4 * _ORDER:
        return 0.0
    fine = np.diff(planes, _ORDER, axis=1) / np.linalg.norm(np.diff(np.eye(_ORDER + 1), _ORDER))
    is_seen = ~np.isnan(fine)
    if not is_seen.any():
        return 0.0
    limit = np.quantile(abs(fine[is_seen]), 0.99)
    fine = np.where(is_seen, fine.clip(-limit, limit), 0)
    halves = zip(*(np.array_split(each, 2, axis=2) for each in (fine, is_seen)), strict=True)
    left, right = (part.sum(2) / np.maximum(seen.sum(2), 1) for part, seen in halves)
    rows = (left != 0) & (right != 0)
    if rows.sum() < 4 * _ORDER:
        return 0.0
    both, apart = (_variance((left + sign * right)[rows] / 2) for sign in (1, -1))
    # Differences tie neighbouring rows, and trimming costs more: a quarter of them count.
    is_sure = np.log(both / max(apart, 1e-300)) > _SURE * np.sqrt(4 / (rows.sum() / 4))
    is_large = both - apart > _FAINTEST * np.mean(fine[is_seen] ** 2)
    return float(both - apart) if is_sure and is_large else 0.0


def _variance(x: Float[np.ndarray, " n"]) -> float:
    """That of a Gaussian about 0, from the nine tenths of the values that are nearest."""
    squares = np.sort(x**2)
    return float(squares[: round(0.9 * len(x))].mean() / 0.623)
