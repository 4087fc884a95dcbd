"""The photon transfer method: a camera's gain is the slope of its variance against its mean."""

import math
import os
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from scsi_jax.arrays import as_real, is_stored
from scsi_jax.channels.calibration import dark_histogram, few_levels, noise_level, stripes
from scsi_jax.channels.calibration.dark_histogram import Converter, Sensor
from scsi_jax.channels.calibration.noise_level import SIZE, Basis, Blocks, Floor, Line
from scsi_jax.channels.camera import MOST_CORRELATION, Camera, camera_noise
from scsi_jax.channels.outliers import find_outliers
from scsi_jax.errors import InputError, require_real
from scsi_jax.io import Table, as_table
from scsi_jax.io.lazy import LazyRows, Rows
from scsi_jax.io.volumes import as_volume
from scsi_jax.spaces.axes import is_volume, read_axes, to_channels_last
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.sizes import is_frame

_MOST_BLOCKS, _FEWEST_BLOCKS = 40_000, 16
_MOST_READ = 2**23  # Values read from a long stack.
_ROUNDS = 3  # of fitting the line and the correlation in turn
# Beyond these a warning is given: the noise's power in the middle band over that expected, the sum
# of its correlations, the power of stripes over that of waves, the relative error of the gain, and
# the relative distance of the variances from their line.
_PLAIN_POWER, _STRONG_CORRELATION, _MOST_STRIPES = (0.85, 1.25), 0.4, 1.3
_MOST_GAIN_ERROR, _MOST_MISFIT = 0.1, 0.04
_BY_HAND = "or give the numbers to channels.camera_noise"


def _planes(volumes: Any) -> Rows:
    """Those of volumes whose channels are last, as frames."""
    *leading, height, width, colours = volumes.shape

    def fetch(rows: np.ndarray) -> np.ndarray:
        places = zip(*np.unravel_index(rows, leading), strict=True)
        planes = [volumes[*(slice(i, i + 1) for i in place)] for place in places]
        return np.reshape(planes, (-1, height, width, colours))

    return LazyRows((math.prod(leading), height, width, colours), volumes.dtype, fetch)


def _stack(images: Any, axes: str | None) -> tuple[Rows, float]:
    """Examples along the first axis, and the factor that turns their values into counts."""
    scale = 1.0
    if axes is not None:
        table = as_table(images, "images")
        table = as_volume(table, axes) if is_volume(axes) else table
        is_one = len(table.shape) == len(axes)
        values = table.values if hasattr(table.values, "transpose") else table.values[:]
        read_axes(axes, table.shape[not is_one :])
        values = to_channels_last(values[:][None] if is_one else values, axes)
        scale = table.full_scale if values.dtype.kind == "f" else 1.0
        return (_planes(values) if is_volume(axes) else values), scale
    if isinstance(images, str | os.PathLike | Table):
        table = as_table(images, "images")
        images = table.values
        if images.dtype.kind == "f":
            scale = table.full_scale
        if table.is_flat:
            images = np.ravel(images[:])
    elif not is_stored(images):
        images = as_real(images, "images")
    require_real(images, "images")
    shape = images.shape
    if len(shape) == 4 and shape[3] >= max(16, min(shape[1:3])):  # volumes without their colours
        return _stack(images, "ZYX")[0], scale
    if len(shape) == 5 and is_frame(shape[1:]):
        return _stack(images, "ZYXC")[0], scale
    if images.dtype.kind not in "iuf" or not 1 <= len(shape) <= 4 or 0 in shape:
        raise InputError(
            f"images has shape {shape} and type {images.dtype}. Give numbers of shape (H, W), "
            "(N, H, W) or (N, H, W, C), 1-D signals of shape (N, L, 1), or a path."
        )
    is_plane = len(shape) == 2 or (len(shape) == 3 and 2 <= shape[2] <= 4)
    is_one = len(shape) == 1 or (is_plane and shape[0] >= max(8, shape[1] / 16))
    return (np.asarray(images[:])[None] if is_one else images), scale


def _some_frames(stack: Rows, scale: float) -> Float[np.ndarray, "n *grid C"]:
    """From all over the stack, in counts."""
    count = min(len(stack), max(_MOST_READ // math.prod(stack.shape[1:]), 2))
    frames = np.asarray(stack[np.linspace(0, len(stack) - 1, count).astype(int)])
    frames = frames.reshape(count, *grid_shape(stack.shape[1:]), -1)
    return frames if scale == 1 else np.rint(frames * scale)


def _destriped(frames: Float[np.ndarray, "n *grid C"]) -> tuple[np.ndarray, np.ndarray]:
    """The frames less the offsets of rows and columns, and for each colour the stds of those."""
    stds, found = np.zeros((frames.shape[-1], 2)), frames
    for colour in range(frames.shape[-1] * (frames.ndim == 4)):
        planes = np.where(np.isfinite(frames[..., colour]), frames[..., colour], np.nan)
        variances = np.array([stripes.row_variance(p) for p in (planes, planes.swapaxes(1, 2))])
        if variances.any():
            stds[colour], found = np.sqrt(variances), found.astype(float, copy=found is frames)
            complete = np.nan_to_num(planes, nan=np.nanmedian(planes))
            found[..., colour] += np.stack([stripes.destriped(p, variances) - p for p in complete])
    return found, stds


def _windows(
    frames: np.ndarray, block: Shape, margin: int
) -> tuple[Float[np.ndarray, "n C ..."], float]:
    """Blocks from all over the frames with a margin around each, and how much they overlap."""
    count, *grid, _ = frames.shape
    stride = block[0] // 2
    places = (count, *((side - block[0]) // stride + 1 for side in grid))
    total = math.prod(places)
    chosen = np.random.default_rng(0).choice(total, min(total, _MOST_BLOCKS), replace=False)
    frame, *corner = np.unravel_index(np.sort(chosen), places)

    padded = np.pad(frames, [(0, 0), *[(margin, margin)] * len(grid), (0, 0)], "reflect")
    window = [side + 2 * margin for side in block]
    views = sliding_window_view(padded, window, tuple(range(1, 1 + len(grid))))  # type: ignore[call-overload]
    overlap = 1 + (1.5 ** len(grid) - 1) * len(chosen) / total
    return views[(frame, *(stride * at for at in corner))], overlap


def _converter(values: Float[np.ndarray, " n"]) -> Converter:
    """The spacing of the values if they lie on a lattice through 0, and where they pile up."""
    levels, counts = np.unique(values, return_counts=True)
    gaps, step = np.diff(levels), 0.0
    if np.array_equal(levels, np.rint(levels)) and abs(levels).max() < 2**24:
        step = float(np.gcd.reduce(levels.astype(int)))
    elif len(levels) < len(values) / 4:
        guess = np.mean(gaps[gaps < 1.5 * gaps.min()])
        guess = np.ptp(levels) / np.rint(gaps / guess).sum()
        step = float(guess) if np.allclose(levels / guess, np.rint(levels / guess), 0, 0.05) else 0
    is_full = counts[-1] > 8 + 3 * counts[-4:-1].max(initial=0)
    return Converter(step, 0.0 if levels[0] == 0 else -np.inf, levels[-1] if is_full else np.inf)


def _blocks(windows: Float[np.ndarray, "n ..."], margin: int, overlap: float) -> Blocks:
    """Those that are complete enough, and not constant as padding or a mask is."""
    axes = tuple(range(1, windows.ndim))
    inner = (slice(None), *[slice(margin, -margin)] * len(axes))
    pixels, seen = windows[inner], ~np.isnan(windows)
    count = seen[inner].sum(axes)
    least = SIZE if np.mean(count == SIZE) > np.mean(count >= SIZE / 2) / 4 else SIZE / 2
    kept = count >= least
    varies = np.fmax.reduce(windows, axes) > np.fmin.reduce(windows, axes)
    if np.sum(kept & varies) < _FEWEST_BLOCKS:
        raise InputError(
            "The images hold too few pixels that are present and vary, so their noise cannot be "
            f"measured. Give more or larger noisy frames, {_BY_HAND}."
        )
    kept &= varies
    outside = (seen.sum(axes) - count)[kept]
    around = (np.nansum(windows, axes) - np.nansum(pixels, axes))[kept]
    around = np.where(outside > 0, around / np.maximum(outside, 1), np.nan)
    return noise_level.analyse(pixels[kept], around, overlap)


def _unsaturated(blocks: Blocks, line: Line, converter: Converter) -> Blocks:
    is_clear = blocks.level + 2.5 * np.sqrt(line(blocks.level)) < converter.highest
    is_clear &= np.sum(blocks.pixels >= converter.highest, axis=1) <= 2
    return blocks.where(is_clear) if is_clear.sum() >= _FEWEST_BLOCKS else blocks


def _spectral_caveats(transform: Basis, floor: Floor, correlation: np.ndarray) -> list[str]:
    excess = floor.power / transform.spectrum(correlation)
    excess /= excess[transform.high].mean()
    rapid = transform.orders > transform.orders.max() / 2
    chance = 2 * floor.error
    ratio, is_strong = excess[transform.middle].mean(), correlation.sum() > _STRONG_CORRELATION
    if not _PLAIN_POWER[0] - chance < ratio < _PLAIN_POWER[1] + chance or is_strong:
        return [
            "The noise is correlated beyond neighbouring pixels, or hidden by fine texture, so the "
            "camera's numbers are unreliable. Give raw frames that were not resampled, demosaiced, "
            f"compressed or denoised, {_BY_HAND}."
        ]
    caveats = []
    for axis, name in enumerate(["rows", "columns"] if len(rapid) == 2 else []):
        constant, wavy = (excess[rapid[axis] & (transform.orders[1 - axis] == i)] for i in (0, 1))
        if constant.mean() > (_MOST_STRIPES + 2 * chance) * max(wavy.mean(), 1):
            caveats.append(
                f"Whole {name} share noise that could not be measured, so stripes will be "
                f"kept as signal. Subtract a dark frame, or the {name}' own offsets, first."
            )
    return caveats


class _Fit(NamedTuple):
    sensor: Sensor
    correlation: Float[np.ndarray, " axes"]
    caveats: list[str]
    is_coarse: bool = False


def _fit_floor(blocks: Blocks, converter: Converter) -> tuple[Line, Floor, np.ndarray]:
    correlation = np.zeros(len(blocks.basis.orders))
    line = noise_level.fit_line(blocks, np.ones(SIZE))
    blocks = _unsaturated(blocks, line, converter)
    for _ in range(_ROUNDS):
        spectrum = blocks.basis.spectrum(correlation)
        line = noise_level.fit_line(blocks, spectrum, line)
        floor = noise_level.measure_floor(blocks, spectrum, line)
        correlation = noise_level.fit_correlation(blocks.basis, floor)
        correlation /= max(correlation.sum() / (0.9 * MOST_CORRELATION), 1)
    return (
        noise_level.fit_line(blocks, blocks.basis.spectrum(correlation), line),
        floor,
        correlation,
    )


def _fit_colour(blocks: Blocks, converter: Converter, is_used: Bool[np.ndarray, " n"]) -> _Fit:
    """The line and the correlation come from the blocks that are used, the dark end from all."""
    line, floor, correlation = _fit_floor(blocks.where(is_used), converter)
    if few_levels.is_coarse(blocks, line, converter):
        sensor = few_levels.fit_sensor(blocks, line, converter.step)
        return _Fit(sensor, correlation, _spectral_caveats(blocks.basis, floor, correlation), True)
    line = line if is_used.all() else line._replace(floor=line.floor / 100)
    variance = float(line(np.median(blocks.level)))
    best = dark_histogram.steepened(blocks, line) if line.slope < 5 * line.slope_error else line
    if best.slope < 2 * best.slope_error:
        read_std = np.sqrt(max(variance - converter.step**2 / 12, 0))
        sensor = Sensor(0.0, read_std, float(np.nanmin(blocks.pixels)) - 3 * read_std)
    else:
        best = dark_histogram.anchored(blocks, best)
        sensor = dark_histogram.fit_sensor(
            blocks, best, blocks.basis.spectrum(correlation), converter
        )

    caveats = _spectral_caveats(blocks.basis, floor, correlation)
    is_level = line.span**2 > 4 * variance and line.slope_error * line.span < 0.1 * variance
    if line.slope_error > _MOST_GAIN_ERROR * line.slope and not is_level:
        caveats.append(
            "The frames span too narrow a range of intensity to tell the gain from the read noise. "
            f"The variance is right only within it. Add brighter or darker frames, {_BY_HAND}."
        )
    if line.misfit > _MOST_MISFIT:
        caveats.append(
            "The noise's variance is no straight line in the intensity, as it is for a camera. "
            f"Give raw frames, without gamma, flat-fielding or other processing, {_BY_HAND}."
        )
    return _Fit(sensor, correlation, caveats)


def _fit(blocks: Blocks, converter: Converter) -> _Fit:
    """Read noise that is clipped at zero bends the line, so blocks near zero are then left out."""
    fit = _fit_colour(blocks, converter, np.ones(len(blocks.level), bool))
    gain, read_std, offset, _ = fit.sensor
    is_cut = offset - 2 * read_std < converter.lowest - converter.step / 2
    if fit.is_coarse or not is_cut or np.mean(blocks.pixels <= converter.lowest) < 1e-3:
        return fit
    std = np.sqrt(gain * np.maximum(blocks.level - offset, 0) + read_std**2)
    is_clear = blocks.level - converter.lowest > 2 * std
    if is_clear.sum() >= max(0.05 * len(is_clear), 4 * _FEWEST_BLOCKS):
        return _fit_colour(blocks, converter, is_clear)
    caveat = (
        "Most of the noise is clipped at zero, so the camera's numbers are unreliable. "
        f"Raise the camera's black level, add brighter frames, {_BY_HAND}."
    )
    return fit._replace(caveats=[caveat])


def _digital(converter: Converter, values: Float[np.ndarray, " n"], depth: int) -> dict[str, Any]:
    """The keywords of `camera_noise` for a converter that gave these values, stored so deep."""
    step, _, highest = converter
    saturation = float(highest) if np.isfinite(highest) else None
    if not step or values.min() < 0 or values.max() >= 2**depth * step:
        return {"step": step or None, "saturation": saturation}
    top = round(values.max() / step)
    if top & (top + 1) == 0 and (saturation or top in (255, 4095, 2**depth - 1)):
        depth, saturation = top.bit_length(), None
    return {"bits": depth, "step": None if step == 1 else step, "saturation": saturation}


def estimate_camera_noise(images: Any, *, axes: str | None = None) -> Camera:
    """Fit `camera_noise` to noisy frames, each colour on its own. Print the result to see it.

    The numbers are in the sensor's counts: integers are taken as they are, also ``uint8``, and so
    are those of a file. Rounding, saturation and stripes are read from the values. Without dark
    regions the offset cannot be told from the read noise, and a low one is taken that gives the
    same variance.

    Args:
        images: Raw frames of shape ``(H, W[, C])`` or ``(N, H, W[, C])``, a table, or a path.
            1-D signals are ``(N, L, 1)``, or ``(N, L[, C])`` if ``N < 8`` or ``L > 16 N``. NaN is
            skipped, and a large stack is sampled.
        axes: Those of one example, as in `fit`, where its shape leaves them in doubt.

    Warns:
        UserWarning: If the noise is not that of such a camera, or the frames cannot determine it.
    """
    stack, scale = _stack(images, None if axes is None else read_axes(axes))
    grid = grid_shape(stack.shape[1:])
    block, margin = ((SIZE,), 32) if len(grid) == 1 else ((8, 8), 2)
    if len(grid) > 2 or min(grid) < block[0]:
        raise InputError(
            f"Examples have shape {stack.shape[1:]}, but measuring noise takes images of 8 x 8 "
            f"pixels or signals of {SIZE} values at least. Give larger ones, {_BY_HAND}."
        )

    def blocks_of(frames: np.ndarray) -> dict[int, Blocks]:
        """For each colour that varies."""
        (windows, overlap), found = _windows(frames, block, margin), {}
        for colour in range(windows.shape[1]):
            values = windows[:, colour].astype(float)
            values = np.where(np.isfinite(values), values, np.nan)
            if np.fmax.reduce(values, None) > np.fmin.reduce(values, None):
                values[find_outliers(values)] = np.nan
                found[colour] = _blocks(values, margin, overlap)
        return found

    varying = blocks_of(frames := _some_frames(stack, scale))
    if not (colours := list(varying.values())):
        raise InputError(
            "The images hold too few pixels that vary: each colour has one value or none. Check "
            "the exposure, and that the right file and plane were read."
        )
    # Blocks overlap by half, so the first corners of all hold each pixel once.
    first = np.all(colours[0].basis.orders < block[0] // 2, axis=0)
    values = np.concatenate([blocks.pixels[:, first].ravel() for blocks in colours])
    values = values[~np.isnan(values)]
    converter, (even, striping) = _converter(values), _destriped(frames)
    varying = blocks_of(even) if striping.any() else varying
    silent = _Fit(Sensor(0.0, 0.0, 0.0), np.zeros(len(grid)), [])  # for a colour of one value
    fits = [
        _fit(varying[c], converter) if c in varying else silent for c in range(frames.shape[-1])
    ]
    for caveat in dict.fromkeys(caveat for fit in fits for caveat in fit.caveats):
        which = ", ".join(str(i) for i, fit in enumerate(fits) if caveat in fit.caveats)
        warnings.warn(f"Colour {which}: {caveat}" if len(fits) > 1 else caveat, stacklevel=2)

    def per_colour(numbers: Any) -> Any:
        return float(numbers[0]) if len(fits) == 1 else [float(each) for each in numbers]

    gain, read_std, offset, spread = map(per_colour, np.transpose([fit.sensor for fit in fits]))
    correlation = [0.0, *map(per_colour, np.transpose([fit.correlation for fit in fits]))][-2:]
    digital = _digital(converter, values, 8 if stack.dtype == np.uint8 else 16)
    digital |= dict(zip(("row_std", "column_std"), map(per_colour, striping.T), strict=True))
    digital["unbiased"] = any(fit.is_coarse for fit in fits)
    return camera_noise(gain, read_std, offset, spread=spread, correlation=correlation, **digital)
