"""The choice between the paper's transport from ``y`` and one that is lifted from noise."""

import logging

from scsi_jax.channels.identification import sensitivity
from scsi_jax.channels.prober import Prober
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.preparation import sample_of, space_of
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.spaces.shapes import is_image

_LOG = logging.getLogger(__name__)


def choose_start(problem: Problem, probing: bool) -> str:
    """A `Flow.start`. Runs of formats 1 and 2 chose it without ``probing`` the channel."""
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
