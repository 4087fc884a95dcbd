"""The baselines of ``scsi evaluate``, each run on an experiment's test set."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from ml_collections import ConfigDict

from scsi_jax.channels.registry import describe, has_user_code
from scsi_jax.config.channels import build_channel
from scsi_jax.config.schema import flatten
from scsi_jax.core.channel import Channel
from scsi_jax.experiments.baselines.inpainting import biharmonic
from scsi_jax.experiments.baselines.resampling import bicubic, filtered_back_projection
from scsi_jax.experiments.baselines.wiener import fit_wiener
from scsi_jax.experiments.comparisons import ambient, em_posterior
from scsi_jax.experiments.comparisons.guidance import (
    is_differentiable,
    prior_settings,
    restore_by_dps,
)
from scsi_jax.experiments.comparisons.trainer import Trainer
from scsi_jax.experiments.datasets import TestSet, corrupt
from scsi_jax.io.lazy import Rows
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.preparation import Start, prepare
from scsi_jax.model import Model, model_of
from scsi_jax.observations.arrays import fingerprint, to_float
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import trace_schema
from scsi_jax.report import estimates
from scsi_jax.spaces.shapes import Shape, is_image
from scsi_jax.store import storage
from scsi_jax.store.identity import digest
from scsi_jax.store.workdir import locked

T = TypeVar("T")

_LOG = logging.getLogger(__name__)
_VALUES_FOR_WIENER = 2**24  # of clean data, to which its filter is fitted. It bounds the memory.
_TRIED = 128  # examples, by whose observations two simulators are told apart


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
    trains: bool = False  # on observations of the training split


def _channel(experiment: Experiment) -> Channel:
    return experiment.model.law.setup.adapted(build_channel(experiment.config))


def _zero_filled(observations: Observations) -> np.ndarray:
    return np.nan_to_num(observations.all().y)


def _wiener(experiment: Experiment) -> dict[str, np.ndarray]:
    _, config, _, clean, test = experiment
    count = _VALUES_FOR_WIENER // math.prod(clean.shape[1:])
    x = to_float(clean[:count])
    observed = corrupt(x, _channel(experiment), config.seed)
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
    if isinstance(model.law, NetworkLaw):
        return model.law.network.flow
    observations = corrupt(clean, channel := _channel(experiment), config.seed)
    kind = "observed" if model.shape == observations.schema.shape else "guess"
    return prepare(
        observations, channel, {}, config.seed, Start(kind, model.shape, model.space.bounds)
    )


def _folder(
    experiment: Experiment, name: str, *settings: Any, channel: Channel | None = None
) -> Path:
    """Where a baseline trains. Its name changes with the data, the settings and any user code."""
    data = fingerprint(experiment.clean)[:8]
    if channel and has_user_code(channel):
        some = corrupt(experiment.clean[:_TRIED], channel, 0).stored
        data += "-" + fingerprint(some.y, *some.drawn)[:8]
    folder = experiment.folder / "baselines" / "-".join(map(str, [name, *settings, data]))
    _LOG.info("Training the baseline %s, in %s.", name, folder)
    return folder


def _trainer(experiment: Experiment) -> Trainer:
    return Trainer(experiment.folder / "baselines", experiment.config.checkpoint_minutes)


def _oracle(experiment: Experiment) -> dict[str, np.ndarray]:
    flow, config = _flow(experiment), experiment.config
    # Only a network brings its own channel. Any other is the config's, which may be overridden.
    own = [] if isinstance(experiment.model.law, NetworkLaw) else [digest(describe(flow.channel))]
    folder = _folder(experiment, "oracle", flow.recipe.train.steps, *own, channel=flow.channel)
    with locked(folder):
        trained = _trainer(experiment).oracle(folder, flow, experiment.clean, config.seed)[1]
        oracle = model_of(NetworkLaw(Network(trained.flow, trained.params)))
        storage.write(folder, oracle.law.archive())
    found = estimates(oracle, experiment.test.observations)
    return {f"oracle {name}": x for name, x in found.items() if name != "observed"}


def _dps(experiment: Experiment) -> dict[str, np.ndarray]:
    _, config, _, clean, test = experiment
    settings = prior_settings(config, _flow(experiment).recipe)
    with locked(folder := _folder(experiment, "dps", digest(settings))):
        prior = _trainer(experiment).generator(folder, clean, settings, config.seed)
    found = restore_by_dps(config, prior.flow, prior.params, clean, test)
    return {f"dps (strength {found.strength:g})": found.x}


def _rival(experiment: Experiment, name: str, train: Callable[..., T]) -> T:
    """A method that learns from the observations alone, with the model's network and steps."""
    config, settings = experiment.config, _flow(experiment).recipe.network_and_training()
    own = {k: v for k, v in flatten(config).items() if k.startswith((f"evaluate.{name}_", "chan"))}
    observations = corrupt(experiment.clean, channel := build_channel(config), config.seed)
    with locked(folder := _folder(experiment, name, digest(settings, own), channel=channel)):
        return train(_trainer(experiment), folder, config, observations, settings)


def _em(experiment: Experiment) -> dict[str, np.ndarray]:
    prior = _rival(experiment, "em", em_posterior.train_em).trained
    return {"em sample": em_posterior.restore_by_em(experiment.config, prior, experiment.test)}


def _ambient(experiment: Experiment) -> dict[str, np.ndarray]:
    model = _rival(experiment, "ambient", ambient.train_ambient)
    return {"ambient mean": ambient.restore_by_ambient(model, experiment.test.observations)}


def _has_mask(config: ConfigDict, shape: Shape) -> bool:
    if not is_image(shape):
        return False
    return trace_schema(build_channel(config), shape).masked and _keeps_shape(config, shape)


def _keeps_shape(config: ConfigDict, shape: Shape) -> bool:
    return trace_schema(build_channel(config), shape).shape == shape


def _only(name: str) -> Callable[[ConfigDict, Shape], bool]:
    return lambda config, shape: config.channel.name == name and not config.channel.simulator


def _unless_refused(require: Callable[[ConfigDict], None]) -> Callable[[ConfigDict, Shape], bool]:
    """For a baseline that says itself why it cannot run."""

    def applies(config: ConfigDict, shape: Shape) -> bool:
        require(config)
        return True

    return applies


BASELINES = {
    "wiener": Baseline(_wiener, True, _keeps_shape, "observations of the signal's shape"),
    "fbp": Baseline(_resampling("fbp"), False, _only("tomography"), "the tomography channel"),
    "bicubic": Baseline(
        _resampling("bicubic"), False, _only("downsample"), "the downsample channel"
    ),
    "biharmonic": Baseline(_biharmonic, False, _has_mask, "images with a mask"),
    "oracle": Baseline(_oracle, True),
    "dps": Baseline(
        _dps,
        True,
        lambda config, shape: is_differentiable(config),
        "a differentiable channel with known latents",
    ),
    "em": Baseline(_em, False, _unless_refused(em_posterior.require_possible), trains=True),
    "ambient": Baseline(_ambient, False, _unless_refused(ambient.require_possible), trains=True),
}
