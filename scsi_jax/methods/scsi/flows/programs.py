"""A flow's compiled functions, on standardised batches. Each compiles when it is first called."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from scsi_jax import core
from scsi_jax.compiling import jit_precise
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import embed_batch
from scsi_jax.core.regression import Params
from scsi_jax.core.transport import two_calls
from scsi_jax.methods.scsi.flows.density import log_density
from scsi_jax.methods.scsi.flows.flow import Flow


class Programs:
    def __init__(self, flow: Flow, jit: Callable[..., Any] | None = None):
        jit = jit or functools.partial(jit_precise, quick=flow.is_brief)
        self._flow, self._transport = flow, flow.recipe.transport.build()
        self.sample, self.mean = jit(self._sample), jit(self._mean)
        self.two_calls, self.simulate = jit(self._two_calls), jit(flow.simulate)
        self.log_density = jit(functools.partial(log_density, flow))

    def _sample(self, key: PRNGKeyArray, params: Params, batch: Batch) -> Array:
        flow = self._flow
        model = self._transport, flow.field, params, flow.standard_channel
        return core.restore(key, *model, flow.lift(batch))

    def _two_calls(
        self, key: PRNGKeyArray, params: Params, batch: Batch, stride: float
    ) -> tuple[Array, ...]:
        embed_key = jax.random.split(key, 3)[0]  # as in `core.restore`
        x1 = embed_batch(embed_key, self._flow.standard_channel, batch)
        return two_calls(functools.partial(self._flow.field, params, batch=batch), x1, stride)

    def _mean(self, key: PRNGKeyArray, params: Params, batch: Batch) -> Array:
        flow, lifted = self._flow, self._flow.lift(batch)

        def once(key: PRNGKeyArray) -> Array:
            field = functools.partial(flow.field, params, batch=lifted)
            x1 = embed_batch(key, flow.standard_channel, lifted)
            return core.posterior_mean(self._transport, field, x1)

        keys = jax.random.split(key, flow.recipe.transport.mean_draws if flow.has_noisy_mean else 1)
        return jax.lax.map(once, keys).mean(axis=0)
