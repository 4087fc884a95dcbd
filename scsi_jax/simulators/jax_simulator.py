"""A user's JAX function as a channel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Traits, described
from scsi_jax.errors import InputError
from scsi_jax.simulators.user_code import (
    as_batch,
    as_real,
    blame,
    name_of,
    require_simulator,
    unpack,
)


def from_jax(fn: Callable[[PRNGKeyArray, Array], Any], *, batched: bool = False) -> Channel:
    """The channel of a function that JAX can trace. It is compiled into the training step.

    Its matrix products and convolutions run in full precision, unless it asks for another. An
    accelerator's default, TF32 or bfloat16, keeps only two or three digits.

    Args:
        fn: ``fn(key, x)`` returns ``y`` or ``(y, latent)``. The latent is a number, an array, or
            a tuple or dict of them. All are converted to the floating type of ``x``.
        batched: ``fn`` takes and returns arrays with a leading batch axis. It is traced on a batch
            of one and vectorised, so that each example has its own key.
    """
    require_simulator(fn, "key")

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        try:
            with jax.default_matmul_precision("highest"):
                output = fn(key, x[None] if batched else x)
        except Exception as error:
            raise blame(fn, error) from error
        values, names = unpack(fn, output)
        arrays = [as_real(fn, value, jnp.asarray).astype(x.dtype) for value in values]
        if batched and any(array.shape[:1] != (1,) for array in arrays):
            raise InputError(
                f"{name_of(fn)} returned shapes {[array.shape for array in arrays]} for a batch "
                "of 1. With batched=True, y and each latent need the batch as their first axis."
            )
        return as_batch([array[0] for array in arrays] if batched else arrays, names)

    return described(Traits(draw, source=fn))
