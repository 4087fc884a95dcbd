"""The density of a generator's law, by the change of variables along its flow.

log p(x_0) = log N(x_1; 0, I) + ∫₀¹ ∇·b(t, x_t) dt,    dx_t = b(t, x_t) dt
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from scsi_jax.core.batch import Batch
from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.flows.flow import Flow

_STEPS = 16


def log_density(flow: Flow, params: Params, batch: Batch) -> Float[Array, " batch"]:
    """At the standardised examples ``batch.y``. The divergence is exact, so they must be small."""

    def of_row(row: Batch) -> Scalar:
        told = jax.tree.map(lambda values: values[None], row)

        def change(t: Any, state: tuple[Array, Scalar], _: Any) -> tuple[Array, Scalar]:
            def drift(x: Float[Array, " flat"]) -> Float[Array, " flat"]:
                return flow.apply(params, x.reshape(1, *flow.shape), jnp.full(1, t), told).ravel()

            b, tangent = jax.linearize(drift, state[0])
            return b, jnp.trace(jax.vmap(tangent)(jnp.eye(len(b))))

        start = row.y.ravel(), jnp.zeros(())
        x1, integral = diffrax.diffeqsolve(
            *(diffrax.ODETerm(change), diffrax.Tsit5(), 0.0, 1.0, 1 / _STEPS, start),
            max_steps=_STEPS,
            throw=False,
        ).ys
        return jax.scipy.stats.norm.logpdf(x1[0]).sum() + integral[0]

    return jax.vmap(of_row)(batch)
