"""What `fit` does about a simulator that hides each example's pose: align it, or warn."""

import dataclasses
import itertools
import logging
import math

import numpy as np

from scsi_jax.channels.alignment import aligned
from scsi_jax.channels.identification.pose import MOST_SIMULATIONS, Pose, hidden_poses
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.redeclaring import runs_user_code
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, warn
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.transfer import Trial
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.symmetry import NAMES, Symmetry, rank_of, why_not
from scsi_jax.spaces.units import filled
from scsi_jax.store import hosts

_LOG = logging.getLogger(__name__)
_ROWS, _MOST_VALUES = 64, 2**14  # that trial signals are made from; of an example, for the cost
_FEWEST_VALUES = 6  # Fewer cannot show a pose in so few simulations.
_SHARE_OF_A_BUDGET = 25


def _candidates(problem: Problem) -> list[Symmetry]:
    """Each set of built-in moves that suits ``x``, after the user's own symmetry."""
    space, given = problem.space, problem.symmetry
    is_table = bool(problem.axes) and space.is_table
    names = [name for name in NAMES if not why_not(name, space, is_table)]
    names *= _FEWEST_VALUES <= math.prod(space.shape) <= _MOST_VALUES
    sets = (s for size in range(len(names)) for s in itertools.combinations(names, size + 1))
    others = [Symmetry(each, rank_of(space)) for each in sets]
    if given is None:
        return others
    return [given, *(other for other in others if other.identity() != given.identity())]


def _may_hide_a_pose(channel: Channel, schema: Schema, shape: Shape, most: int | None) -> bool:
    """A simulator that returns latents is taken to return its pose."""
    facts = channel.structure
    is_declared = facts.pointwise or facts.linear or facts.kernel is not None
    is_alike = shape == schema.shape and not schema.latents
    is_affordable = most is None or most >= _SHARE_OF_A_BUDGET * MOST_SIMULATIONS
    return runs_user_code(channel) and is_alike and is_affordable and not is_declared


def _warn_of(pose: Pose) -> None:
    names = pose.symmetry.names
    argument = f'"{names[0]}"' if len(names) == 1 else str(list(names)).replace("'", '"')
    warn(
        f"The simulator gives each example an unknown {' and '.join(names)}, so the learnt law may "
        "be a blur of all poses. If the law of x is the same in each, or the pose does not matter, "
        f"give symmetry={argument} (--config.symmetry={','.join(names)}). If each observation's "
        "pose is known, return it as a latent."
    )


def _poses(
    prober: Prober, x: np.ndarray, bounds: Bounds | None, candidates: list[Symmetry]
) -> list[Pose]:
    try:
        with np.errstate(all="ignore"):
            return hidden_poses(prober, filled(x.astype(float)), bounds, candidates)
    except InputError:  # The method says what is wrong with the simulator.
        return []


def _has_fact_of_each_value(schema: Schema) -> bool:
    return any(math.prod(field.shape) >= schema.shape[0] for field in schema.known)


def behind(
    symmetry: Symmetry, trial: Trial, examples: Observations, bounds: Bounds | None
) -> Symmetry:
    """A model's symmetry, which `aligns` if the trial's new channel hides such a pose."""
    some, schema, poses = examples.spread(_ROWS).all(), trial.schema, []
    is_possible = _may_hide_a_pose(trial.channel, schema, examples.schema.shape, None)
    if is_possible and not _has_fact_of_each_value(schema):
        poses = _poses(Prober(trial.channel, 0, some.known), some.y, bounds, [symmetry])
    return dataclasses.replace(symmetry, aligns=any(pose.is_uniform for pose in poses))


def _with_alignment(problem: Problem, symmetry: Symmetry) -> Problem:
    if _has_fact_of_each_value(problem.schema):
        warn(
            "The simulator hides each example's pose, but known has a fact for each value, which "
            "cannot move with it. So the learnt law may be a blur of all poses. Give one fact for "
            "each row, such as its typical error bar."
        )
        return problem
    _LOG.info("The simulator hides each example's pose, so results keep the observed one.")
    symmetry = dataclasses.replace(symmetry, aligns=True)
    channel = aligned(problem.channel, symmetry)
    return dataclasses.replace(problem, symmetry=symmetry, channel=channel)


def with_pose_settled(problem: Problem) -> Problem:
    """With its channel aligned, if that draws a pose uniformly from the problem's symmetry.

    Any other hidden pose gets a warning. The simulations are taken from the budget.
    """
    about = problem.channel, problem.schema, problem.shape, problem.max_simulations
    if not (_may_hide_a_pose(*about) and (candidates := _candidates(problem))):
        return problem
    real, given = problem.observations.spread(_ROWS).all(), problem.symmetry
    prober = Prober(problem.channel, 0, real.known)
    poses = _poses(prober, real.y, problem.bounds, candidates)
    own = next((pose for pose in poses if pose.symmetry is given), None)
    aligns, calls = hosts.exchange((bool(own and own.is_uniform), prober.tally.calls))[0]
    if poses and not (own and own.symmetry.functions):
        best = max(poses, key=lambda pose: pose.gain)
        if not set(best.symmetry.names) <= set(given.names if given else ()):
            _warn_of(best)
    problem = problem if problem.folder.resumed else problem.charged(calls)
    return _with_alignment(problem, given) if given and aligns else problem
