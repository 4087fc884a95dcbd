"""From observations of categories to a flow: the evidence, the start and the recipe."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.user_code import cannot_select, source_of
from scsi_jax.errors import InputError
from scsi_jax.io.columns.labels import legend
from scsi_jax.io.options import setting
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.categorical import defaults
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow
from scsi_jax.methods.scsi.preparation import sample_of
from scsi_jax.methods.scsi.start.evidence import (
    measure_evidence,
    trial_signals,
    with_declared,
    with_shares,
)
from scsi_jax.observations.arrays import row_blocks
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units, measure_facts, measure_units

_LOG = logging.getLogger(__name__)
_MOST_LOGGED = 20  # columns
_TRIALS, _TRIED_VALUES, _FEWEST_TRIALS = 20_000, 2**21, 256  # A common chance is then known to 1%.
_COMPONENTS = 6  # of a real value's mixture, at the least
_VALUES_FOR_GAPS = 2**18  # which the compiled step holds as a constant
_SURELY_THE_END = 30  # simulations at each end of a range of whole numbers, which then has no tail


def _units(space: Space, is_real: np.ndarray, y: np.ndarray) -> Units:
    """A real column has those of its observations, if they are inside any bounds."""
    if not is_real.any():
        return Units(np.zeros(()), np.ones(()))
    low, high = (np.broadcast_to(side, space.shape) for side in space.bounds or (-np.inf, np.inf))
    is_alike = y.shape[1:] == space.shape
    shift, scale = measure_units(y, per_value=True) if is_alike else (np.nan, np.nan)
    is_guide, is_boxed = (low <= shift) & (shift <= high), np.isfinite(high - low)
    if np.any(is_real & ~is_guide & ~is_boxed):
        raise InputError(
            "The observations are no guide to the size of the real columns of x. Give both of "
            "their bounds=."
        )
    low, high = (np.where(is_boxed, side, 0) for side in (low, high))
    shift = np.where(is_guide, shift, (low + high) / 2)
    scale = np.where(is_guide, scale, (high - low) / 4)
    return Units(np.where(is_real, shift, 0), np.where(is_real, scale, 1))


def _reports(simulated: Float[np.ndarray, "n cell"], counts: Int[np.ndarray, " value"]) -> Any:
    """The ends of each cell that is seen to hold a few whole numbers, and NaN for any other."""
    low, high = np.fmin.reduce(simulated), np.fmax.reduce(simulated)
    at_ends = np.minimum(*(np.sum(simulated == end, axis=0) for end in (low, high)))
    is_closed = (at_ends >= _SURELY_THE_END) & ~np.any(simulated % 1 > 0, axis=0)
    if len(counts) in (1, len(low)):  # A channel may seldom report one of the categories.
        low, high = np.minimum(low, 0), np.maximum(high, counts - 1)
    return np.where(
        is_closed & (counts.all() or len(counts) != len(low) or counts > 0), [low, high], np.nan
    )


def _require_rows(chances: Float[np.ndarray, "column true reported"], counts: np.ndarray) -> None:
    rows, counts = np.broadcast_arrays(chances.any(axis=-1).sum(axis=-1), counts)
    for j in np.flatnonzero((rows != counts) & (rows > 0))[:1]:
        raise InputError(
            f"The confusion matrix for column {j} has {rows[j]} rows, but x has {counts[j]} "
            "categories there. Give a row for each, and None for a real column."
        )


def require_reports(observations: Observations, reports: Float[np.ndarray, "2 cell"]) -> None:
    """Refuse a value that the channel never gives, such as -1 for no answer."""
    low, high = reports
    for rows in row_blocks(observations.y.shape) if np.isfinite(low).any() else ():
        y = observations.take(rows).y.reshape(len(rows), -1)
        is_unknown = (y < low) | (y > high) | (np.isfinite(low) & (y % 1 > 0))
        for row, at in np.argwhere(is_unknown)[:1]:
            raise InputError(
                f"{observations.locate(rows[row], at)}: unknown label {y[row, at]:g}. The channel "
                f"gives whole numbers from {low[at]:g} to {high[at]:g} there. If it means no "
                f"answer, write NaN or add it to {setting('missing')}. If the labels do not start "
                "at 0, list them, as in categories=range(1, 6)."
            )


def prepare(
    observations: Observations,
    space: Space,
    prober: Prober,
    overrides: Mapping[str, Any],
    is_line: bool | None = None,
    whole: Observations | None = None,
) -> CategoricalFlow:
    """The flow for these observations of the prober's channel. Bad input fails here.

    Args:
        is_line: Whether the values of a row are a sequence. By default the rows show it.
        whole: All the observations, as the user gave them, if these are a part.
    """
    schema, channel, categories = observations.schema, prober.channel, space.categories
    assert categories is not None
    sample, counts = (
        sample_of(observations, 0, "observation"),
        np.resize(categories.counts, space.shape),
    )
    units, y_units = (
        _units(space, counts == 0, sample.y),
        measure_units(sample.y, sample.y.ndim == 2),
    )
    real = y_units.standardise(sample.y).reshape(len(sample.y), -1)

    size = np.clip(_TRIED_VALUES // max(real.shape[1], counts.size), _FEWEST_TRIALS, _TRIALS)
    x = space.clip(units.unstandardise(trial_signals(counts, min(size, prober.left), prober.rng)))
    prober.known = sample.known
    if not (found := prober.complete(x)).detected.all():
        raise cannot_select(source_of(channel))
    reports = _reports(found.seen.reshape(len(x), -1), counts.ravel())
    require_reports(whole or observations, reports)
    pairs = (a.reshape(len(x), -1) for a in (units.standardise(x), y_units.standardise(found.seen)))
    k = max(categories.most, _COMPONENTS * categories.is_mixed)
    evidence = measure_evidence(*pairs, counts.ravel(), k, not y_units.shift.ndim)  # type: ignore[call-arg]
    if (declared := channel.structure.confusion) is not None:
        _require_rows(declared := np.asarray(declared), categories.counts)
        evidence = (
            with_declared(evidence, declared, y_units)
            if declared.any(axis=(1, 2)).all()
            else evidence
        )
    evidence = with_shares(evidence._replace(reports=reports), real, channel.structure.masked)

    if is_line is None:
        is_line = defaults.is_sequence(evidence, real, counts, channel.structure.masked)
    recipe = defaults.default_recipe(space, len(observations), k, is_line, overrides)
    gaps = ~np.isnan(real[: max(64, _VALUES_FOR_GAPS // math.prod(schema.shape))])
    flow = CategoricalFlow(
        *(recipe, channel, schema, units, measure_facts(sample._replace(mask=None), space.shape)),
        bounds=space.bounds,
        signal=space,
        y_units=y_units,
        evidence=evidence,
    )
    return flow if gaps.all() else dataclasses.replace(flow, gaps=gaps)


def _log_codes(space: Space) -> None:
    """A simulator gets the codes, so its author has to know in which order the words came."""
    labels = space.categories.labels if space.categories else ()
    names = space.columns if space.columns and len(set(labels)) > 1 else ["each value"]
    for name, own in list(zip(names, labels, strict=False))[:_MOST_LOGGED]:
        if own and isinstance(own[0], str):
            _LOG.info("The codes of %s: %s.", name, legend(own))


def flow_of(
    problem: Problem, overrides: Mapping[str, Any], most: int
) -> tuple[CategoricalFlow, int]:
    """That of a problem, and the simulations that it took. Those are ``most``, unless that is 0."""
    if problem.network and (categories := problem.space.categories) and categories.is_mixed:
        raise InputError(
            "Your own network gives a logit for each category, and some columns are real. Leave "
            "out network=, or those columns."
        )
    if len(problem.space.grid) > 2:
        raise InputError(
            "Categories are learnt in tables, lines and images. Make each plane an example."
        )
    prober, space = Prober(problem.channel, problem.seed, budget=most or 2**62), problem.space
    _log_codes(space)
    is_line = None if problem.axes is None else not space.is_table
    flow = prepare(problem.split()[0], space, prober, overrides, is_line, problem.observations)
    return flow, prober.tally.calls
