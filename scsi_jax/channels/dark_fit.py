"""What the variance's line leaves open, from the histograms of the darkest pixels.

The line gives only ``read_std² - gain offset``. Where photons are few, the histogram has a peak at
the offset, as wide as the read noise, and beside it the amplitudes of single photons. Where they
are many, all cameras with the same line give the same noise, and the lowest offset is taken.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, optimize

from scsi_jax.channels.noise_floor import Blocks, Line

Values = Float[np.ndarray, " n"]

_CELLS = 512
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
    excess = max(spread**2, 1e-6)
    amplitude, theta = gain / (1 + excess), max(unevenness * (1 + excess), 1e-6)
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
    std = float(np.sqrt(line(mean)))
    grid = _grid(low - 4 * std, high + 3 * std + 4 * line.slope, converter.step)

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
    pairs = blocks.pixels.reshape(-1, 4, 2, 4, 2) if len(blocks.basis.index) == 2 else None
    largest = blocks.pixels.reshape(-1, 4).max(1) if pairs is None else pairs.max((2, 4))
    level = np.nanquantile(largest, 1e-3)
    return float(level + 1.2 * np.sqrt(line(level)) + step / 2)


def fit_sensor(blocks: Blocks, line: Line, converter: Converter) -> Sensor:
    """The likeliest sensor whose variance follows a line with a positive slope."""
    gain, rounding = line.slope, converter.step**2 / 12
    histograms = [_histogram(group, line, converter) for group in _dark_groups(blocks, line)]
    dark = histograms[0]
    variance = dark.std**2
    root = min((rounding - line.intercept) / gain, dark.mean)
    highest = min(dark.mean + 0.05 * dark.std, darkest_signal(blocks, line, converter.step))
    if variance > 100 * gain**2 or highest <= root - 0.1 * variance / gain:
        offset = min(
            max(root, highest - 3 * dark.std) if variance > 1e4 * gain**2 else root, highest
        )
        return Sensor(gain, np.sqrt(max(gain * offset + line.intercept - rounding, 0)), offset)
    is_clipped = dark.counts[dark.ends[0]] > 0.02 * dark.counts.sum()
    lowest = root - 0.1 * variance / gain - is_clipped * dark.std
    tolerance = variance * (0.5 if is_clipped else 0.02)

    def on_line(offset: float) -> float:
        return gain * offset + line.intercept - rounding

    def unpack(p: Values) -> Sensor:
        offset = lowest + p[0] * (highest - lowest)
        return Sensor(gain * (1 + p[3] / 10), p[1] * dark.std, offset, np.sqrt(p[2]))

    def cost(p: Values) -> float:
        sensor = unpack(p)
        total = 2 * p[0] + 10 * p[2]  # Without evidence, a low offset and no spread.
        total += ((sensor.read_std**2 - on_line(sensor.offset)) / tolerance) ** 2 / 2
        for each, (shift, unevenness) in zip(histograms, p[4:].reshape(-1, 2), strict=True):
            light = max(each.mean + shift * each.std - sensor.offset, 0)
            total += each.cost(sensor, light, unevenness)
        return total / 1000

    def start(place: float, excess: float) -> Values:
        read = np.sqrt(max(on_line(lowest + place * (highest - lowest)) / variance, 0.003))
        return np.array([place, read, excess, 0, *[0, 0.02] * len(histograms)])

    bounds = [(0, 1), (0, 3), (0, 1), (-0.4, 0.4), *[(-2, 0.5), (0, 3)] * len(histograms)]
    starts = [start(place, excess) for place in np.linspace(0, 1, 23) for excess in (0.01, 0.4)]
    best = optimize.minimize(
        cost, min(starts, key=cost), method="SLSQP", bounds=bounds, options={"ftol": 2e-5}
    )
    _, read_std, offset, spread = unpack(best.x)
    read = np.clip(read_std**2, on_line(offset) - tolerance, on_line(offset) + tolerance)
    return Sensor(gain, np.sqrt(max(read, 0)), offset, spread if spread > 0.15 else 0.0)


def unclipped(blocks: Blocks, sensor: Sensor, converter: Converter) -> Blocks:
    """The blocks with the means and the powers that they would have without clipping at zero."""
    gain, read_std, offset, _ = sensor
    reach = max(converter.lowest - offset, 0) + 4 * read_std + 6 * gain
    table = []
    for light in reach * np.linspace(0, 1, 16) ** 2:
        std = np.sqrt(gain * light + read_std**2 + converter.step**2 / 12)
        low = offset + max(light - 6 * std, -6 * read_std - converter.step)
        grid = _grid(low, offset + light + 6 * std + 10 * gain, converter.step)
        p = _probabilities(sensor, light, 0, grid)
        both = np.stack([grid, np.maximum(grid, converter.lowest)])
        means, variances = both @ p / p.sum(), np.diag(np.cov(both, aweights=p, ddof=0))
        table.append(
            (means[1], means[0] - means[1], (variances[0] + 1e-12) / (variances[1] + 1e-12))
        )
    seen, shift, factor = np.transpose(table)
    return blocks._replace(
        mean=blocks.mean + np.interp(blocks.level, seen, shift, right=0),
        power=blocks.power * np.interp(blocks.level, seen, factor, right=1)[:, None],
    )
