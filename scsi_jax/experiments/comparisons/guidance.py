"""A config's channel as a differentiable map, and DPS with a search for its strength."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax.config.channels import build_channel
from scsi_jax.core.batch import Batch
from scsi_jax.core.regression import Params
from scsi_jax.diagnostics.metrics import mse
from scsi_jax.errors import require_integer, require_non_negative
from scsi_jax.experiments.baselines import dps
from scsi_jax.experiments.comparisons.blocks import Blockwise, in_float32
from scsi_jax.experiments.datasets import TestSet, make_test_set
from scsi_jax.io.lazy import Rows
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.units import Units, standardised

_LOG = logging.getLogger(__name__)
_MOST_SEARCHED = 256  # examples on which each strength is tried, if a block holds so many
_DIFFERENTIABLE = (
    "",
    "random_mask",
    "block_mask",
    "gaussian_blur",
    "motion_blur",
    "random_projection",
)


class Guided(NamedTuple):
    """DPS's samples, the strength that it took, and the time of sampling without the search."""

    x: np.ndarray
    strength: float
    seconds: float


def is_differentiable(config: ConfigDict) -> bool:
    """Whether DPS can run on the config's channel. It also refuses bad settings of DPS."""
    require_integer(1, **{"evaluate.dps_steps": config.evaluate.dps_steps})
    require_non_negative(**{"evaluate.dps_strengths": config.evaluate.dps_strengths})
    return config.channel.name in _DIFFERENTIABLE and not config.channel.simulator


def operator_of(config: ConfigDict, units: Units) -> Callable[[Array, Array], Array]:
    """``E[y | x]`` in those units, as ``operator(keys, x)``. A key draws its latent again."""
    noiseless, channel = standardised(build_channel(config, noiseless=True), units), config.channel
    offset = np.float32(channel.poisson * np.squeeze(channel.noise_unit) / units.scale)

    def operator(keys: Array, x: Array) -> Array:
        found = jax.vmap(noiseless)(jax.random.wrap_key_data(keys), x)
        return found.y + offset * (1 if found.mask is None else found.mask)

    return operator


def rows_of(observations: Observations, keys: PRNGKeyArray, units: Units) -> tuple[Any, Any]:
    """The keys that `operator_of` takes, and the observations that it should give."""
    y = units.standardise(np.nan_to_num(observations.all().y))
    return np.asarray(jax.random.key_data(keys)), y


def prior_settings(config: ConfigDict, restorer: Recipe) -> dict[str, Any]:
    """Those of DPS's prior: the restorer's network and training, perhaps at another width."""
    width = config.evaluate.dps_width or restorer.network.width
    return restorer.network_and_training() | {"network.width": width}


def _search(error: Callable[[float], float], strengths: list[float]) -> float:
    """The best of the given strengths, and of the two half way from that to its neighbours."""
    errors = {s: error(s) for s in strengths}

    def best() -> float:
        return min(errors, key=lambda s: np.nan_to_num(errors[s], nan=np.inf))

    at = strengths.index(first := best())
    if len(strengths) > 1 and at in (0, len(strengths) - 1):
        _LOG.warning(
            "DPS's best strength is at the end of its search, so a better one may lie beyond. "
            "Widen --config.evaluate.dps_strengths."
        )
    for neighbour in strengths[max(at - 1, 0) : at + 2]:
        if (between := float(f"{math.sqrt(first * neighbour):.2g}")) not in errors:
            errors[between] = error(between)
    found = ", ".join(f"{e:.3g} at strength {s:g}" for s, e in sorted(errors.items()))
    _LOG.info("DPS: the MSE on training examples is %s.", found)
    return best()


def restore_by_dps(
    config: ConfigDict, prior: Flow, params: Params, clean: Rows, test: TestSet
) -> Guided:
    """At the strength that does best on the last few of the ``clean`` training examples."""
    prior, units, operator = in_float32(prior), prior.units, operator_of(config, prior.units)

    def guided(key: PRNGKeyArray, shared: tuple[Params, Array], keys: Array, y: Array) -> Array:
        drift = functools.partial(prior.apply, shared[0], batch=Batch(None))
        own = functools.partial(operator, keys)
        return dps.sample(key, drift, own, y, shared[1], config.evaluate.dps_steps)

    sampler = Blockwise(guided, prior.shape)

    def restore(examples: TestSet, strength: float) -> np.ndarray:
        rows = rows_of(examples.observations, examples.keys, units)
        return units.unstandardise(sampler((config.seed,), (params, np.float32(strength)), *rows))

    last = np.arange(len(clean))[-min(sampler.size, _MOST_SEARCHED) :]
    trial = make_test_set(config, clean[last], build_channel(config))
    strengths = sorted(map(float, config.evaluate.dps_strengths))
    best = _search(lambda s: mse(restore(trial, s), trial.truth), strengths)
    searching = sampler.seconds
    return Guided(restore(test, best), best, sampler.seconds - searching)
