"""A sensor's offset and read noise, by maximum likelihood on the histogram of its darkest pixels.

The line gives only ``read_std² - gain offset``. Where photons are few, the histogram has a peak at
the offset, as wide as the read noise, and beside it the amplitudes of single photons. Where they
are many, all cameras with the same line give the same noise, and the lowest offset is taken.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, optimize

from scsi_jax.channels.calibration.noise_level import SIZE, Blocks, Line, Spectrum

Values = Float[np.ndarray, " n"]

_CELLS, _FEWEST_BLOCKS = 512, 50
_OFTEN = 0.05  # Noise alone puts no such share of the values within half a std of the least.
_MOST_PIXELS = 20_000  # More would let small faults of the model outweigh the line.


class Sensor(NamedTuple):
    """The analogue part of one colour of `camera_noise`."""

    gain: float
    read_std: float
    offset: float
    spread: float = 0.0


class Converter(NamedTuple):
    """The digital part. A step of 0 means no rounding."""

    step: float
    lowest: float
    highest: float


def _probabilities(sensor: Sensor, light: float, unevenness: float, grid: Values) -> Values:
    """Of the cells around evenly spaced values, by inverting the characteristic function.

    The pixels' mean above the offset follows a gamma law with mean ``light``, which adds
    ``unevenness`` times the photons' variance.
    """
    gain, read_std, offset, spread = sensor
    width, fine = grid[1] - grid[0], 4
    size = fft.next_fast_len(fine * len(grid), real=True)
    t = 2 * np.pi * fft.rfftfreq(size, width / fine)
    excess = spread**2 + 1e-4
    amplitude, theta = gain / (1 + excess), unevenness * (1 + excess) + 1e-4
    photon = np.exp(-np.log1p(1j * t * amplitude * excess) / excess)
    exponent = -light / amplitude / theta * np.log1p(theta * (1 - photon))
    exponent -= 1j * t * (offset - grid[0]) + t**2 * max(read_std, width / fine) ** 2 / 2
    cells = fine * fft.irfft(np.exp(exponent) * np.sinc(t * width / (2 * np.pi)), size)
    return np.maximum(cells[: fine * len(grid) : fine], 0)


def _grid(low: float, high: float, step: float) -> Values:
    """Cells that each hold the same number of a converter's levels."""
    width = (high - low) / _CELLS
    if step:
        width = step * np.ceil(width / step)
        low = step * np.floor(low / step) + (width - step) / 2
    return np.arange(low, high + 2 * width, width)


class _Histogram(NamedTuple):
    grid: Values
    counts: Values
    ends: tuple[int, int]  # The cells that also hold all that lies beyond them.
    mean: float
    std: float

    def cost(self, sensor: Sensor, light: float, unevenness: float) -> float:
        p, (first, last) = _probabilities(sensor, light, unevenness, self.grid), self.ends
        p[first], p[last] = p[: first + 1].sum(), p[last:].sum()
        outliers = 1e-3 / len(p)
        return -self.counts[first : last + 1] @ np.log(p[first : last + 1] + outliers)


def _histogram(values: Values, line: Line, converter: Converter) -> _Histogram:
    low, high = np.quantile(values, [0.002, 0.998])
    mean = np.clip(values, low, high + 5 * line.slope).mean()
    std = float(max(np.sqrt(line(mean)), np.std(np.clip(values, low, high))))
    grid = _grid(
        low - (4 + 4 * (low <= converter.lowest)) * std,
        high + 3 * std + 4 * line.slope,
        converter.step,
    )

    def cell(value: Values) -> np.ndarray:
        return np.clip(np.rint((value - grid[0]) / (grid[1] - grid[0])), 0, len(grid) - 1)

    counts = np.bincount(cell(values).astype(int), minlength=len(grid))
    first, last = cell(np.array(converter[1:])).astype(int)
    return _Histogram(grid, counts * min(1, _MOST_PIXELS / len(values)), (first, last), mean, std)


def _dark_groups(blocks: Blocks, line: Line) -> list[Values]:
    """The pixels of the darkest flat blocks, and of those with about one photon more."""
    texture = blocks.power[:, 1:].mean(1) / line(blocks.mean)
    limit = max(1.6, np.quantile(texture, 0.1)) + 2 * line.slope**2 / line(blocks.mean)
    blocks = blocks.where(texture <= limit)
    order = np.argsort(blocks.level, kind="stable")
    level, count = blocks.level[order], max(len(order) // 20, 8)
    near = np.searchsorted(level, level[min(8, len(level) - 1)] + np.sqrt(line(level[0])))
    groups = [order[: np.clip(near, 8, count)]]
    start = max(np.searchsorted(level, level[0] + line.slope / 2), len(groups[0]))
    stop = min(np.searchsorted(level, level[0] + 2 * line.slope), start + count)
    if stop - start >= 16:
        groups.append(order[start:stop])
    return [pixels[~np.isnan(pixels)] for pixels in (blocks.pixels[group] for group in groups)]


def darkest_signal(blocks: Blocks, line: Line, step: float) -> float:
    """A level that hardly any of the signal lies below, even in features of a few pixels."""
    # Of four values of pure noise, the largest is under -0.92 std once in a thousand times.
    pairs = blocks.pixels.reshape(-1, 4, 2, 4, 2) if len(blocks.basis.orders) == 2 else None
    largest = blocks.pixels.reshape(-1, 4).max(1) if pairs is None else pairs.max((2, 4))
    level = np.nanquantile(largest, 1e-3)
    return float(level + 1.2 * np.sqrt(line(level)) + step / 2)


def _third_cumulants(blocks: Blocks, line: Line, spectrum: Spectrum) -> tuple[Values, Values]:
    """Each block's estimate of the noise's, and what its texture adds to that."""
    fine = blocks.basis.fine
    projection = blocks.basis.vectors[fine].T @ blocks.basis.vectors[fine]
    third = np.sum((blocks.pixels @ projection) ** 3, axis=1)
    # Bright details are noisier than dark ones, which skews the two together.
    texture = blocks.power[:, fine].sum(1) - line(blocks.mean) * spectrum[fine].sum()
    added = 3 * line.slope * np.mean(np.diag(projection) ** 2) * texture
    return third / np.sum(projection**3), added / np.sum(projection**3)


def _plain(blocks: Blocks, line: Line) -> Blocks:
    """The blocks without missing pixels or strong texture."""
    texture = blocks.power[:, blocks.basis.fine].mean(1) / line(blocks.mean)
    return blocks.where((texture < 2.5) & ~np.isnan(blocks.pixels).any(1))


def steepened(blocks: Blocks, line: Line) -> Line:
    """Where the slope is in doubt, turn the line to that which photons of this skew would give."""
    blocks = _plain(blocks, line)
    if len(blocks.mean) < _FEWEST_BLOCKS:
        return line
    slopes = _third_cumulants(blocks, line, np.ones(SIZE))[0] / line(blocks.level)
    slope, error = slopes.mean(), slopes.std() * np.sqrt(blocks.overlap / len(slopes))
    if slope < 5 * error or abs(slope - line.slope) > 2.5 * line.slope_error:
        return line
    intercept = line.intercept + (line.slope - slope) * line.centre
    return line._replace(slope=slope, intercept=intercept, slope_error=slope / 5)


def anchored(blocks: Blocks, line: Line) -> Line:
    """A line that starts far below every value is turned to start at the peak of the dark ones.

    That befalls a photomultiplier with few photons, whose variance bends as it saturates.
    """
    values = blocks.pixels[~np.isnan(blocks.pixels)]
    least, root = values.min(), -line.intercept / line.slope
    std = np.sqrt(line(least))
    is_reached = np.mean(values < least + std / 2) > _OFTEN and np.mean(values == least) < 1e-3
    if not (is_reached and root + line.slope < least < line.centre - std):
        return line
    counts, edges = np.histogram(values, 32, (least, least + std))
    peak = edges[counts.argmax() :][:2].mean()
    if counts.argmax() >= len(counts) // 2:
        return line
    variance = np.mean((values[values < peak] - peak) ** 2)
    slope = (float(line(line.centre)) - variance) / (line.centre - peak)
    return line._replace(
        slope=slope,
        intercept=variance - slope * peak,
        floor=variance,
        centre_error=variance,
        centre=peak,
    )


def _skew_spread(
    blocks: Blocks, line: Line, spectrum: Spectrum, sensor: Sensor, converter: Converter
) -> float:
    """The spread that the third cumulant shows, or 0 if it shows none for certain.

    That cumulant is ``gain² light (1 + 2 spread²) / (1 + spread²)``.
    """
    photons, margin = (blocks.level - sensor.offset) / sensor.gain, 3 * np.sqrt(line(blocks.level))
    fewest = max(0.5, (sensor.read_std / sensor.gain) ** 2)
    is_clear = blocks.level + margin < converter.highest
    if sensor.offset - 2 * sensor.read_std < converter.lowest:
        is_clear &= blocks.level - margin > converter.lowest
    blocks = _plain(blocks.where(is_clear & (photons > fewest) & (photons < 15)), line)
    if len(blocks.mean) < max(_FEWEST_BLOCKS, 0.1 * len(photons)):
        return 0.0
    third, added = _third_cumulants(blocks, line, spectrum)
    # Without a dark region, the read noise may be photons of a background in the offset.
    doubtful = sensor.read_std**2 * (np.quantile(photons, 0.01) > 2)
    expected = sensor.gain * (sensor.gain * (blocks.mean - sensor.offset) + doubtful)
    weight = (blocks.level - sensor.offset) / (line(blocks.level) + 2 * sensor.gain**2) ** 3
    weight /= weight @ expected
    ratio = weight @ (third - added)
    error = np.linalg.norm(weight * (third - added - ratio * expected)) * np.sqrt(blocks.overlap)
    if ratio - 1 < 0.08 + np.hypot(2.5 * error, 0.7 * weight @ added):
        return 0.0
    return float(np.sqrt(1 / (2 - min(ratio, 1.5)) - 1))


def fit_sensor(blocks: Blocks, line: Line, spectrum: Spectrum, converter: Converter) -> Sensor:
    """The likeliest sensor whose variance follows a line with a positive slope."""
    gain, rounding = line.slope, converter.step**2 / 12

    def on_line(offset: float) -> float:
        """The variance of the read noise that goes with an offset."""
        return gain * offset + line.intercept - rounding

    histograms = [_histogram(group, line, converter) for group in _dark_groups(blocks, line)]
    dark = histograms[0]
    root = min(-on_line(0) / gain, dark.mean)
    highest = min(dark.mean + 0.05 * dark.std, darkest_signal(blocks, line, converter.step))
    is_clipped = dark.ends[0] > 0 and dark.counts[dark.ends[0]] > 0.02 * dark.counts.sum()
    tolerance = line.error(root) + is_clipped * dark.std**2
    lowest = min(root, highest) - min(3 * tolerance / gain, 3 * dark.std) - 1e-6 * dark.std
    if dark.std > 10 * gain:  # Too many photons to show.
        offset = min(max(root, highest - 10 * dark.std), highest)
        return Sensor(gain, np.sqrt(max(on_line(offset), 0)), offset)

    def unpack(p: Values) -> Sensor:
        offset = lowest + p[0] * (highest - lowest)
        return Sensor(gain * (1 + p[3] / 10), p[1] * dark.std, offset, np.sqrt(p[2]))

    def cost(p: Values) -> float:
        sensor = unpack(p)
        total = 4 * p[0] + 5 * p[2]  # Without evidence, a low offset and no spread.
        total += ((sensor.read_std**2 - on_line(sensor.offset)) / tolerance) ** 2
        for each, (shift, unevenness) in zip(histograms, p[4:].reshape(-1, 2), strict=True):
            light = max(each.mean + shift * each.std - sensor.offset, 0)
            total += each.cost(sensor, light, unevenness)
        return total / 1000

    def start(offset: float, read_std: float, excess: float) -> Values:
        place = np.clip((offset - lowest) / (highest - lowest), 0, 1)
        read = np.clip(read_std / dark.std, 0.05, 3)
        return np.array([place, read, excess, 0, *[0, 0.02] * len(histograms)])

    offsets = [dark.grid[np.argmax(dark.counts)], *np.linspace(lowest, highest, 16)]
    options = [start(at, np.sqrt(max(on_line(at), 0)), s) for at in offsets for s in (0.01, 0.4)]
    starts = [min(options, key=cost)]
    if is_clipped:  # What piles up at zero may be the lower half of the read noise.
        starts.append(start(converter.lowest, dark.std, 0.01))
        starts[-1][4] = -0.9 * dark.mean / dark.std
    bounds = [(0, 1), (0, 3), (0, 1), (-0.4, 0.4), *[(-2, 0.5), (0, 3)] * len(histograms)]
    ends = [optimize.minimize(cost, p, method="SLSQP", bounds=bounds, tol=1e-5) for p in starts]
    _, read_std, offset, spread = unpack(min(ends, key=lambda end: end.fun).x)

    has_peak = read_std < 0.25 * gain and dark.mean - offset < 2 * gain
    if not (has_peak or is_clipped):
        if dark.mean - offset > dark.std / 2:  # No region is dark, so leave room for dark details.
            offset = min(offset, max(highest - dark.std / 2, root))
        margin = 2 * line.error(offset)
        variance = np.clip(read_std**2, on_line(offset) - margin, on_line(offset) + margin)
        read_std = np.sqrt(max(variance, 0))
    if read_std < 0.2 * converter.step and abs(gain - converter.step) < 0.1 * gain:
        # A counter of photons. Any other gain would be rounded to this one, and bias the mean.
        return Sensor(converter.step, 0.0, converter.step * round(offset / converter.step))
    gain = max(line.slope_through(offset, read_std**2 + min(rounding, read_std**2)), gain / 2)
    read_std *= read_std > 1e-3 * dark.std
    sensor = Sensor(gain, read_std, offset, spread if spread > 0.15 else 0.0)
    if has_peak and gain > 2 * converter.step:  # Or the amplitudes are lost in rounding.
        return sensor
    return sensor._replace(spread=_skew_spread(blocks, line, spectrum, sensor, converter))
