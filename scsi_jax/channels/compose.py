"""Channels applied one after another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.core.batch import Batch, Latent, Observation, joined, pack
from scsi_jax.core.channel import (
    BackProject,
    Channel,
    Invert,
    Traits,
    as_observed,
    described,
    final_masks,
    require_channel,
    traits,
)
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape


def _last(latent: Latent) -> Latent:
    return pack(jax.tree.leaves(latent)[-1:])


def _back_projection(stages: list[Channel], masked: bool) -> BackProject | None:
    """That of the one stage that has one, if only pointwise stages follow it."""
    found = [(i, f) for i, stage in enumerate(stages) if (f := traits(stage).back_project)]
    if len(found) != 1:
        return None
    i, of_stage = found[0]
    if not all(traits(stage).pointwise for stage in stages[i + 1 :]):
        return None

    def back_project(observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        x = jax.ShapeDtypeStruct(shape, jnp.float32)
        own = jax.eval_shape(stages[i].simulate, jax.random.key(0), x).latent
        arrays = jax.tree.leaves(observation.latent)
        end = len(arrays) - masked
        latent = pack(arrays[max(end - len(jax.tree.leaves(own)), 0) : end])
        return of_stage(Observation(observation.y, latent), shape)

    return back_project


def _inverse(lead: Traits, noises: list[Traits]) -> Invert | None:
    """That of the leading stage, told how much noise the later ones add."""
    if not (of_stage := lead.invert) or any(kind.known != "unused" for kind in noises):
        return None

    def invert(observation: Observation, variance: Scalar) -> Float[Array, "*signal"]:
        again = y = observation.y
        for i, kind in enumerate(noises):
            again = kind.draw(jax.random.key(i), again).y
        return of_stage(Observation(y, _last(observation.latent)), variance + jnp.var(again - y))

    return invert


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
    stages = [stage for channel in channels for stage in traits(channel).stages or (channel,)]
    if len(stages) == 1:
        return stages[0]

    kinds = [traits(stage) for stage in stages]
    mixing = [i for i, kind in enumerate(kinds) if not kind.pointwise]
    masks = final_masks(kinds)
    lead = (masks or mixing or [0])[-1]
    embed, guess = stages[lead].embed, stages[lead].guess

    def through(key: PRNGKeyArray, x: Float[Array, "*signal"], step: Callable[..., Batch]) -> Batch:
        latents, kept, detected = [], jnp.ones((), x.dtype), None
        for i, kind in enumerate(kinds):
            batch = step(kind, jax.random.fold_in(key, i), x)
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
                latents += [batch.latents, {"inner_mask": batch.mask} if kind.masked else {}]
        if masks:
            return Batch(jnp.where(kept > 0, x, 0), kept, joined(*latents), detected=detected)
        return Batch(x, latents=joined(*latents), detected=detected)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        return through(key, x, lambda kind, key, x: kind.draw(key, x))

    def given(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Batch:
        return through(key, x, lambda kind, key, x: kind.draw_given(key, x, known))

    def embed_last(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        return embed(key, Observation(observation.y, _last(observation.latent)))

    return described(
        Traits(
            draw,
            pointwise=not mixing,
            masked=bool(masks),
            exact=all(kind.exact for kind in kinds),
            stages=tuple(stages),
            hosts=tuple(host for kind in kinds for host in kind.hosts),
            back_project=_back_projection(stages, bool(masks)),
            invert=_inverse(kinds[lead], kinds[lead + 1 :]),
            given=given,
            known=max((kind.known for kind in kinds), key=["unused", "optional", "required"].index),
        ),
        as_observed if embed is as_observed else embed_last,
        None if guess is None else lambda x, latent: guess(x, _last(latent)),
    )
