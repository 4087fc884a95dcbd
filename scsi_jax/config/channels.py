"""The channel that a config describes: a blur, a corruption, noise, limits and missing values."""

import importlib
import inspect
import logging
import multiprocessing
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from scsi_jax import channels, io
from scsi_jax.channels import point_spread
from scsi_jax.channels.registry import FACTORIES, describe
from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.config.categories import parse_categories
from scsi_jax.config.schema import CHANNEL_ARGUMENTS, read_options
from scsi_jax.errors import (
    InputError,
    require_between,
    require_choice,
    require_integer,
    require_non_negative,
    require_positive,
)
from scsi_jax.io.columns.column import find
from scsi_jax.io.options import listing, words
from scsi_jax.io.pixel_facts import flagged_share, std_of, without_flagged
from scsi_jax.observations.k_space import noise_level
from scsi_jax.spaces.axes import is_volume
from scsi_jax.spaces.sizes import for_fitting

_LOG = logging.getLogger(__name__)


def read_quietly(path: str, **options: Any) -> io.Table:
    """`io.read` without its warnings, which `fit` or the model gives when it takes the table."""
    with warnings.catch_warnings(action="ignore"):
        return io.read(path, **options)


def _camera(given: dict[str, Any], data: ConfigDict) -> dict[str, Any]:
    """The arguments of a camera. Those that were not given are measured in the observations."""
    if given.keys() >= {"gain", "read_std", "offset"}:
        return given
    if not data.observations:
        raise InputError(
            "A camera is measured in your frames. Give them as --config.data.observations=FILE, or "
            "set channel.gain, channel.read_std and channel.offset."
        )
    frames = without_flagged(_observed(data))
    axes = data.axes if is_volume(data.axes.upper()) else None
    found = channels.estimate_camera_noise(frames if axes else for_fitting(frames, True), axes=axes)
    arguments = describe(found)[0]["arguments"] | given
    _LOG.info("From the frames: %s.", channels.camera_noise(**arguments))
    return arguments


def _observed(data: ConfigDict) -> io.Table:
    """The observations, for what their file says beside its values. There may be none."""
    return (
        read_quietly(data.observations, **read_options(data))
        if data.observations
        else io.Table(np.empty(0), "")
    )


def _corruption(config: ConfigDict, data: ConfigDict, categories: Any) -> list[channels.Channel]:
    given = {key: config[key] for key in CHANNEL_ARGUMENTS if config[key] is not None}
    if config.name == "psf":
        raise InputError("A point-spread function has a key of its own. Set channel.psf=FILE.")
    if config.name:
        require_choice(sorted(n for n in FACTORIES if n[0] != "_"), **{"channel.name": config.name})
    wanted = inspect.signature(FACTORIES[config.name]).parameters if config.name else {}
    for key in given:
        if key not in wanted:
            raise InputError(
                f"channel.{key} is set, but channel.name is {config.name!r}, which does not use "
                f"it. Set channel.{key}=None, or change channel.name. The level of added "
                "Gaussian noise is channel.noise."
            )
    if config.name == "camera_noise" and not given and std_of(_observed(data)) is not None:
        _LOG.info("The noise is that of the file's own variance plane.")
        return [channels.error_bars()]
    given = _camera(given, data) if config.name == "camera_noise" else given
    if config.name == "confusion" and not given and data.observations:  # They are workers' labels.
        labels = read_quietly(data.observations, **read_options(data) | {"labels": "yes"})
        labels = labels.without(
            [name for role in ("covariates", "weights") for name in words(data[role])]
        )
        return [channels.estimate_confusion(labels, categories or "auto")]
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"The channel {config.name} needs channel.{key}. Set it.")
    try:
        return [FACTORIES[config.name](**given)] if config.name else []
    except InputError as error:
        raise InputError(f"In the config's channel: {error}") from error


def _columns(table: io.Table, key: str, names: Any) -> io.Table:
    """Those of a file of pairs that this key names."""
    try:
        return io.as_table(table, columns=names)
    except InputError as error:
        raise InputError(f"In the columns that channel.{key} names: {error}") from error


def _pairs(config: ConfigDict, observed: Sequence[str]) -> list[io.Table]:
    """The simulated ``x`` and ``y``, from two files or from the columns of one."""
    if not config.pairs:
        if not (config.pairs_x and config.pairs_y):
            raise InputError(
                "channel.pairs_x and channel.pairs_y name two files. Set both, or name one file in "
                "channel.pairs and its columns in these."
            )
        return [io.as_table(path) for path in (config.pairs_x, config.pairs_y)]
    table = io.as_table(config.pairs)
    if not config.pairs_x:
        raise InputError(
            f"Name the simulator's inputs in channel.pairs_x. {config.pairs} has the columns "
            f"{listing((column.name for column in table.fields), 20)}."
        )
    x = _columns(table, "pairs_x", config.pairs_x)
    others = [name for name in table.columns or () if name not in (x.columns or ())]
    outputs = words(config.pairs_y) or [name for name in observed if find(name, others)]
    if not outputs:
        raise InputError(
            f"No other column of {config.pairs} has the name of an observed one. Name the "
            "simulator's outputs in channel.pairs_y."
        )
    return [x, _columns(table, "pairs_y", outputs)]


def _from_pairs(config: ConfigDict, data: ConfigDict) -> channels.Channel:
    """Columns that the observations also have are put in their order and their units."""
    weights = config.pairs_weights or None
    if weights and config.pairs:
        weights = _columns(io.as_table(config.pairs), "pairs_weights", weights)
    if not data.observations:
        x, y = _pairs(config, ())
        return channels.from_pairs(x, y, weights)
    observed = read_quietly(data.observations, **read_options(data))
    facts = [name for role in ("covariates", "weights") for name in words(data[role])]
    names = [name for name in observed.columns or () if name not in facts]
    tables = _pairs(config, names)
    for i, table in enumerate(tables):
        shared = [name for name in names if find(name, table.columns or ())]
        if len(shared) == table.shape[1]:
            tables[i] = table.matched(shared, observed[shared].units)
    return channels.from_pairs(tables[0], tables[1], weights)


def _executor(config: ConfigDict) -> Any:
    """It stops once the channel that holds it is dropped."""
    name = config.executor
    if name == "processes":  # A fork of a process that runs JAX can hang.
        return ProcessPoolExecutor(config.workers, multiprocessing.get_context("spawn"))
    if "://" not in name:
        raise InputError(
            f"channel.executor is {name!r}. Give processes, or the address of a Dask scheduler, as "
            "in tcp://HOST:8786. Without it, a slow simulator runs on threads."
        )
    try:
        return importlib.import_module("distributed").Client(name, set_as_default=False)
    except ImportError:
        raise InputError('A Dask cluster needs Dask: pip install "dask[distributed]".') from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"channel.executor is {name}, where no Dask scheduler answers ({error}). Start it with "
            "`dask scheduler`, and give the address that it prints."
        ) from error


def _simulator(config: ConfigDict) -> channels.Channel:
    if config.workers is not None:
        require_integer(1, **{"channel.workers": config.workers})
    function = load_simulator(config.simulator)
    executor = _executor(config) if config.executor else None
    return channels.from_numpy(
        function, batched=config.batched, workers=config.workers, executor=executor
    )


def build_channel(config: ConfigDict, noiseless: bool = False) -> channels.Channel:
    """The channel of ``config.channel``.

    Args:
        config: The whole config.
        noiseless: Keep the noise's stages, at level zero, so that a key draws the same latent.
    """
    data, categories, config = config.data, parse_categories(config.categories), config.channel
    require_non_negative(**{"channel.noise": config.noise, "channel.poisson": config.poisson})
    require_positive(**{"channel.noise_unit": config.noise_unit})
    require_between(0, 1, "[)", **{"channel.missing": config.missing})
    unit, silent = np.squeeze(config.noise_unit), channels.gaussian_noise(0.0)

    stages = [point_spread.from_text(config.psf, _observed(data).voxel_sizes)] if config.psf else []
    stages += _corruption(config, data, categories)
    if config.simulator:
        stages.append(_simulator(config))
    elif config.executor:
        raise InputError("channel.executor runs channel.simulator, which is not set. Set both.")
    if config.pairs or config.pairs_x or config.pairs_y or config.pairs_weights:
        stages.append(_from_pairs(config, data))
    if config.noise:
        noise = channels.gaussian_noise((config.noise * unit).tolist())
        stages.append(silent if noiseless else noise)
    elif config.name == "fourier_mask" and data.observations and not config.simulator:
        std = noise_level(read_quietly(data.observations, **read_options(data)))
        _LOG.info("From the k-space: noise of %.3g in each part.", std)
        stages.append(channels.gaussian_noise(std))
    if config.poisson:
        noise = channels.additive_poisson_noise(config.poisson, unit.tolist())
        stages.append(silent if noiseless else noise)
    if config.low or config.high:
        sides = (np.squeeze(side).tolist() if side else None for side in (config.low, config.high))
        stages.append(channels.limits(*sides))
    is_camera = config.name == "camera_noise" and stages[-1].structure.counts
    if missing := config.missing or (is_camera and flagged_share(_observed(data))):
        stages.append(channels.random_mask(missing))
    if not stages:
        raise InputError(
            "The config has no channel. Name your simulator with "
            "--config.channel.simulator=file.py:function, or set channel.name or channel.noise."
        )
    return channels.chain(*stages)
