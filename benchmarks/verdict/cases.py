"""Real fits of each method, good or spoilt in one known way.

The verdict's thresholds may be set on the split ``tune``. ``report`` is for reporting only.
"""

import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage import data as pictures

import scsi_jax as scsi
from benchmarks.images.__main__ import observed
from benchmarks.images.twins import CASES as TWINS
from benchmarks.laws.problems import PROBLEMS
from benchmarks.wide import cells, molecules
from benchmarks.wide.problems import HELD_OUT
from scsi_jax.diagnostics.causes import BOUNDS, LOUD, QUIET, TRAINING, WILD

WILD_SHARE = 0.03

Keywords = dict[str, Any]


class Inputs(NamedTuple):
    """The keywords of `fit`, and the observations for each check by its label.

    Attributes:
        law: ``law(rng, n)`` draws from the true law, if that is known.
    """

    fit: Keywords
    checks: dict[str, Keywords]
    law: Callable[[Generator, int], np.ndarray] | None = None


class Case(NamedTuple):
    """One fit. ``make(rng, folder)`` gives its inputs, from the folder of real data if it needs it.

    Attributes:
        fault: How it is spoilt. Empty for a good fit.
        is_cut_short: Whether the model at a network's first report is kept too, as a spoilt fit.
        hides: Whether a network or patches are behind an instrument that never shows part of ``x``.
    """

    name: str
    kind: str
    split: str
    make: Callable[[Generator, Path], Inputs]
    fault: str = ""
    is_cut_short: bool = False
    needs_data: bool = False
    hides: bool = False

    def inputs(self, folder: Path) -> Inputs:
        return self.make(np.random.default_rng(zlib.crc32(self.name.encode())), folder)


def with_wild_rows(rng: Generator, y: np.ndarray) -> np.ndarray:
    """Some rows are replaced by noise that is six times as wide as each column."""
    is_wild = rng.random(len(y)) < WILD_SHARE
    wild = rng.normal(np.nanmean(y, axis=0), 6 * np.nanstd(y, axis=0), y.shape)
    return np.where(is_wild.reshape(-1, *[1] * (y.ndim - 1)), wild, y)


def _table(name: str, fault: str, times: int, rng: Generator, _: Path) -> Inputs:
    problem = PROBLEMS[name]
    x = problem.law(rng, times * problem.rows)
    y, latents = problem.observe(rng, x)
    low, high, noise = x.min(axis=0), x.max(axis=0), problem.noise
    channel = scsi.channels.from_numpy(problem.simulate, batched=True)
    fit = {"channel": scsi.channels.gaussian_noise(noise) if noise else channel}
    fit["bounds"] = problem.bounds
    if x.shape != y.shape:
        fit["signal_shape"] = x.shape[1:]
    if fault == LOUD:
        fit["channel"] = scsi.channels.gaussian_noise(2 * noise)
    elif fault == BOUNDS:
        fit["bounds"] = low - 1, np.r_[np.quantile(x[:, 0], 0.7), high[1:] + 1]
    elif fault == WILD:  # Without bounds, the law would take them in.
        y, fit["bounds"] = with_wild_rows(rng, y), (low - 0.1, high + 0.1)
    elif fault == TRAINING:
        fit["method"] = scsi.methods.GaussianMixture(components=1, warped_margin=0)
    rows = {"y": y, "latents": latents}
    return Inputs(fit | rows, {"10 times" if times > 1 else "usual": rows}, problem.law)


def _noisier(name: str, std: float, rng: Generator, _: Path) -> Inputs:
    """Under noise of so many of the law's standard deviations, which hides much of it."""
    law = PROBLEMS[name].law
    x = law(rng, 5000)
    rows, channel = {"y": rng.normal(x, std * x.std())}, scsi.channels.gaussian_noise(std * x.std())
    return Inputs(rows | {"channel": channel}, {"usual": rows}, law)


def _untrained_table(name: str, rng: Generator, folder: Path) -> Inputs:
    inputs = _table(name, "", 1, rng, folder)
    return inputs._replace(fit=inputs.fit | {"steps": 20})


def _error_bars(name: str, factor: float, rng: Generator, _: Path) -> Inputs:
    """Bars that differ from row to row, and are stated ``factor`` times too large."""
    problem = PROBLEMS[name]
    x = problem.law(rng, problem.rows)
    std = x.std(axis=0) * rng.uniform(0.1, 1.2, x.shape)
    rows = {"y": rng.normal(x, std), "known": factor * std}
    return Inputs(rows | {"channel": scsi.channels.error_bars()}, {"usual": rows}, problem.law)


def _twice(std: float, rng: Generator, x: np.ndarray) -> np.ndarray:
    return rng.normal(np.hstack([x, x]), std)


def _repeats(name: str, factor: float, rng: Generator, _: Path) -> Inputs:
    """Each value is measured twice, by a simulator whose noise is ``factor`` times the true."""
    problem = PROBLEMS[name]
    x = problem.law(rng, problem.rows)
    rows = {"y": _twice(problem.noise, rng, x)}
    simulator = functools.partial(_twice, factor * problem.noise)
    fit = {"channel": scsi.channels.from_numpy(simulator, batched=True)}
    return Inputs(rows | fit | {"signal_shape": x.shape[1:]}, {"usual": rows}, problem.law)


def _louder(
    simulate: Callable[..., Any], std: float, rng: Generator, x: np.ndarray, known: Any = None
) -> Any:
    result = simulate(rng, x) if known is None else simulate(rng, x, known)
    y, *latents = result if isinstance(result, tuple) else (result,)
    return (rng.normal(y, std), *latents) if latents else rng.normal(y, std)


def _wide(name: str, fault: str, rng: Generator, _: Path) -> Inputs:
    problem = HELD_OUT[name]
    (x, rows), *fresh = (problem.pairs(rng, n) for n in (problem.count, 300, 3000))
    simulate = problem.simulate
    if fault == LOUD:
        simulate = functools.partial(_louder, simulate, 0.5 * float(rows.y.std()))
    fit = {"channel": scsi.channels.from_numpy(simulate, batched=True), "bounds": problem.bounds}
    if fault == BOUNDS:
        fit["bounds"] = problem.bounds[0], float(np.quantile(x, 0.85))
    if x.shape != rows.y.shape:
        fit["signal_shape"] = x.shape[1:]
    checks = {
        label: each[1]._asdict() for label, each in zip(("usual", "10 times"), fresh, strict=True)
    }
    return Inputs(fit | rows._asdict() | {"method": "scsi"}, checks, problem.law)


def _binned(name: str, rng: Generator, _: Path) -> Inputs:
    """A black box that records only the mean of each four neighbours."""

    def simulate(rng: Generator, x: np.ndarray) -> np.ndarray:
        return rng.normal(x.reshape(len(x), -1, 4).mean(axis=2), 0.1)

    problem = HELD_OUT[name]
    x = problem.law(rng, problem.count + 300)
    fresh, y = np.split(simulate(rng, x), [300])
    fit = {"y": y, "channel": scsi.channels.from_numpy(simulate, batched=True), "method": "scsi"}
    fit |= {"bounds": problem.bounds, "signal_shape": x.shape[1:]}
    return Inputs(fit, {"usual": {"y": fresh}})


def _defocused(rng: Generator, folder: Path) -> Inputs:
    """Crops of CIFAR-10 behind a black box that blurs them by two pixels."""

    def simulate(rng: Generator, x: np.ndarray) -> np.ndarray:
        return rng.normal(ndimage.gaussian_filter(x, (0, 2, 2, 0), mode="mirror"), 0.02)

    x = np.load(folder / "cifar10/train.npy")[:, 4:28, 4:28] / 255
    fresh, y = np.split(simulate(rng, x), [230])
    channel = scsi.channels.from_numpy(simulate, batched=True)
    return Inputs({"y": y, "channel": channel, "steps": 600}, {"usual": {"y": fresh}})


def _cells(_: Generator, folder: Path) -> Inputs:
    data = molecules.split(molecules.load(folder / "cells"), 200)
    y, channel = data.train.toarray(), scsi.channels.from_numpy(cells.sequence, batched=True)
    rows = {"y": y, "known": data.depth}
    checks = {"usual": {key: a[::10] for key, a in rows.items()}, "10 times": rows}
    return Inputs(rows | {"channel": channel, "bounds": cells.BOUNDS}, checks)


def _images(name: str, fault: str, _: Generator, folder: Path) -> Inputs:
    """Crops of CIFAR-10, after the 600 steps that a CPU affords."""
    x = np.load(folder / "cifar10/train.npy")[:, 4:28, 4:28] / 255
    twins = TWINS[name]
    rows, *fresh = (
        observed(twins, each, seed).built_in for seed, each in enumerate((x[230:], x[:230], x))
    )
    channel = twins.built_in
    if fault == LOUD:
        channel = scsi.channels.chain(channel, scsi.channels.gaussian_noise(0.03))
    fit = {"channel": channel, "steps": 600, "bounds": (0, 0.6) if fault == BOUNDS else None}
    if rows["y"].shape[1:] != x.shape[1:]:
        fit["signal_shape"] = x.shape[1:]
    return Inputs(fit | rows, dict(zip(("usual", "10 times"), fresh, strict=True)))


def _frame(name: str, blur: float, factor: float, side: int, rng: Generator, _: Path) -> Inputs:
    """A photograph under photon noise, whose std the simulator takes ``factor`` times too large."""

    def camera(peak: float) -> scsi.Channel:
        noise = scsi.channels.poisson_noise(peak)
        return scsi.channels.chain(scsi.channels.gaussian_blur(blur), noise) if blur else noise

    x = getattr(pictures, name)() / 255
    x = np.pad(x if x.ndim == 2 else x.mean(axis=-1), (0, side), "symmetric")[:side, :side]
    key = jax.random.key(rng.integers(2**31))
    rows = {"y": np.asarray(scsi.observe(key, camera(60.0), 0.05 + x[None]).y, float)}
    return Inputs(
        rows | {"channel": camera(60 / factor**2)}, {"usual" if side < 512 else "10 times": rows}
    )


_GOOD_TABLES = {
    "tune": "gaussian lognormal heavy_tails spike curve ring bananas_10d counts calorimeter",
    "report": "exponential small_peaks huge_noise triangle funnel_3d stream_4d skewed_8d "
    "faint_counts waiting_times saturation",
}
_LARGER_TABLES = {
    "tune": "lognormal spike curve ring",
    "report": "exponential triangle funnel_3d stream_4d skewed_8d",
}
_NOISY = {
    "tune": dict.fromkeys(("spike", "adc", "counts"), (1.2, 2)),
    "report": dict.fromkeys(
        ("exponential", "inclination", "one_sided_noise", "faint_counts"), (1, 2.5)
    ),
}
_SPOILT_TABLES = {
    "tune": {LOUD: "gaussian ring lognormal", BOUNDS: "gaussian lognormal",
             WILD: "curve lognormal", TRAINING: "ring lognormal"},
    "report": {LOUD: "exponential triangle stream_4d small_peaks",
               BOUNDS: "exponential triangle small_peaks",
               WILD: "exponential triangle stream_4d", TRAINING: "exponential stream_4d"},
}  # fmt: skip


def _tables(split: str, first: str, second: str) -> Iterator[Case]:
    def case(name: str, make: Callable[..., Inputs], *about: Any, fault: str = "") -> Case:
        name = f"{name}, {fault}" if fault else name
        return Case(name, "table", split, functools.partial(make, *about), fault)

    for name in _GOOD_TABLES[split].split():
        yield case(name, _table, name, "", 1)
    for name in _LARGER_TABLES[split].split():
        yield case(f"{name} at ten times the rows", _table, name, "", 10)
    for fault, names in _SPOILT_TABLES[split].items():
        for name in names.split():
            yield case(name, _table, name, fault, 1, fault=fault)
    for fault, factor in (("", 1), (LOUD, 1.6), (QUIET, 0.5)):
        yield case(f"{first} with error bars", _error_bars, first, factor, fault=fault)
        yield case(f"{second} measured twice", _repeats, second, factor, fault=fault)
    for name, stds in _NOISY[split].items():
        for std in stds:
            yield case(f"{name} under noise of {std}", _noisier, name, std)
    yield case(f"{second} by a network", _untrained_table, second, fault=TRAINING)


def _large(kind: str, split: str, make: Callable[..., Inputs], name: str, fault: str = "") -> Case:
    label, bound = f"{name}, {fault}" if fault else name, functools.partial(make, name, fault)
    return Case(label, kind, split, bound, fault, not fault, needs_data=kind == "image")


def _noisy_frames(split: str, name: str) -> Iterator[Case]:
    for fault, factor in (("", 1), (LOUD, 1.4), (QUIET, 0.7)):
        label = f"{name}, {fault}" if fault else name
        yield Case(label, "frame", split, functools.partial(_frame, name, 0, factor, 256), fault)


def _frames(split: str, name: str, other: str) -> Iterator[Case]:
    yield from _noisy_frames(split, name)
    yield Case(f"{other}, blurred", "frame", split, functools.partial(_frame, other, 1.5, 1, 256))
    larger = functools.partial(_frame, name, 0, 1, 800)
    yield Case(f"{name} at ten times the area", "frame", split, larger)


CASES = [
    _large("image", "tune", _images, "mask"),
    Case("cells", "wide", "tune", _cells, needs_data=True),
    _large("wide", "tune", _wide, "spikes"),
    *_tables("tune", "lognormal", "line"),
    *_frames("tune", "camera", "moon"),
    _large("image", "tune", _images, "poisson"),
    _large("image", "tune", _images, "blur", LOUD),
    _large("wide", "tune", _wide, "boreholes", LOUD),
    *_tables("report", "triangle", "exponential"),
    *_frames("report", "astronaut", "coins"),
    _large("image", "report", _images, "downsample"),
    _large("image", "report", _images, "noise", BOUNDS),
    _large("wide", "report", _wide, "microbiome"),
    *_noisy_frames("report", "brick"),
    Case(
        "grass, much blurred",
        "frame",
        "report",
        functools.partial(_frame, "grass", 2.5, 1, 256),
        hides=True,
    ),
    _large("image", "report", _images, "photons"),
    _large("image", "report", _images, "noisy_mask", LOUD),
    Case("defocused", "image", "report", _defocused, needs_data=True, hides=True),
    _large("wide", "report", _wide, "chromatograms"),
    _large("wide", "report", _wide, "transits", LOUD),
    Case("binned strata", "wide", "report", functools.partial(_binned, "boreholes"), hides=True),
]
