"""Data augmentation: what happens to an example between the pool and the simulator."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from scsi_jax.channels.simulators.host import call_on_host
from scsi_jax.compiling import precise_on_accelerators
from scsi_jax.core.algorithm import Augment
from scsi_jax.core.channel import Channel
from scsi_jax.core.pool import select
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
from scsi_jax.methods.scsi.training.sharding import AXIS
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bands import Bands
from scsi_jax.spaces.symmetry import Symmetry, shifted
from scsi_jax.spaces.units import Units, in_jax_types

Signals = Float[Array, "batch *signal"]
_VALUES_FOR_GAPS = 2**18  # of error bars, which the compiled step holds as a constant


def _through_functions(key: PRNGKeyArray, symmetry: Symmetry, units: Units, x: Signals) -> Signals:
    def on_host(seeds: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        rng, rows = np.random.default_rng(seeds[0]), units.unstandardise(rows.astype(float))
        return [units.standardise(symmetry.through_functions(rng, rows))]

    def one(seed: Array, example: Array) -> Array:
        like = jax.ShapeDtypeStruct(example.shape, example.dtype)
        return call_on_host(on_host, [like], seed, example)[0]

    return jax.vmap(one)(jax.random.bits(key, (len(x), 2), np.uint32), x)


def randomly_moved(key: PRNGKeyArray, symmetry: Symmetry, units: Units, x: Signals) -> Signals:
    """Standardised examples, each moved in the user's units by a random element of the group."""
    if count := symmetry.draws(x.shape[1:]):
        # A permutation keeps a common level, which float32 could not hold beside the detail.
        changes_signs = symmetry.table is not None and (symmetry.table.sign < 0).any()
        level = 0 if symmetry.rotates_coordinates or changes_signs else np.mean(units.shift)
        near = Units(np.asarray(units.shift - level), units.scale).single()
        moved = symmetry.moved(jax.random.uniform(key, (len(x), count)), near.unstandardise(x))
        x = near.standardise(moved, x.dtype)
    if symmetry.calls_python:
        x = _through_functions(jax.random.fold_in(key, 1), symmetry, units, x)
    return x


def augmentation(
    flow: Flow, clean: np.ndarray | None = None, step: Int[Array, ""] | int = 0
) -> Augment:
    """Swap some examples for any ``clean`` ones, move them at random, and keep them in bounds."""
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
            x = Symmetry(("flip",), axes).moved(jax.random.uniform(key, (len(x), 1)), x)
        if train.shift:
            sides = (len(x), axes), 0, 2 * train.shift + 1
            steps = train.shift - jax.random.randint(jax.random.fold_in(key, 1), *sides)
            x = shifted(x, steps, mirror=True)
        if flow.symmetry:
            x = randomly_moved(jax.random.fold_in(key, 2), flow.symmetry, flow.units, x)
        return flow.as_target(x)

    return augment


def with_spectrum(augment: Augment, spectrum: Spectrum, pool: Signals, progress: Scalar) -> Augment:
    """First filter the examples, by as much as their pool is off the measured spectrum.

    In a TPU's usual precision, the transform's rounding would add grain to the faintest bands.
    """
    powers = precise_on_accelerators(Bands(pool.shape[1:]).power)(pool)
    present, held = jax.lax.pmean(powers.mean(axis=0), AXIS), precise_on_accelerators(spectrum.held)
    return lambda key, x: augment(key, held(jax.random.fold_in(key, 3), x, present, progress))


def with_exchanged_facts(flow: Flow, observations: Observations) -> Channel:
    """The channel for training, which gives each example facts of a random row if the flow asks.

    Under its own gaps an example would only teach the network what that had filled them with.
    """
    channel, count = flow.standard_channel, max(64, _VALUES_FOR_GAPS // math.prod(flow.shape))
    if not flow.exchanges_facts:
        return channel
    is_whole = flow.exchanges_facts != "at gaps"
    bars = in_jax_types(observations.spread(count * (4 if is_whole else 1)).all().known)
    if not (is_whole or any(np.isinf(part).any() for part in jax.tree.leaves(bars))):
        return channel

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Any:
        key, row_key = jax.random.split(key)

        def exchanged(own: Array, others: np.ndarray) -> Array:
            other = jax.random.choice(row_key, others)
            return jnp.where(is_whole | jnp.isinf(own) | jnp.isinf(other), other, own)

        return channel.simulate(key, x, jax.tree.map(exchanged, known, bars))  # type: ignore[call-arg]

    return dataclasses.replace(channel, simulate=simulate)  # type: ignore[arg-type]
