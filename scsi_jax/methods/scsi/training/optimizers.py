"""The optimiser of a recipe, or of a user."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
import scipy.linalg  # noqa: F401 (JAX calls its LAPACK, which must be loaded to be limited)
import threadpoolctl
from jaxtyping import Array
from optax.contrib import MuonDimensionNumbers

from scsi_jax.compiling import in_full_precision, jit_precise
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.recipe import TrainRecipe
from scsi_jax.methods.scsi.training.soap import scale_by_soap
from scsi_jax.networks.custom import Signature, made_up

# Adam's usual decay of squared gradients, and shorter memories for the default, short trainings.
BETA2 = {"adam": 0.999, "muon": 0.99, "soap": 0.98}
_NARROWEST_MATRIX = 16  # Orthogonalising a thinner one would only normalise its few rows.
_PROBED_STEPS = 4


def learning_rate(train: TrainRecipe) -> optax.Schedule:
    """A linear warm-up, then a cosine decay to zero."""
    warmup = int(train.warmup * train.steps)
    start = train.learning_rate / (warmup + 1)
    return optax.warmup_cosine_decay_schedule(
        start, train.learning_rate, warmup, max(train.steps, 1)
    )


def _as_matrix(weights: Array) -> MuonDimensionNumbers | None:
    """A kernel as a map from all its leading axes to the last. Adam takes the rest."""
    if min(math.prod(weights.shape[:-1]), weights.shape[-1]) < _NARROWEST_MATRIX:
        return None
    return MuonDimensionNumbers(tuple(range(weights.ndim - 1)), weights.ndim - 1)


def make_optimizer(train: TrainRecipe) -> optax.GradientTransformation:
    """AdamW, SOAP or Muon, after clipping the gradient."""
    b1, b2 = train.beta1, train.beta2 or BETA2[train.optimizer]
    if train.optimizer == "adam":
        optimizer = optax.adamw(learning_rate(train), b1, b2, weight_decay=train.weight_decay)
    elif train.optimizer == "soap":
        optimizer = optax.chain(
            scale_by_soap(b1, b2, train.basis_steps),
            optax.add_decayed_weights(train.weight_decay),
            optax.scale_by_learning_rate(learning_rate(train)),
        )
    else:
        optimizer = optax.contrib.muon(
            learning_rate(train),
            beta=b1,
            weight_decay=train.weight_decay,
            adam_b1=b1,
            adam_b2=b2,
            muon_weight_dimension_numbers=lambda params: jax.tree.map(_as_matrix, params),
            consistent_rms=0.2,  # steps as large as Adam's, so that one learning rate serves both
        )
    # Orthogonalising repeats its products, and a TPU would round their factors to two digits.
    init, update = optax.chain(optax.clip_by_global_norm(train.clip), optimizer)
    return optax.GradientTransformationExtraArgs(init, in_full_precision(update))


def storable(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The same in full precision, with random keys as plain arrays, which a checkpoint can hold."""
    inner = optax.with_extra_args_support(optimizer)

    def is_key(leaf: Any) -> bool:
        return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)

    def plain(state: optax.OptState) -> optax.OptState:
        return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, state)

    def typed(like: Any, leaf: Array) -> Array:
        return jax.random.wrap_key_data(leaf) if is_key(like) else leaf

    def update(updates: Params, state: optax.OptState, params: Params = None, **extra: Any) -> Any:
        state = jax.tree.map(typed, jax.eval_shape(inner.init, params), state)
        updates, state = inner.update(updates, state, params, **extra)
        return updates, plain(state)

    precise = in_full_precision(update)
    return optax.GradientTransformationExtraArgs(lambda params: plain(inner.init(params)), precise)


def signature_of(optimizer: optax.GradientTransformation, shapes: Params) -> Signature:
    """By the sizes of its first steps on made-up weights. A faulty one fails here."""
    inner = optax.with_extra_args_support(optimizer)

    def probe(weights: Params) -> Array:
        def step(state: optax.OptState, i: Array) -> tuple[optax.OptState, Array]:
            gradient = jax.tree.map(lambda w: jnp.cos(10 * w + i), weights)
            updates, state = inner.update(gradient, state, weights, value=jnp.ones(()))
            return state, optax.tree.norm(updates)

        return jax.lax.scan(step, inner.init(weights), jnp.arange(_PROBED_STEPS))[1]

    try:
        sizes = jit_precise(probe, quick=True)(made_up(shapes))
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"The optimizer fails on this network's weights: {type(error).__name__}: {error}. It "
            "is given the gradient, its state, the weights and the loss, so no line search works."
        ) from error
    return Signature.of("optimizer", jax.eval_shape(inner.init, shapes), sizes)


def quiet_threads(train: TrainRecipe) -> contextlib.AbstractContextManager[Any]:
    """After SOAP's decompositions, LAPACK's idle threads would spin on the network's cores."""
    if train.optimizer == "soap" and jax.default_backend() == "cpu":
        return threadpoolctl.threadpool_limits(1, "blas")
    return contextlib.nullcontext()
