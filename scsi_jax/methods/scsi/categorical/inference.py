"""What a flow of categories gives: pure functions of a key, weights and a standardised batch."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core import discrete
from scsi_jax.core.batch import Batch
from scsi_jax.core.discrete import Conditionals, Signals
from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow, log_evidence

_FOLDS = 5  # A fifth of the values is left out at a time, as it often is in training.


def _hidden(flow: CategoricalFlow, batch: Batch) -> Signals:
    return jnp.full((len(batch.y), *flow.shape), jnp.nan, jnp.float32)


def _at_the_end(flow: CategoricalFlow, params: Params, lifted: Batch) -> Conditionals:
    return flow.field(params, _hidden(flow, lifted), jnp.ones(len(lifted.y)), lifted)


def marginals(
    flow: CategoricalFlow, key: PRNGKeyArray, params: Params, batch: Batch
) -> Conditionals:
    """The posterior of each value: the field at ``t = 1``, where all are hidden."""
    return _at_the_end(flow, params, flow.lift(batch))


def _of_the_law(flow: CategoricalFlow, params: Params, batch: Batch) -> discrete.Field:
    return functools.partial(flow.field, params, batch=flow.blank(len(batch.y), batch.covariates))


def generate(flow: CategoricalFlow, key: PRNGKeyArray, params: Params, batch: Batch) -> Signals:
    """A new example for each row of ``batch``, of which only the covariates are read."""
    transport = discrete.Unmasking(flow.recipe.transport.generator_steps)
    return discrete.unmask(key, transport, _of_the_law(flow, params, batch), _hidden(flow, batch))


def log_density(
    flow: CategoricalFlow, key: PRNGKeyArray, params: Params, batch: Batch, x: Signals
) -> Float[Array, " batch"]:
    """That of the law at ``x``, under the covariates of ``batch``."""
    return discrete.log_density(_of_the_law(flow, params, batch), x)


def pseudo_likelihood(
    flow: CategoricalFlow, key: PRNGKeyArray, params: Params, batch: Batch
) -> Float[Array, " batch"]:
    """``Σ_i log p(y_i | the other values' y)``, up to a constant. It needs no clean data.

    The network predicts a value of which it is told nothing, and its evidence leads on to ``y``.
    """
    (count, k), n = flow.evidence.log_shares.shape, len(batch.y)
    folds = jax.random.permutation(key, jnp.arange(count) % _FOLDS)
    own = flow.lift(batch).guess

    def of_fold(fold: Array) -> Float[Array, " batch"]:
        told = jnp.repeat(folds != fold, batch.y[0].size // count)
        laws = _at_the_end(flow, params, jax.vmap(flow.telling, (0, None))(batch, told))
        laws = jax.tree.map(lambda a: a.reshape(n, count, k), laws)
        guesses, evidence = jax.nn.log_softmax(laws.logits), own.evidence
        if own.real is not None:
            evidence += log_evidence(laws.means, laws.stds**2, own.real) * (laws.stds > 0)
        return jnp.sum(jax.nn.logsumexp(guesses + evidence, axis=-1), axis=1, where=folds == fold)

    return jax.lax.map(of_fold, jnp.arange(_FOLDS)).sum(axis=0)
