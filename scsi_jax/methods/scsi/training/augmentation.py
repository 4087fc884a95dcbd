"""Data augmentation: what happens to an example between the pool and the simulator."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax.core.algorithm import Augment
from scsi_jax.core.channel import Channel
from scsi_jax.core.pool import select
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.units import in_jax_types

Signals = Float[Array, "batch *signal"]
_VALUES_FOR_GAPS = 2**18  # of error bars, which the compiled step holds as a constant


def random_shift(key: PRNGKeyArray, x: Signals, axes: int, most: int) -> Signals:
    """Move each example by up to ``most`` along its first ``axes``, and mirror its border."""
    others = x.ndim - 1 - axes
    padded = jnp.pad(x, [(0, 0), *[(most, most)] * axes, *[(0, 0)] * others], "symmetric")
    corners = jax.random.randint(key, (len(x), axes), 0, 2 * most + 1)

    def window(example: Array, corner: Array) -> Array:
        return jax.lax.dynamic_slice(example, (*corner, *[0] * others), x.shape[1:])

    return jax.vmap(window)(padded, corners)


def augmentation(
    flow: Flow, clean: np.ndarray | None = None, step: Int[Array, ""] | int = 0
) -> Augment:
    """Swap some examples for any ``clean`` ones, flip and shift them, and keep them in bounds."""
    train, plan, axes = flow.recipe.train, flow.recipe.schedule, len(flow.grid)

    def augment(key: PRNGKeyArray, x: Signals) -> Signals:
        if clean is not None:
            swap_key, choice_key, key = jax.random.split(key, 3)
            fading = 1 - step / (plan.clean_fade * max(train.steps, 1))
            swap = jax.random.bernoulli(swap_key, jnp.maximum(fading, plan.clean_share), (len(x),))
            x = select(
                swap, jax.random.choice(choice_key, flow.units.standardise(clean), (len(x),)), x
            )
        if train.flip:
            x = select(jax.random.bernoulli(key, shape=(len(x),)), jnp.flip(x, axes), x)
        if train.shift:
            x = random_shift(jax.random.fold_in(key, 1), x, axes, train.shift)
        return flow.bounded(x)

    return augment


def with_exchanged_gaps(flow: Flow, observations: Observations) -> Channel:
    """The channel, which gives each example the gaps of a random row in place of its own.

    Under its own gaps an example would only teach the network what that had filled them with.
    """
    channel, count = flow.standard_channel, max(64, _VALUES_FOR_GAPS // math.prod(flow.shape))
    if not flow.schema.bars_mark_gaps:
        return channel
    bars = in_jax_types(observations.spread(count).all().known)
    if not any(np.isinf(part).any() for part in jax.tree.leaves(bars)):
        return channel

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Any:
        key, row_key = jax.random.split(key)

        def exchanged(own: Array, others: np.ndarray) -> Array:
            other = jax.random.choice(row_key, others)
            return jnp.where(jnp.isinf(own) | jnp.isinf(other), other, own)

        return channel.simulate(key, x, jax.tree.map(exchanged, known, bars))  # type: ignore[call-arg]

    return dataclasses.replace(channel, simulate=simulate)  # type: ignore[arg-type]
