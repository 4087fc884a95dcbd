"""Contrasts for lines, images and volumes: the law of their local differences at each scale.

A difference between neighbours in an averaged-down example is a Haar wavelet coefficient. Their
laws are compared over all positions together. Each feature is standardised for a single
coefficient and then averaged over its example, so an effect size does not grow with the example.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.diagnostics.contrasts import Contrast, View, Words
from scsi_jax.diagnostics.ranks import FEWEST_MARKED
from scsi_jax.diagnostics.summaries import RESOLUTION, Examples
from scsi_jax.spaces.space import Space

_SCALES = 1, 2, 4, 8, 16
_SHORTEST_AXIS = 4  # of an averaged-down example, for differences along it
_VALUES, _FEWEST_POSITIONS = 80_000, 32  # that one view samples in all, and in each example
_TAILS = 0.01, 0.001  # the shares of the coefficients that count as a tail
_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])  # quantiles that describe a histogram

Values = Float[np.ndarray, "n position"]


def of_scales(rng: np.random.Generator, pool: Examples, space: Space) -> Iterator[Contrast]:
    """The values of standardised examples, and their differences along each axis at each scale."""
    pool = pool.reshape(len(pool), *space.grid, -1)
    letters = space.axes.replace("C", "")
    count = max(_FEWEST_POSITIONS, _VALUES // len(pool))
    for part, x in _parts(pool):
        (values,) = _sampled(rng, count, x)
        yield from _of_values(f"the values{part}", values)
        for scale in _SCALES:
            for axis, letter in enumerate(letters, start=1):
                if x.shape[axis] < _SHORTEST_AXIS:
                    continue
                line = np.moveaxis(x, axis, 1)
                a, b, c = _sampled(rng, count, line[:, :-2], line[:, 1:-1], line[:, 2:])
                along = f" along {letter}" * (len(letters) > 1)
                if scale == 1:  # A second difference sees little but the noise.
                    name = f"the noise or finest detail{part}{along}"
                    yield from _of_detail(name, (a - 2 * b + c) / 6**0.5, (a + b + c) / 3)
                name = f"the detail{part} at a scale of {scale}{along}"
                yield from _of_detail(name, (a - b) / 2**0.5, (a + b) / 2)
            x = _halved(x)


def of_many_columns(rng: np.random.Generator, scores: Values) -> Iterator[Contrast]:
    """A fault that all the columns of a table share, and that is too faint in any one of them."""
    count = max(_FEWEST_POSITIONS, _VALUES // len(scores))
    yield from _of_values("the values of all columns", *_sampled(rng, count, scores))
    a, b, c = _sampled(rng, count, scores[:, :-2], scores[:, 1:-1], scores[:, 2:])
    name = "the noise or scatter between neighbouring columns"
    yield from _of_detail(name, (a - 2 * b + c) / 6**0.5, (a + b + c) / 3)


def _parts(pool: Examples) -> Iterator[tuple[str, Examples]]:
    """Colours share their brightness, which would hide what sets them apart."""
    if (channels := pool.shape[-1]) == 2:
        yield from ((f" of channel {c + 1}", pool[..., c : c + 1]) for c in range(channels))
        return
    yield "", pool
    if channels > 1:
        yield " of the colour", (pool - np.roll(pool, 1, axis=-1)) / 2**0.5


def _sampled(rng: np.random.Generator, count: int, *arrays: Examples) -> list[Values]:
    """At the same random positions in every example."""
    shape, size = arrays[0].shape[1:], arrays[0][0].size
    where = np.unravel_index(np.sort(rng.choice(size, min(count, size), replace=False)), shape)
    index: Any = slice(None), *where
    return [x[index] for x in arrays]


def _halved(x: Examples) -> Examples:
    """Means of what was seen in blocks of two along each axis of the grid."""
    for axis in range(1, x.ndim - 1):
        if x.shape[axis] > 1:
            line = np.moveaxis(x, axis, 0)
            a, b = line[:-1:2], line[1::2]
            x = np.moveaxis((np.fmin(a, b) + np.fmax(a, b)) / 2, 0, axis)
    return x


def _contrast(features: list[Values], seen: Values, words: Words, view: View) -> Iterator[Contrast]:
    """Whitened over the values that were seen. A constant feature gives nothing."""
    phi = np.stack(features, dtype=np.float32) * seen
    mean = phi.sum(axis=(1, 2), keepdims=True, dtype=float).astype(np.float32) / int(seen.sum())
    phi = (phi - mean) * seen
    flat = phi.reshape(len(phi), -1)
    variances, axes = np.linalg.eigh(flat @ flat.T / seen.sum())
    if (is_real := variances > 1e-6).any():
        axes = axes if len(phi) > 1 else abs(axes)  # The words follow the sign of the feature.
        whitening = (axes[:, is_real] / np.sqrt(variances[is_real])).T
        means = whitening @ phi.sum(axis=2) * (len(seen) / seen.sum())
        yield Contrast(means.astype(np.float32), words, view=view, is_per_value=True)


def _of_values(name: str, values: Values) -> Iterator[Contrast]:
    seen, view = ~np.isnan(values), View(name, {name: values})
    words = _either(f"{name} are missing too", "seldom", "often")
    yield from _contrast([~seen], np.ones_like(seen), words, view)
    if seen.sum() < FEWEST_MARKED:
        return
    x = np.nan_to_num(values)
    steps = [np.tanh((x - q) / (5 * RESOLUTION)) for q in np.quantile(x[seen], _LEVELS).tolist()]
    yield from _contrast(steps, seen, Words(f"{name} have another histogram"), view)
    soft = np.arcsinh(x - np.median(x[seen]))
    for feature, sides in ((soft, ("low", "high")), (abs(soft), ("narrow", "wide"))):
        yield from _contrast([feature], seen, _either(f"{name} are too", *sides), view)


def _of_detail(name: str, detail: Values, level: Values) -> Iterator[Contrast]:
    if (seen := ~np.isnan(detail)).sum() < FEWEST_MARKED:
        return
    view, size = View(name, {name: detail}), np.nan_to_num(abs(detail))
    typical, *tails = np.quantile(size[seen], [0.7, *(1 - share for share in _TAILS)]).tolist()
    strength = np.log1p((size / (2 * np.hypot(typical, RESOLUTION)).astype(np.float32)) ** 2)
    yield from _contrast([strength], seen, _either(f"{name} is too", "weak", "strong"), view)
    for tail in tails:
        if np.sum(marks := size > max(tail, 5 * RESOLUTION)) >= FEWEST_MARKED:
            words = _either(f"{name} has too", "few", "many", " specks or sharp edges")
            yield from _contrast([marks], seen, words, view)
    brightness = np.tanh(np.nan_to_num(level) - np.median(level[seen]))
    trend = (strength - strength[seen].mean()) * (brightness - brightness[seen].mean())
    where = " where values are high, against where they are low"
    yield from _contrast([trend], seen, _either(f"{name} is too", "weak", "strong", where), view)


def _either(start: str, low: str, high: str, end: str = "") -> Words:
    return Words(f"{start} {low}{end}", f"{start} {high}{end}")
