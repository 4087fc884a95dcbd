"""The baselines of ``scsi evaluate``, each run on an experiment's test set."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax.baselines import dps
from scsi_jax.baselines.inpainting import biharmonic
from scsi_jax.baselines.resampling import bicubic, filtered_back_projection
from scsi_jax.baselines.wiener import fit_wiener
from scsi_jax.compiling import convolution_options
from scsi_jax.config.channels import build_channel
from scsi_jax.core.batch import Batch
from scsi_jax.core.regression import Params
from scsi_jax.errors import require_integer, require_non_negative
from scsi_jax.evaluation.metrics import mse
from scsi_jax.flows.flow import Flow, measure_flow
from scsi_jax.flows.preparation import Start, prepare
from scsi_jax.flows.recipe import TransportRecipe
from scsi_jax.io.lazy import Rows
from scsi_jax.models import storage
from scsi_jax.models.model import Model
from scsi_jax.models.network import Network
from scsi_jax.models.report import estimates
from scsi_jax.models.restorer import Restorer, model_of
from scsi_jax.observations.arrays import fingerprint, row_blocks, to_float
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.schema import trace_schema
from scsi_jax.observations.units import standardised
from scsi_jax.runs.datasets import TestSet, corrupt, make_test_set
from scsi_jax.shapes import Shape, is_image
from scsi_jax.training.checkpoints import train_in
from scsi_jax.training.job import supervised_job
from scsi_jax.training.workdir import locked

_LOG = logging.getLogger(__name__)
_VALUES_FOR_WIENER = 2**24
_VALUES_PER_DPS_BATCH = 2**16
_DIFFERENTIABLE = (
    "",
    "random_mask",
    "block_mask",
    "gaussian_blur",
    "motion_blur",
    "random_projection",
)


class Experiment(NamedTuple):
    """What a baseline may use. Those that train keep their checkpoints under ``folder``."""

    folder: Path
    config: ConfigDict
    model: Model
    clean: Rows
    test: TestSet


class Baseline(NamedTuple):
    run: Callable[[Experiment], dict[str, np.ndarray]]
    saw_clean_data: bool
    applies: Callable[[ConfigDict, Shape], bool] = lambda config, shape: True
    needs: str = ""


def _zero_filled(observations: Observations) -> np.ndarray:
    return np.nan_to_num(observations.all().y)


def _wiener(experiment: Experiment) -> dict[str, np.ndarray]:
    _, config, _, clean, test = experiment
    count = _VALUES_FOR_WIENER // math.prod(clean.shape[1:])
    x = to_float(clean[:count])
    observed = corrupt(x, build_channel(config), config.seed)
    return {"wiener": fit_wiener(x, _zero_filled(observed))(_zero_filled(test.observations))}


def _biharmonic(experiment: Experiment) -> dict[str, np.ndarray]:
    observations = experiment.test.observations
    return {"biharmonic": biharmonic(_zero_filled(observations), observations.stored.mask)}


def _resampling(name: str) -> Callable[[Experiment], dict[str, np.ndarray]]:
    invert = {"fbp": filtered_back_projection, "bicubic": bicubic}[name]

    def run(experiment: Experiment) -> dict[str, np.ndarray]:
        truth, observations, _ = experiment.test
        latent = next(iter(observations.stored.latents.values()), None)
        return {name: invert(_zero_filled(observations), latent, truth.shape[1:])}

    return run


def _flow(experiment: Experiment) -> Flow:
    """The model's own or, if it is no network, that which a network's training would have had."""
    _, config, model, clean, _ = experiment
    if isinstance(model, Restorer):
        return model._network.flow
    observations = corrupt(clean, channel := build_channel(config), config.seed)
    kind = "observed" if model.shape == observations.schema.shape else "guess"
    return prepare(observations, channel, {}, config.seed, Start(kind, model.shape, model._bounds))


def _train_on_clean(experiment: Experiment, name: str, flow: Flow) -> Restorer:
    data = fingerprint(experiment.clean)[:8]
    folder = experiment.folder / "baselines" / f"{name}-{flow.recipe.train.steps}-{data}"
    _LOG.info("Training the %s on clean data, in %s.", name, folder)
    examples, config = read_examples(experiment.clean, "The clean examples"), experiment.config

    def write(path: Path, params: Params) -> None:
        storage.write(path, model_of(Network(flow, params))._archive())

    with locked(folder):
        job = supervised_job(flow, examples, config.seed)
        return model_of(Network(flow, train_in(folder, job, write, config.checkpoint_minutes)))


def _oracle(experiment: Experiment) -> dict[str, np.ndarray]:
    oracle = _train_on_clean(experiment, "oracle", _flow(experiment))
    found = estimates(oracle, experiment.test.observations)
    return {f"oracle {name}": x for name, x in found.items() if name != "observed"}


def _train_prior(experiment: Experiment) -> Restorer:
    recipe = dataclasses.replace(_flow(experiment).recipe, transport=TransportRecipe())
    width = experiment.config.evaluate.dps_width
    recipe = recipe.override({"network.width": width, "train.endpoint_share": 0.0})
    channel, sample = dps.prior_channel(), to_float(experiment.clean[:1024])
    schema = trace_schema(channel, sample.shape[1:])
    flow = measure_flow(jax.random.key(0), recipe, channel, schema, Batch(sample))
    return _train_on_clean(experiment, f"prior-{recipe.network.width}", flow)


def _dps(experiment: Experiment) -> dict[str, np.ndarray]:
    _, config, _, clean, test = experiment
    steps, strengths = config.evaluate.dps_steps, config.evaluate.dps_strengths
    prior = _train_prior(experiment)._network
    units = prior.flow.units
    noiseless = standardised(build_channel(config, noiseless=True), units)
    size = max(8, _VALUES_PER_DPS_BATCH // math.prod(clean.shape[1:]))

    @functools.partial(jax.jit, compiler_options=convolution_options())
    def guided(params: Params, keys: PRNGKeyArray, y: Array, strength: float) -> Array:
        def operator(x: Array) -> Array:  # an observation's own key draws its latent again
            return jax.vmap(noiseless)(keys, x).y

        drift = functools.partial(prior.flow.apply, params, batch=Batch(None))
        return dps.sample(jax.random.fold_in(keys[0], 2**31), drift, operator, y, strength, steps)

    def restore(examples: TestSet, strength: float) -> np.ndarray:
        y, found = units.standardise(_zero_filled(examples.observations)), []
        for rows in row_blocks(y.shape, size):
            full = np.resize(rows, size)
            found.append(guided(prior.params, examples.keys[full], y[full], strength)[: len(rows)])
        return units.unstandardise(np.concatenate(found))

    search = make_test_set(config, clean[:size], build_channel(config))
    errors = [mse(restore(search, float(s)), search.truth) for s in strengths]
    best = float(strengths[np.argmin(np.nan_to_num(errors, nan=np.inf))])
    _LOG.info(
        "DPS: the MSE on training examples is %s.",
        ", ".join(f"{e:.3g} at strength {s:g}" for s, e in zip(strengths, errors, strict=True)),
    )
    if len(strengths) > 1 and best in (min(strengths), max(strengths)):
        _LOG.warning(
            "DPS's best strength is at the end of its search, so a better one may lie beyond. "
            "Widen --config.evaluate.dps_strengths."
        )
    return {f"dps (strength {best:g})": restore(test, best)}


def _has_mask(config: ConfigDict, shape: Shape) -> bool:
    if not is_image(shape):
        return False
    return trace_schema(build_channel(config), shape).masked and _keeps_shape(config, shape)


def _keeps_shape(config: ConfigDict, shape: Shape) -> bool:
    return trace_schema(build_channel(config), shape).shape == shape


def _only(name: str) -> Callable[[ConfigDict, Shape], bool]:
    return lambda config, shape: config.channel.name == name and not config.channel.simulator


def _is_differentiable(config: ConfigDict, shape: Shape) -> bool:
    require_integer(1, **{"evaluate.dps_steps": config.evaluate.dps_steps})
    require_non_negative(**{"evaluate.dps_strengths": config.evaluate.dps_strengths})
    return config.channel.name in _DIFFERENTIABLE and not config.channel.simulator


BASELINES = {
    "wiener": Baseline(_wiener, True, _keeps_shape, "observations of the signal's shape"),
    "fbp": Baseline(_resampling("fbp"), False, _only("tomography"), "the tomography channel"),
    "bicubic": Baseline(
        _resampling("bicubic"), False, _only("downsample"), "the downsample channel"
    ),
    "biharmonic": Baseline(_biharmonic, False, _has_mask, "images with a mask"),
    "oracle": Baseline(_oracle, True),
    "dps": Baseline(_dps, True, _is_differentiable, "a differentiable channel with known latents"),
}
