"""From observations and a channel to a trained model."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from scsi_jax.core.channel import Channel, require_channel
from scsi_jax.errors import InputError
from scsi_jax.loading import trained
from scsi_jax.shapes import Shape
from scsi_jax.trained import Trained
from scsi_jax.training import storage
from scsi_jax.training.job import Job, self_consistent_job
from scsi_jax.training.loop import train
from scsi_jax.training.observations import (
    Observations,
    as_examples,
    example_shape,
    layout_of,
    read_examples,
)
from scsi_jax.training.preparation import prepare, settings
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.warm_start import WarmStart

_MOST_CLEAN_VALUES = 2**24


def read_shape(signal_shape: Any) -> Shape | None:
    if signal_shape is None:
        return None
    shape = tuple(np.ravel(np.array(signal_shape, object)))
    if not 1 <= len(shape) <= 3 or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise InputError(
            f"signal_shape is {signal_shape!r}. Give the shape of one clean example, as one to "
            "three whole numbers above zero, such as (2,) or (28, 28, 1)."
        )
    return tuple(map(int, shape))


def read_observations(
    y: ArrayLike, latents: Any, channel: Channel, signal_shape: Shape | None = None
) -> Observations:
    require_channel(channel)
    y = as_examples(y, "The observations")
    return Observations(y, latents, layout_of(channel, example_shape(y), signal_shape))


def read_warm_start(source: Any) -> WarmStart | None:
    if source is None:
        return None
    if isinstance(source, Trained):
        return WarmStart(source._drift, source._params)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"warm_start is a {type(source).__name__}. Give a model or its folder.")
    return WarmStart(*storage.load(source, weights_only=True))


def _read_clean(clean: Any, shape: Shape) -> np.ndarray:
    examples = read_examples(clean, "The clean examples")
    if examples.layout.shape != shape:
        raise InputError(
            f"The clean examples have shape {examples.layout.shape}, but signals have {shape}. "
            "Give examples of that shape along the first axis."
        )
    if len(examples) > (most := _MOST_CLEAN_VALUES // math.prod(shape)):
        raise InputError(
            f"{len(examples):,} clean examples are too many to keep on the device. Give up to "
            f"{most:,}, or train on them alone with fit_posterior."
        )
    return examples.take(np.arange(len(examples)))[0]


def _lifts(overrides: Mapping[str, Any], clean: bool, warm_start: WarmStart | None) -> bool:
    """Whether to lift a training that has no ``signal_shape``.

    A transport from ``y`` cannot reverse the order of points, so it would lose a sign again that
    clean examples had settled.
    """
    if warm_start:
        return warm_start.drift.kind == "posterior"
    transport = Recipe().override(overrides).transport
    return clean and (transport.dynamics, transport.interpolant) == ("ode", "linear")


def plan(
    observations: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    seed: int,
    *,
    signal_shape: Shape | None = None,
    clean: Any = None,
    warm_start: WarmStart | None = None,
) -> Job:
    """The self-consistent training of these observations. Bad input fails here."""
    if clean is not None:
        clean = _read_clean(clean, signal_shape or observations.layout.shape)
    if signal_shape is None and _lifts(overrides, clean is not None, warm_start):
        signal_shape = observations.layout.shape
    overrides = warm_start.settings(overrides) if warm_start else overrides
    drift = prepare(observations, channel, overrides, seed, signal_shape)
    clean_examples = 0 if clean is None else len(clean)
    if warm_start:
        warm_start.require_fit(drift)
        clean_examples = max(clean_examples, warm_start.drift.clean_examples)
    drift = dataclasses.replace(drift, clean_examples=clean_examples)
    return self_consistent_job(drift, observations, seed, clean, warm_start and warm_start.params)


def fit(
    y: ArrayLike,
    channel: Channel,
    latents: Any = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    signal_shape: Sequence[int] | None = None,
    clean: ArrayLike | None = None,
    warm_start: Trained | str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Any:
    """Learn to restore observations, from them and their channel alone.

    The network and the budget follow from the shape and the number of the observations.

    Args:
        y: Observations along the first axis, channels last. ``uint8`` is read as value / 255.
            With a mask channel, NaN means "not seen". A memory-mapped array stays on disk.
        channel: The corruption that made them.
        latents: What is known about each corruption, if the channel has latents.
        steps: The number of training steps, in place of the default.
        seed: The same seed gives the same model.
        signal_shape: The shape of one clean example, which may differ from an observation's.
            Training is then lifted, and each seed of ``restore`` gives a posterior draw.
        clean: A few clean examples to mix into training. They settle what the channel destroys,
            such as a sign. Training is then lifted too, and the model records their number.
        warm_start: A model, or its folder, whose network and weights training starts from.
        overrides: Other settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.

    Returns:
        A `Model`, which is a `Posterior` if training was lifted.
    """
    overrides, shape = settings(overrides, steps), read_shape(signal_shape)
    observations = read_observations(y, latents, channel, shape)
    warm = read_warm_start(warm_start)
    job = plan(
        observations, channel, overrides, seed, signal_shape=shape, clean=clean, warm_start=warm
    )
    return trained(job.drift, train(job, progress=progress).ema)
