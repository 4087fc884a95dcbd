"""Channels applied one after another."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.core.batch import Batch, Latent, Observation, joined, pack
from scsi_jax.core.channel import (
    Channel,
    Runner,
    as_observed,
    final_masks,
    from_runner,
    require_channel,
)
from scsi_jax.core.structure import BackProject, Invert, LinearGaussian, Structure
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape


def _last(latent: Latent) -> Latent:
    return pack(jax.tree.leaves(latent)[-1:])


def _back_projection(stages: list[Channel], masked: bool) -> BackProject | None:
    """That of the one stage that has one, if only pointwise stages follow it."""
    found = [(i, f) for i, stage in enumerate(stages) if (f := stage.structure.back_project)]
    if len(found) != 1:
        return None
    i, of_stage = found[0]
    if not all(stage.structure.pointwise for stage in stages[i + 1 :]):
        return None

    def back_project(observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        x = jax.ShapeDtypeStruct(shape, jnp.float32)
        own = jax.eval_shape(stages[i].simulate, jax.random.key(0), x).latent
        arrays = jax.tree.leaves(observation.latent)
        end = len(arrays) - masked
        latent = pack(arrays[max(end - len(jax.tree.leaves(own)), 0) : end])
        return of_stage(Observation(observation.y, latent), shape)

    return back_project


def _inverse(lead: Channel, noises: list[Runner]) -> Invert | None:
    """That of the leading stage, told how much noise the later ones add."""
    if not (of_stage := lead.structure.invert) or any(
        runner.known != "unused" for runner in noises
    ):
        return None

    def invert(observation: Observation, variance: Scalar) -> Float[Array, "*signal"]:
        again = y = observation.y
        for i, runner in enumerate(noises):
            again = runner.draw(jax.random.key(i), again).y
        return of_stage(Observation(y, _last(observation.latent)), variance + jnp.var(again - y))

    return invert


def _then(first: Structure, second: Structure) -> LinearGaussian | None:
    """The likelihood of two stages in a row, if it is still linear with one source of noise."""
    a, b = first.linear, second.linear
    if a is None or b is None or (first.limits and not second.exact):
        return None
    is_noisy = [bool(np.any(s.linear.std)) or s.error_bars for s in (first, second) if s.linear]
    if b.is_identity and not is_noisy[1]:
        return a
    if (b.std_from, b.mask_from) != (None, None):  # An earlier latent would shift the indices.
        return None
    if is_noisy[0]:
        extras = (x for n in (a, b) for x in (n.correlation, n.degrees_of_freedom, n.std_from))
        is_white = all(x is None for x in extras) and not (first.error_bars or second.error_bars)
        is_summed = is_white and b.is_identity
        return dataclasses.replace(a, std=np.hypot(a.std, b.std)) if is_summed else None
    if b.is_identity:
        return dataclasses.replace(b, matrix=a.matrix, offset=a.offset, mask_from=a.mask_from)
    if a.is_identity and not first.masked:
        return b
    return None if np.any(a.offset) else dataclasses.replace(b, matrix=None)


def _pair(first: Structure, second: Structure) -> Structure:
    """The plain facts that hold for two stages in a row."""
    kernels = [s.kernel for s in (first, second) if not s.pointwise]
    if len(kernels) == 2:  # A camera's correlated noise has the kernel [1].
        kernels = [kernel for kernel in kernels if kernel is None or np.size(kernel) > 1]
    is_zero_filled = first.operator and first.marker
    return Structure(
        pointwise=first.pointwise and second.pointwise,
        masked=second.masked or (first.masked and second.pointwise),
        marker=first.marker if is_zero_filled and second.pointwise and not second.masked else None,
        gap=max(first.gap, second.gap),
        exact=first.exact and second.exact,
        like_signal=(first.like_signal and second.like_signal) or None,
        discrete=second.discrete or (first.discrete if second.exact else None),
        linear=_then(first, second),
        error_bars=first.error_bars or second.error_bars,
        limits=second.limits or (first.limits if second.exact else None),
        kernel=kernels[0] if len(kernels) == 1 else None,
        response=first.response if second.exact else None,
        counts=first.counts or second.counts,
        block=math.lcm(first.block, second.block),
        signal_shape=first.signal_shape,
        operator=first.operator if second.pointwise and second.linear else None,
        confusion=first.confusion if second.exact else None,
    )


def _composed(stages: list[Channel], lead: int) -> Structure:
    """The structure of a chain that embeds as its stage ``lead`` does."""
    whole = functools.reduce(_pair, (stage.structure for stage in stages))
    severities = [f for stage in stages if (f := stage.structure.severity)]
    return dataclasses.replace(
        whole,
        back_project=_back_projection(stages, whole.masked),
        invert=_inverse(stages[lead], [stage.runner for stage in stages[lead + 1 :]]),
        severity=severities[0] if len(severities) == 1 else None,
    )


def chain(*channels: Channel) -> Channel:
    """Apply channels from left to right, each with its own randomness.

    The latent lists the stages' latents in order: ``None`` if there is none, an array if there
    is one, and otherwise a tuple. Masks that only noise or other masks follow are multiplied into
    one, which comes last.

    The chain embeds and guesses as that mask does or, without one, as its last stage other than
    noise does. Earlier stages no longer describe what is observed. A stage that changes the
    shape keeps its back-projection if only noise and masks follow it.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> twice = scsi.channels.chain(*[scsi.channels.random_mask(0.5)] * 2)
        >>> _, masks = scsi.observe(jax.random.key(0), twice, np.ones((10_000, 10)))
        >>> round(float(masks.mean()), 2)
        0.25
    """
    if not channels:
        raise InputError("chain() got no channels. Give it one or more.")
    for channel in channels:
        require_channel(channel)
    stages = [stage for channel in channels for stage in channel.stages]
    if len(stages) == 1:
        return stages[0]

    runners = [stage.runner for stage in stages]
    mixing = [i for i, stage in enumerate(stages) if not stage.structure.pointwise]
    masks = final_masks(stages)
    lead = (masks or mixing or [0])[-1]
    embed, guess = stages[lead].embed, stages[lead].guess

    def through(key: PRNGKeyArray, x: Float[Array, "*signal"], step: Callable[..., Batch]) -> Batch:
        latents, kept, detected = [], jnp.ones((), x.dtype), None
        for i, runner in enumerate(runners):
            batch = step(runner, jax.random.fold_in(key, i), x)
            x = batch.y
            if batch.detected is not None:
                detected = batch.detected if detected is None else detected & batch.detected
            if i == lead and len(batch.drawn) > 1 and (embed is not as_observed or guess):
                raise InputError(
                    "In a chain, a channel with its own embed or guess may have only one array "
                    "as its latent. Stack its latents, or write the whole chain as one Channel."
                )
            if i in masks:
                kept = kept * batch.mask
            else:
                latents += [
                    batch.latents,
                    {"inner_mask": batch.mask} if batch.mask is not None else {},
                ]
        if masks:
            return Batch(jnp.where(kept > 0, x, 0), kept, joined(*latents), detected=detected)
        return Batch(x, latents=joined(*latents), detected=detected)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        return through(key, x, lambda runner, key, x: runner.draw(key, x))

    def given(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Batch:
        return through(key, x, lambda runner, key, x: runner.draw_given(key, x, known))

    def embed_last(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        return embed(key, Observation(observation.y, _last(observation.latent)))

    uses = (runner.known for runner in runners)
    return from_runner(
        Runner(
            draw,
            given,
            max(uses, key=["unused", "optional", "required"].index),
            hosts=tuple(host for runner in runners for host in runner.hosts),
            stages=tuple(stages),
        ),
        _composed(stages, lead),
        as_observed if embed is as_observed else embed_last,
        None if guess is None else lambda x, latent: guess(x, _last(latent)),
    )
