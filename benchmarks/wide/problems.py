"""A wide problem behind a black box, six of them to hold out, and the reading of others.

No default is tuned on `HELD_OUT`: they show whether what was tuned elsewhere carries over.
"""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import expit, softmax

from benchmarks.wide.measures import Examples


class Observed(NamedTuple):
    y: Examples
    latents: np.ndarray | None
    known: np.ndarray | None


class Problem(NamedTuple):
    """A law and its instrument. Only ``simulate``, ``bounds`` and the rows' facts reach `fit`.

    Attributes:
        law: ``law(rng, n)`` draws signals.
        simulate: ``simulate(rng, x)``, or with ``known`` as a third argument, takes a batch and
            returns ``y`` or ``(y, latents)``.
        count: The number of rows to fit.
        bounds: The rough range of ``x`` that a user would know.
        known: ``known(rng, n)`` draws facts about each row, which do not depend on its signal.
        visible: The part of ``x`` that the data can decide, if that is not all. Then only the
            distance is measured.
    """

    law: Callable[[Generator, int], Examples]
    simulate: Callable[..., Any]
    count: int
    bounds: tuple[float, float]
    known: Callable[[Generator, int], np.ndarray] | None = None
    visible: Callable[[Examples], Examples] | None = None

    def pairs(self, rng: Generator, n: int) -> tuple[Examples, Observed]:
        x = self.law(rng, n)
        known = None if self.known is None else self.known(rng, n)
        result = self.simulate(rng, x) if known is None else self.simulate(rng, x, known)
        return x, Observed(*(result if isinstance(result, tuple) else (result, None)), known)


def read_problems(path: Path) -> dict[str, Problem]:
    """Run a Python file, whose ``PROBLEMS`` maps names to objects with `Problem`'s attributes."""
    found = runpy.run_path(str(path)).get("PROBLEMS") if path.is_file() else None
    if not found:
        raise SystemExit(f"{path} is no Python file that defines PROBLEMS, a dict of problems.")
    needed = [field for field in Problem._fields if field not in Problem._field_defaults]
    for name, each in found.items():
        if missing := [field for field in needed if not hasattr(each, field)]:
            raise SystemExit(f'The problem "{name}" in {path} lacks {", ".join(missing)}.')
    return {
        name: Problem(*(getattr(each, field, None) for field in Problem._fields))
        for name, each in found.items()
    }


def _uniform(rng: Generator, n: int, *ranges: tuple[float, float]) -> list[np.ndarray]:
    """A column of ``n`` draws for each range."""
    return [rng.uniform(*ends, (n, 1)) for ends in ranges]


_EPOCHS = np.linspace(0, 1, 120)


def transits(rng: Generator, n: int) -> Examples:
    """Light curves of spotted stars, of which 60% are crossed by a planet."""
    phase, turns, swing = _uniform(rng, n, (0, 2 * np.pi), (0.8, 2), (0.1, 0.6))
    middle, half, depth = _uniform(rng, n, (0.2, 0.8), (0.03, 0.1), (0.8, 2.5))
    dip = depth * expit((half - abs(_EPOCHS - middle)) / 0.008) * (rng.random((n, 1)) < 0.6)
    return swing * np.sin(2 * np.pi * turns * _EPOCHS + phase) - dip


def weather(rng: Generator, n: int) -> np.ndarray:
    """An error bar for each point. It is 0 on a clouded night, of eight points, and in dropouts."""
    nights = rng.lognormal(-0.9, 0.4, (n, 15)) * (rng.random((n, 15)) > 0.2)
    bars = np.repeat(nights, 8, axis=1)
    return bars * rng.uniform(0.7, 1.3, bars.shape) * (rng.random(bars.shape) > 0.05)


def photometer(rng: Generator, x: Examples, std: np.ndarray) -> Examples:
    return np.where(std > 0, rng.normal(x, std), 0)


def spikes(rng: Generator, n: int) -> Examples:
    """Sparse trains of 48 bins, each at its own rate: a law of full rank with heavy tails."""
    fired = rng.random((n, 48)) < rng.beta(2, 18, (n, 1))
    return fired * rng.gamma(4, 0.25, fired.shape) + rng.normal(0, 0.03, fired.shape)


def calcium(rng: Generator, x: Examples) -> Examples:
    """An indicator's glow, which decays over five bins."""
    return rng.normal(lfilter([1], [1, -0.8], x), 0.25)


_OPTIMA, _NICHES, _PEAKS, _BIASES = np.random.default_rng(28).random((4, 40))


def communities(rng: Generator, n: int) -> Examples:
    """Log abundances of 40 taxa over a spiked-in standard. Each has a niche along a gradient."""
    place, load = rng.beta(0.7, 0.7, (n, 1)), rng.normal(0, 0.4, (n, 1))
    suited = np.exp(-0.5 * ((place - _OPTIMA) / (0.1 + 0.2 * _NICHES)) ** 2)
    return load - 5 + (2 + 2 * _PEAKS) * suited + rng.normal(0, 0.25, suited.shape)


def amplicons(rng: Generator, x: Examples, reads: np.ndarray) -> Examples:
    """A fixed number of reads, among the taxa and the standard, with a bias for each taxon."""
    shares = softmax(np.c_[x + _BIASES - 0.5, np.zeros(len(x))], axis=1)
    return rng.multinomial(np.rint(reads[:, 0]).astype(int), shares).astype(float)


_MINUTES = np.linspace(0, 1, 300)
_RETENTIONS = (0.12, 0.3, 0.36, 0.55, 0.74, 0.86)


def chromatograms(rng: Generator, n: int) -> Examples:
    """Six peaks with skewed heights, two of which overlap. All drift with the flow."""
    flow, total = rng.normal(1, 0.015, (n, 1)), rng.lognormal(0, 0.25, (n, 1))
    x = np.zeros((n, len(_MINUTES)))
    for retention in _RETENTIONS:
        offsets = (_MINUTES - flow * retention) / (0.012 + 0.012 * retention)
        x += total * rng.lognormal(0, 0.35, (n, 1)) / (1 + offsets**2 / 4) ** 3
    return x


def drifting_detector(rng: Generator, x: Examples) -> Examples:
    """A gain and a sloping baseline that nobody records, and noise with a memory."""
    gain = rng.lognormal(0, 0.1, (len(x), 1))
    level, slope = rng.normal(0, 0.5, (2, len(x), 1))
    noise = lfilter([1], [1, -0.7], rng.normal(0, 0.18, x.shape))
    return gain * x + level + slope * (_MINUTES - 0.5) + noise


_TILES = np.indices((4, 4)).reshape(2, 16).T
_ADJACENT = abs(_TILES[:, None] - _TILES).sum(-1) == 1
_CROSS_TALK = 0.1 * _ADJACENT + np.diag(1 - 0.1 * _ADJACENT.sum(1))


def showers(rng: Generator, n: int) -> Examples:
    """The energy that one particle leaves in each of 16 tiles: positive, and mostly small."""
    impact, energy = rng.uniform(0, 3, (n, 1, 2)), rng.lognormal(1, 0.5, (n, 1))
    profile = np.exp(-np.linalg.norm(_TILES - impact, axis=-1) / 0.7)
    return energy * profile * rng.gamma(8, 1 / 8, profile.shape)


def photomultipliers(rng: Generator, x: Examples) -> Examples:
    """Light leaks to the next tiles, and fires some of 24 cells. A single one is not recorded."""
    fired = rng.binomial(24, -np.expm1(-0.02 - 0.5 * np.maximum(x, 0) @ _CROSS_TALK))
    return np.where(fired > 1, fired, 0.0)


_DEPTHS = np.arange(64.0)


def strata(rng: Generator, n: int) -> Examples:
    """A borehole's log through three layers, with sharp boundaries."""
    top, thickness = _uniform(rng, n, (10, 30), (8, 26))
    first, second, third = rng.normal([[[0]], [[1.5]], [[-0.5]]], 0.4, (3, n, 1))
    upper, lower = expit(2 * (_DEPTHS - top)), expit(2 * (_DEPTHS - top - thickness))
    return first + (second - first) * upper + (third - second) * lower


def sonde(rng: Generator, x: Examples) -> tuple[Examples, np.ndarray]:
    """A reading at every other depth, under a blur whose width it returns."""
    width = rng.uniform(0.7, 4, (len(x), 1))
    taps = softmax(-0.5 * (np.arange(-10, 11) / width) ** 2, axis=1)
    padded = np.pad(x, ((0, 0), (10, 10)), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 21, axis=1)[:, ::2]
    return rng.normal(np.einsum("ndt,nt->nd", windows, taps), 0.35), width


def _reads(rng: Generator, n: int) -> np.ndarray:
    return np.ceil(rng.lognormal(4.5, 0.6, (n, 1)))


HELD_OUT = {
    "transits": Problem(transits, photometer, 8_000, (-8, 5), known=weather),
    "spikes": Problem(spikes, calcium, 10_000, (-1, 10)),
    "microbiome": Problem(communities, amplicons, 4_000, (-12, 6), known=_reads),
    "chromatograms": Problem(chromatograms, drifting_detector, 3_000, (0, 20)),
    "calorimeter": Problem(showers, photomultipliers, 20_000, (0, 60)),
    "boreholes": Problem(strata, sonde, 6_000, (-6, 6)),
}
