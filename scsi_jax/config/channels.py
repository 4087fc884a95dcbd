"""The channel that a config describes: a corruption, then noise, limits and missing values."""

import dataclasses
import inspect
import warnings

import numpy as np
from ml_collections import ConfigDict

from scsi_jax import channels, io
from scsi_jax.channels.registry import FACTORIES
from scsi_jax.config.schema import CHANNEL_ARGUMENTS
from scsi_jax.errors import (
    InputError,
    require_between,
    require_choice,
    require_non_negative,
    require_positive,
)
from scsi_jax.simulators.loading import load_simulator


def _corruption(config: ConfigDict) -> list[channels.Channel]:
    given = {key: config[key] for key in CHANNEL_ARGUMENTS if config[key] is not None}
    if config.name:
        require_choice(sorted(FACTORIES), **{"channel.name": config.name})
    wanted = inspect.signature(FACTORIES[config.name]).parameters if config.name else {}
    for key in given:
        if key not in wanted:
            raise InputError(
                f"channel.{key} is set, but channel.name is {config.name!r}, which does not use "
                f"it. Set channel.{key}=None, or change channel.name. The level of added "
                "Gaussian noise is channel.noise."
            )
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in given:
            raise InputError(f"The channel {config.name} needs channel.{key}. Set it.")
    try:
        return [FACTORIES[config.name](**given)] if config.name else []
    except InputError as error:
        raise InputError(f"In the config's channel: {error}") from error


def _from_pairs(config: ConfigDict, data: ConfigDict) -> channels.Channel:
    """Columns that the observations also have are put in their order and their units."""
    if not (config.pairs_x and config.pairs_y):
        raise InputError("channel.pairs_x and channel.pairs_y name two files. Set both.")
    tables = [io.as_table(path) for path in (config.pairs_x, config.pairs_y)]
    if data.observations:
        options = {field.name: data[field.name] for field in dataclasses.fields(io.ReadOptions)}
        with warnings.catch_warnings(action="ignore"):  # fit gives them
            observed = io.read(data.observations, **options)
        for i, table in enumerate(tables):
            shared = [name for name in observed.columns or () if name in (table.columns or ())]
            if len(shared) == table.shape[1]:
                tables[i] = table.matched(shared, observed[shared].units)
    return channels.from_pairs(*tables)


def build_channel(config: ConfigDict, noiseless: bool = False) -> channels.Channel:
    """The channel of ``config.channel``.

    Args:
        config: The whole config.
        noiseless: Keep the noise's stages, at level zero, so that a key draws the same latent.
    """
    data, config = config.data, config.channel
    require_non_negative(**{"channel.noise": config.noise, "channel.poisson": config.poisson})
    require_positive(**{"channel.noise_unit": config.noise_unit})
    require_between(0, 1, "[)", **{"channel.missing": config.missing})
    unit, silent = np.squeeze(config.noise_unit), channels.gaussian_noise(0.0)

    stages = _corruption(config)
    if config.simulator:
        simulator = load_simulator(config.simulator)
        stages.append(
            channels.from_numpy(simulator, batched=config.batched, workers=config.workers)
        )
    if config.pairs_x or config.pairs_y:
        stages.append(_from_pairs(config, data))
    if config.noise:
        noise = channels.gaussian_noise((config.noise * unit).tolist())
        stages.append(silent if noiseless else noise)
    if config.poisson:
        noise = channels.additive_poisson_noise(config.poisson, unit.tolist())
        stages.append(silent if noiseless else noise)
    if config.low or config.high:
        sides = (np.squeeze(side).tolist() if side else None for side in (config.low, config.high))
        stages.append(channels.limits(*sides))
    if config.missing:
        stages.append(channels.random_mask(config.missing))
    if not stages:
        raise InputError(
            "The config has no channel. Name your simulator with "
            "--config.channel.simulator=file.py:function, or set channel.name or channel.noise."
        )
    return channels.chain(*stages)
