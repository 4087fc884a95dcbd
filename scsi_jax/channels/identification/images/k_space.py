"""Does a simulator sample k-space, as MRI does, and in which convention?

It is run on white noise that is far stronger than its own. Each convention, with each array that
may be its mask or its coils' maps, then predicts ``y`` up to a gain, or fails to. Maps that the
simulator keeps to itself are measured with plane waves, each of which moves their spectra to
another part of the mask.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.encoding import (
    COILS_FIRST,
    FIXED,
    FROM_ZEROS,
    Encoding,
    as_image,
    as_signal,
    facts_of,
    wave,
)
from scsi_jax.core.batch import Batch
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape

_RUNS = 4
_WAVES, _WAVES_AT_ONCE = 64, 8  # An eighth of k-space then leaves 2 in 10,000 frequencies unseen.
_LOUD = 30.0  # times the peak of the observations
_MOST_MISFIT = 0.02  # of the power of y
_NEARLY_ALL = 0.99

Signals = Float[np.ndarray, "n *signal"]
Run = Callable[[Signals], Batch]


def may_be_k_space(shape: Shape, observed: Shape) -> bool:
    """Whether ``x`` is a real or complex image, and ``y`` has complex values on its grid."""
    has_pairs = len(observed) == 3 and observed[:2] == shape[:2] and not observed[2] % 2
    return has_pairs and shape[2:] in ((), (1,), (2,))


def _rows(batch: Batch) -> Iterator[Batch]:
    batch = batch._replace(y=np.nan_to_num(batch.y))
    return (batch.rows(i) for i in range(len(batch.y)))


def _mask_sources(row: Batch) -> list[dict[str, int]]:
    (height, width, pairs), found = row.y.shape, []
    for i, array in enumerate(facts_of(row)):
        if array.dtype.kind in "biuf" and np.isin(array, (0, 1)).all():
            axes = [axis for axis in (1, 0) if array.size == row.y.shape[axis]]
            axes += [1] * (array.size in (height * width, height * width * pairs // 2))
            found += [{"mask_from": i, "axis": axis} for axis in axes]
    return found


def _conventions(row: Batch) -> Iterator[Encoding]:
    """With each source of the mask. In an image, zeros of k-space show only up to rounding."""
    sides = (1, 0, -1) if np.any(np.mod(row.y.shape[:2], 2)) else (1, 0)
    arrays, zeros, fixed = _mask_sources(row), {"mask_from": FROM_ZEROS}, {"mask_from": FIXED}
    for source, origin, centre in itertools.product([zeros, *arrays, fixed], sides, sides):
        yield Encoding(origin, centre, maps_from=FIXED, **source)
    for source, centre in itertools.product([*arrays, zeros, fixed], sides):
        yield Encoding(0, centre, is_image=True, maps_from=FIXED, **source)


def _fitted(encoding: Encoding, x: Signals, made: Batch) -> Encoding | None:
    """With its gain and any fixed mask, if it then predicts what ``x`` gave."""
    scans = [encoding.scan(row) for row in _rows(made)]
    data = np.stack([encoding.k_space(row.y) for row in _rows(made)])
    images = np.stack([scan.maps * as_image(each) for scan, each in zip(scans, x, strict=True)])
    predicted = np.fft.fft2(images, norm="ortho")
    if encoding.mask_from == FIXED:
        ratio = np.sum(abs(data) ** 2, (0, 1)) / (np.sum(abs(predicted) ** 2, (0, 1)) + 1e-300)
        encoding = dataclasses.replace(encoding, mask=ratio > 0.1 * np.quantile(ratio, 0.98))
    predicted *= np.stack([encoding.scan(row).mask for row in _rows(made)])[:, None]
    data[..., 0, 0] = predicted[..., 0, 0] = 0  # The mean of x would outweigh all the rest.
    gain = np.vdot(predicted, data) / (np.vdot(predicted, predicted).real + 1e-300)
    if not np.sum(abs(data - gain * predicted) ** 2) < _MOST_MISFIT * np.sum(abs(data) ** 2):
        return None
    return dataclasses.replace(encoding, gain=(gain.real, gain.imag))


def _serves(encoding: Encoding, made: Batch, real: Batch) -> bool:
    """Real rows must have gaps where simulated ones do. A whole image is no case of k-space."""
    ours, theirs = (
        np.mean([encoding.scan(row).mask for row in _rows(batch.rows(slice(_RUNS)))]) < _NEARLY_ALL
        for batch in (made, real)
    )
    return bool(theirs or not (ours or encoding.is_image))


def _with_measured_maps(
    run: Run, options: list[Encoding], shape: Shape, size: float
) -> list[Encoding]:
    """Each option with the maps that plane waves imply under it, the smoothest first."""
    grid, rng = shape[:2], np.random.default_rng(0)
    totals, counts = [0j] * len(options), [1e-9] * len(options)
    for _ in range(_WAVES // _WAVES_AT_ONCE):
        cycles = rng.integers(grid, size=(_WAVES_AT_ONCE, 2))
        made = run(np.stack([as_signal(size * wave(grid, each), shape) for each in cycles]))
        for (i, option), (row, each) in itertools.product(
            enumerate(options), zip(_rows(made), cycles, strict=True)
        ):
            scan = option.scan(row)
            totals[i] += np.roll(scan.data, -each, (1, 2))
            counts[i] += np.roll(scan.mask, -each, (0, 1))
    maps = [np.fft.ifft2(a / b, norm="ortho") / size for a, b in zip(totals, counts, strict=True)]
    order = np.argsort(
        [np.abs(np.diff(each)).sum() / (np.abs(each).sum() + 1e-300) for each in maps]
    )
    return [dataclasses.replace(options[i], maps=COILS_FIRST.split(maps[i])) for i in order]


def find_encoding(run: Run, real: Batch, shape: Shape, bounds: Bounds | None) -> Encoding | None:
    """The simulator's, if it has one.

    Args:
        run: Simulates signals, with the known facts of real rows.
        real: Some observations.
    """
    size, rng = _LOUD * float(np.nanmax(abs(real.y))), np.random.default_rng(0)
    low, high = (
        (np.maximum(bounds.low, -size), np.minimum(bounds.high, size)) if bounds else (-size, size)
    )
    made = run(x := rng.uniform(low, high, (_RUNS, *shape)))
    row = next(_rows(made))
    conventions = list(_conventions(row))

    def options() -> Iterator[Encoding]:
        sources = [i for i, array in enumerate(facts_of(row)) if array.shape == row.y.shape]
        for each, source in itertools.product(conventions, sources):
            yield dataclasses.replace(each, maps_from=source)
        yield from conventions if row.y.shape[2] == 2 else ()
        has_gaps = not row.y.any(axis=-1).all() or _mask_sources(row)
        if shape[2:] == (2,) and row.y.shape[2] > 2 and has_gaps and bounds is None:
            plain = [each for each in conventions if not each.is_image and each.mask_from != FIXED]
            yield from _with_measured_maps(run, plain, shape, size)

    fitted = (_fitted(option, x, made) for option in options())
    return next((found for found in fitted if found and _serves(found, made, real)), None)
