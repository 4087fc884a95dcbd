"""Giving a black box what a built-in channel declares: its gaps, and what it does to images."""

import dataclasses
import logging
import math
from collections.abc import Callable

from scsi_jax.channels.identification import markers
from scsi_jax.channels.identification.images.measure import measure, measure_operator
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.redeclaring import is_black_box
from scsi_jax.channels.registry import facts_from_json, facts_to_json
from scsi_jax.core.structure import Structure
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.start.choice import MOST_PIXELS
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.spaces.shapes import is_image, is_small
from scsi_jax.spaces.tiles import Window
from scsi_jax.store import hosts

_LOG = logging.getLogger(__name__)
_KEY = "start.identify"
_VALUES, _MOST_ROWS = 2**19, 1024  # of the real rows that are read
_WINDOW = 128  # pixels a side
_SHARE_OF_A_BUDGET = 10
_FOUND = {
    "marker": "hides values",
    "invert": "blurs in a way that can be undone in part",
    "back_project": "measures the image linearly",
    "operator": "samples k-space",
}


def _is_wanted(problem: Problem) -> bool:
    """A run that was begun without, or a warm start's weights, would not fit what it changes."""
    warm = problem.warm_start
    usual = warm.flow.recipe.start.identify if isinstance(warm, WarmStart) else True
    return bool(problem.overrides.get(_KEY, usual) and is_black_box(problem.channel))


def _is_picture(problem: Problem) -> bool:
    return is_image(problem.shape) and len(problem.space.grid) == 2 and not is_small(problem.shape)


def with_gaps(problem: Problem, is_cut: bool) -> Problem:
    """With the marker of any gaps declared, before it can pass for an outlier or pick the method.

    That of whole images is left to `with_structure`. Frames that will be cut are tried on a window.
    """
    grid = problem.space.grid
    if problem.schema.pairings or len(grid) > 2 or not _is_wanted(problem):
        return problem
    if not _is_picture(problem):
        return _declared(problem, markers.measure)
    if not is_cut:
        return problem
    sides = (min(n, _WINDOW) for n in grid)
    window = tuple(
        slice((n - side) // 2, (n + side) // 2) for n, side in zip(grid, sides, strict=True)
    )
    return _declared(problem, markers.measure, window)


def with_structure(problem: Problem) -> Problem:
    """With the measured structure declared. The simulations are taken from the budget."""
    if _is_picture(problem) and _is_wanted(problem):
        return _recorded(_declared(problem, measure))
    return _recorded(problem) if problem.setup.identified else problem


def with_operator(problem: Problem) -> Problem:
    """The same for complex k-space alone, which is to be known before any method cuts it up."""
    if not (problem.schema.pairings.y and _is_picture(problem) and _is_wanted(problem)):
        return problem
    if not (problem := _declared(problem, measure_operator)).channel.structure.operator:
        return problem
    return dataclasses.replace(_recorded(problem), signal_shape=problem.shape)


def _recorded(problem: Problem) -> Problem:
    """With the setting by which a resumed run, or one that starts from this, measures again."""
    return dataclasses.replace(problem, overrides={**problem.overrides, _KEY: True})


def _declared(problem: Problem, measured: Callable[..., Structure], window: Window = ()) -> Problem:
    channel, most, shape = problem.channel, problem.max_simulations, problem.shape
    count = min(_MOST_ROWS, _VALUES // math.prod(problem.schema.shape) + 1)
    some = problem.observations.spread(count)
    real = (some.cropped(window) if window else some).all()
    shape = real.y.shape[1:] if window else shape
    prober = Prober(channel, 0, real.known, most // _SHARE_OF_A_BUDGET if most else 2**62)
    found = measured(prober, real, shape, problem.bounds)
    if math.prod(shape) <= MOST_PIXELS:  # A factor network finds its own.
        found = dataclasses.replace(found, back_project=None)
    plain, calls = hosts.exchange((facts_to_json(found), prober.tally.calls))[0]
    problem = problem if problem.folder.resumed else problem.charged(calls)
    if plain == facts_to_json(channel.structure):
        return problem
    for name in plain.keys() & _FOUND.keys() - channel.structure.facts().keys():
        _LOG.info("The simulator %s, and the fit will use that.", _FOUND[name])
    return problem.identified(facts_from_json(plain))
