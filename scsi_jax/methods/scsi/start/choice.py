"""Where a transport starts: at ``y``, at its embedding by a Gaussian start, or at noise."""

import logging
import math

from scsi_jax.channels.identification import sensitivity
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.registry import has_user_code
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.factoring import MOST_VALUES
from scsi_jax.methods.scsi.preparation import sample_of, space_of
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.scsi.unrolling import can_unroll
from scsi_jax.spaces.shapes import is_image

_LOG = logging.getLogger(__name__)
_FEWEST_VALUES, MOST_PIXELS = 8, 256
_OF_FACTORS = [f"network.{name}" for name in ("width", "depth", "precision", "remat", "knots")]
_FEWEST_ROWS, _MANY_ROWS, _LOW_RANK = 100, 1000, 64
# With fewer rows for each value, sampling noise hides the weak factors, and any rank seems low.
_ROWS_PER_VALUE = 8


def choose_start(problem: Problem, probing: bool) -> str:
    """A `Flow.start`. Runs of formats 1 and 2 chose it without ``probing`` the channel."""
    if can_unroll(problem.channel, problem.overrides):
        return "guess"
    if isinstance(problem.warm_start, WarmStart):
        start = problem.warm_start.flow.start
        return "guess" if problem.signal_shape and start == "observed" else start
    recipe, channel = Recipe().override(problem.overrides), problem.channel
    can_lift = recipe.transport.is_plain
    # A transport from y cannot reverse the order of points, so it would lose a sign again that
    # clean examples or a warm start had settled.
    is_helped = problem.clean is not None or getattr(problem.warm_start, "is_posterior", False)
    is_asked = problem.signal_shape or (can_lift and is_helped)
    is_free = can_lift and recipe.schedule.turnover  # with no pool, it is the paper's algorithm
    if not probing or channel.structure.back_project or not (is_asked or is_free):
        return "guess" if is_asked else "observed"
    if problem.shape != problem.schema.shape:
        return "noise" if problem.bounds or problem.max_simulations else "guess"

    sample = sample_of(problem.observations, 0, "observation")
    network = problem.overrides.get("network.name")
    table = network == "mlp" if network else space_of(problem.schema, sample).is_table
    prober, table = Prober(channel, known=sample.known), table and not is_image(problem.shape)
    found = sensitivity.measure(prober, sample.y, problem.bounds, table)
    if not found.like_signal:
        _LOG.info("y is unlike x, so training is lifted.")
        return "noise"
    if found.discrete:
        _LOG.info("y is discrete, so training is lifted.")
    return "guess" if is_asked or found.discrete else "observed"


def _asks_for_another(problem: Problem) -> bool:
    """Whether something was given that a factor network does not follow."""
    recipe, given = Recipe().override(problem.overrides), problem.overrides
    is_built = any(key.startswith("network.") and key not in _OF_FACTORS for key in given)
    is_moved = recipe.train.crop or recipe.train.flip or recipe.train.shift
    is_pooled = recipe.transport.is_plain and recipe.schedule.turnover
    is_helped = problem.clean is not None or problem.warm_start is not None
    return bool(is_built or is_moved or is_helped or not is_pooled)


def most_factors(problem: Problem, usual: str) -> float:
    """Up to how many factors a Gaussian start is better than the ``usual`` one. It may be 0.

    A convolution shares its weights along the grid, so it wins where the signal has no low rank, or
    where the examples are few. It needs a ``y`` that is like ``x``, and makes little of error bars.
    """
    schema, size = problem.schema, math.prod(problem.shape)
    if usual == "factors" or problem.overrides.get("network.name") == "factors":
        return math.inf
    if can_unroll(problem.channel, problem.overrides):
        return 0
    is_in_range = size >= _FEWEST_VALUES and max(size, math.prod(schema.shape)) <= MOST_VALUES
    is_other = (
        problem.is_cut or problem.channel.structure.back_project or _asks_for_another(problem)
    )
    if is_other or not is_in_range or len(problem.observations) < _FEWEST_ROWS:
        return 0
    space = problem.space
    if problem.shape == schema.shape:
        space = space_of(schema, sample_of(problem.observations, 0, "observation"))
    is_picture = is_image(problem.shape)
    if is_picture and (size > MOST_PIXELS or not has_user_code(problem.channel)):
        return 0
    if (space.is_table and not is_picture) or usual != "observed" or schema.known:
        return math.inf
    enough = max(_MANY_ROWS, _ROWS_PER_VALUE * size)
    is_convolved = problem.network or len(problem.observations) < enough
    return 0 if is_convolved else min(size / 2, _LOW_RANK)
