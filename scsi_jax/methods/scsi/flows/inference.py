"""What a trained flow gives: pure functions of a key, its weights and a standardised batch."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax import core
from scsi_jax.core import transport
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import embed_batch
from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.flows.flow import Flow

Signals = Float[Array, "batch *signal"]
_DENSITY_STEPS = 16  # of a fifth-order solver, whose error is then far below the network's


def sample(flow: Flow, key: PRNGKeyArray, params: Params, batch: Batch) -> Signals:
    """The end of the transport, by the recipe's solver."""
    model = flow.recipe.transport.build(), flow.field, params, flow.standard_channel
    return core.restore(key, *model, flow.lift(batch))


def two_calls(
    flow: Flow, key: PRNGKeyArray, params: Params, batch: Batch, stride: float
) -> tuple[Signals, ...]:
    """The terms of a `Shortcut`, from the start that `sample` would take."""
    x1 = embed_batch(jax.random.split(key, 3)[0], flow.standard_channel, batch)
    return transport.two_calls(functools.partial(flow.field, params, batch=batch), x1, stride)


def mean(flow: Flow, key: PRNGKeyArray, params: Params, batch: Batch) -> Signals:
    """The posterior mean, averaged over a few starts if it depends on their noise."""
    settings, lifted = flow.recipe.transport, flow.lift(batch)

    def once(key: PRNGKeyArray) -> Signals:
        field = functools.partial(flow.field, params, batch=lifted)
        return core.posterior_mean(settings.build(), field, flow.for_mean(key, lifted))

    keys = jax.random.split(key, settings.mean_draws if flow.has_noisy_mean else 1)
    return jax.lax.map(once, keys).mean(axis=0)


def log_density(
    flow: Flow, key: PRNGKeyArray, params: Params, batch: Batch
) -> Float[Array, " batch"]:
    """The instantaneous change of variables, for a generator's law at the examples ``batch.y``.

        log p(x_0) = log N(x_1; 0, I) + ∫₀¹ ∇·b(t, x_t) dt,    dx_t = b(t, x_t) dt

    The divergence is exact, so the examples must be small, and ``key`` is not used.
    """

    def of_row(row: Batch) -> Scalar:
        conditions = jax.tree.map(lambda values: values[None], row)

        def change(t: Any, state: tuple[Array, Scalar], _: Any) -> tuple[Array, Scalar]:
            def drift(x: Float[Array, " flat"]) -> Float[Array, " flat"]:
                return flow.apply(
                    params, x.reshape(1, *flow.shape), jnp.full(1, t), conditions
                ).ravel()

            b, tangent = jax.linearize(drift, state[0])
            return b, jnp.trace(jax.vmap(tangent)(jnp.eye(len(b))))

        start = row.y.ravel(), jnp.zeros(())
        x1, integral = diffrax.diffeqsolve(
            *(diffrax.ODETerm(change), diffrax.Tsit5(), 0.0, 1.0, 1 / _DENSITY_STEPS, start),
            max_steps=_DENSITY_STEPS,
            throw=False,
        ).ys
        return jax.scipy.stats.norm.logpdf(x1[0]).sum() + integral[0]

    return jax.vmap(of_row)(batch)
