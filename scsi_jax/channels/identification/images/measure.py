"""The order of the measurements, each within what is left of the budget."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.images import k_space, kernels, linearity, masking, operators
from scsi_jax.channels.prober import Prober
from scsi_jax.core.batch import Batch
from scsi_jax.core.structure import LinearGaussian, Structure, marked_mask
from scsi_jax.errors import warn
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape

_VALUES, _FEWEST, _MOST = 2**16, 4, 32  # in one trial; its examples
_FOR_LATENTS, _MOST_VALUES = 512, 2**23  # runs that show how a kernel depends on them
_MOST_LATENTS = 256  # numbers, which is enough for a kernel of 15 × 15


class _FailedError(Exception):
    """A trial could not be paid for, or gave no observation. Training says what is wrong."""


def _run(prober: Prober, x: Float[np.ndarray, "n *signal"], seed: int | None = None) -> Batch:
    if prober.left < len(x) or not (made := prober(x, seed)).detected.all():
        raise _FailedError
    return Batch(made.seen, latents=made.latents, known=prober.known_of(np.arange(len(x))))


@dataclasses.dataclass
class _Trials:
    """Runs the channel on signals between ``low`` and ``high``."""

    prober: Prober
    shape: Shape
    low: np.ndarray
    high: np.ndarray

    @property
    def count(self) -> int:
        return int(np.clip(_VALUES // math.prod(self.shape), _FEWEST, _MOST))

    def white(self, count: int) -> Float[np.ndarray, "n *signal"]:
        return self.prober.rng.uniform(self.low, self.high, (count, *self.shape))

    def run(self, x: Float[np.ndarray, "n *signal"], seed: int | None = None) -> Batch:
        return _run(self.prober, x, seed)

    def y(self, x: Float[np.ndarray, "n *signal"], seed: int) -> np.ndarray:
        return self.run(x, seed).y

    def are_linear(self) -> bool:
        middle, spread = (self.low + self.high) / 2, float(np.min(self.high - self.low)) / 4
        return linearity.is_linear(self.y, (middle + self.white(self.count)) / 2, spread)


def _range(y: np.ndarray, shape: Shape, bounds: Bounds | None) -> tuple[np.ndarray, np.ndarray]:
    """Where to try signals: among the values of ``y``, less any marker, if that is like ``x``."""
    low, high = 0.0, 1.0
    if kernels.stride_of(shape, y.shape[1:]):
        values = y[~np.isnan(y)]
        options = (values[values != masking.commonest(values)], values)
        ranges = (np.quantile(each, [0.02, 0.98]) for each in options if len(each))
        low, high = next((ends for ends in ranges if ends[0] < ends[1]), (low, high))
    elif bounds:
        inside = bounds.inside(shape, 2, np.random.default_rng(0))
        low, high = inside.min(), inside.max()
    lows, highs = (np.clip(np.full(shape, end), *bounds or (None, None)) for end in (low, high))
    if not np.all(lows < highs):
        raise _FailedError
    return lows, highs


def _of_masks(trials: _Trials, x: np.ndarray, made: Batch, real: Batch) -> dict[str, Any]:
    """Whether values are hidden, and whether the others are left alone or corrupted one by one."""
    facts: dict[str, Any] = {}
    y, others = made.y, len(made.latents)
    if not trials.prober.channel.structure.masked and (marker := masking.find_marker(x, made)):
        if masking.is_ambiguous(marker, made, real):
            warn(
                f"The simulator writes {marker.value:g} where it hides a value, but many values "
                "that were seen hold that too, so the holes cannot be told and results will be "
                "poor. If you know where they are, write NaN there, in y and in the simulator."
            )
            return facts
        facts["marker"], y = marker, np.where(marked_mask(marker, made), y, np.nan)
        others -= marker.source == "latent"
    if (is_exact := masking.is_exact(x, y)) or (not others and masking.is_pointwise(x, y)):
        facts |= {"pointwise": not others, "exact": is_exact}
    return facts


def _of_kernels(trials: _Trials, x: np.ndarray, made: Batch, real: Batch) -> dict[str, Any]:
    """``made`` is what the white noise ``x`` gave."""
    latents = sum(a[0].size for a in made.latents.values())
    count = min(_FOR_LATENTS, _MOST_VALUES // x[0].size) if latents else trials.count
    if latents > _MOST_LATENTS or count < _FEWEST:
        return {}
    (one,) = trials.white(1)
    found = kernels.fit_kernels(one, trials.run(np.broadcast_to(one, (count, *one.shape))))
    if not (found and found.explain(x, made)):
        return {}
    stride = len(one) // real.y.shape[1]
    alike = real.y[np.arange(len(x)) % len(real.y)].repeat(stride, 1).repeat(stride, 2)
    alike = alike.clip(trials.low, trials.high)
    return found.facts(alike, trials.run(alike))


def _of_any_operator(trials: _Trials, made: Batch, real: Batch) -> dict[str, Any]:
    sizes = math.prod(trials.shape), made.y[0].size
    is_small = math.prod(sizes) <= operators.MOST_ENTRIES and max(sizes) <= operators.MOST_VALUES
    if not is_small or trials.prober.left < operators.simulations(trials.shape):
        return {}
    middle, half = (trials.high + trials.low) / 2, (trials.high - trials.low) / 2
    found = operators.linear_estimate(trials.y, trials.shape, (middle, half), real.y)
    return {"back_project": found} if found else {}


def measure_operator(prober: Prober, real: Batch, shape: Shape, bounds: Bounds | None) -> Structure:
    """`measure`, but only of whether it samples k-space."""
    declared = prober.channel.structure
    with contextlib.suppress(_FailedError):
        is_possible = k_space.may_be_k_space(shape, real.y.shape[1:]) and not declared.pointwise
        run = functools.partial(_run, prober)
        if operator := is_possible and k_space.find_encoding(run, real, shape, bounds):
            linear = declared.linear or LinearGaussian(matrix=None)
            return dataclasses.replace(declared, operator=operator, linear=linear)
    return declared


def measure_marker(prober: Prober, real: Batch, shape: Shape, bounds: Bounds | None) -> Structure:
    """`measure`, but only of a mask, and only if the real rows may hold one."""
    declared = prober.channel.structure
    with contextlib.suppress(_FailedError):
        if real.y.shape[1:] == shape and any(masking.candidates(real)):
            trials = _Trials(prober, shape, *_range(real.y, shape, bounds))
            made = trials.run(x := trials.white(trials.count))
            if made.y.shape == x.shape and "marker" in (facts := _of_masks(trials, x, made, real)):
                return dataclasses.replace(declared, **facts | declared.facts())
    return declared


def measure(prober: Prober, real: Batch, shape: Shape, bounds: Bounds | None) -> Structure:
    """The channel's structure, with what its action on images of this shape adds to that.

    Args:
        prober: Runs the channel, and holds the ``known`` facts of the real rows.
        real: Some observations, with NaN where a mask hid them.
    """
    declared, facts = prober.channel.structure, dict[str, Any]()
    if declared.kernel is not None:
        return declared
    if (found := measure_operator(prober, real, shape, bounds)).operator:
        return found
    with contextlib.suppress(_FailedError):
        trials = _Trials(prober, shape, *_range(real.y, shape, bounds))
        made = trials.run(x := trials.white(trials.count))
        is_alike = made.y.shape == x.shape
        facts |= _of_masks(trials, x, made, real) if is_alike else {}
        if not (declared.masked or facts) and trials.are_linear():
            if kernels.stride_of(shape, made.y.shape[1:]):
                facts |= _of_kernels(trials, x, made, real)
            if not (is_alike or facts):
                facts |= _of_any_operator(trials, made, real)
    return dataclasses.replace(declared, **facts | declared.facts())
