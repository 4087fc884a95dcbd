"""A user's JAX function as a channel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.inpainting import declared
from scsi_jax.channels.simulators.known import ask_for_known
from scsi_jax.channels.simulators.user_code import (
    as_batch,
    as_real,
    blame,
    cannot_select,
    require_flags,
    require_rows,
    unpack,
    use_of_known,
    without_y,
)
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Adapter, Channel, Runner
from scsi_jax.core.structure import Structure


def from_jax(
    fn: Callable[..., Any], *, batched: bool = False, structure: Structure | None = None
) -> Channel:
    """The channel of a function that JAX can trace. It is compiled into the training step.

    Its matrix products and convolutions run in full precision, unless it asks for another. An
    accelerator's default, TF32 or bfloat16, keeps only two or three digits.

    Args:
        fn: ``fn(key, x)`` returns ``y`` or ``(y, latent)``. The latent is a number, an array, or
            a tuple or dict of them. All are converted to the floating type of ``x``.
            ``fn(key, x, known)`` also gets one row of ``known``. To record only some examples,
            return `Detected`.
        batched: ``fn`` takes and returns arrays with a leading batch axis. It is traced on a batch
            of one and vectorised, so that each example has its own key.
        structure: What you know about the instrument. See `Structure`.
    """
    return declared(_runner(fn, fn, batched), structure)


def _runner(fn: Callable[..., Any], source: Callable[..., Any], batched: bool) -> Runner:
    """``fn`` is the user's function ``source``, or an adapter of it."""
    use = use_of_known(source, "key")

    def given(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Batch:
        if known is None and use == "required":
            ask_for_known(fn)
        arguments = (x,) if known is None else (x, known)
        if batched:
            arguments = jax.tree.map(lambda array: array[None], arguments)
        try:
            with jax.default_matmul_precision("highest"):
                output = fn(key, *arguments)
        except Exception as error:
            raise blame(fn, error) from error
        values, names, detected = unpack(fn, output)
        if not values:
            raise without_y(fn)
        arrays = [as_real(fn, value, jnp.asarray).astype(x.dtype) for value in values]
        if batched:
            require_rows(fn, arrays, 1)
        require_flags(fn, detected, 1)
        batch = as_batch([array[0] for array in arrays] if batched else arrays, names)
        if detected is None:
            return batch
        return batch._replace(detected=jnp.asarray(detected, bool).reshape(()))

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        batch = given(key, x, None)
        if batch.detected is not None:
            raise cannot_select(fn)
        return batch

    def rewrap(adapter: Adapter) -> Runner:
        return _runner(adapter(fn), source, batched)

    return Runner(draw, given, use, source=source, rewrap=rewrap, is_batched=batched)
