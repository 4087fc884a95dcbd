"""Making observations with any channel."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Shaped

from scsi_jax.arrays import as_real, dense
from scsi_jax.channels.complex_observing import holds_complex, observe_complex
from scsi_jax.channels.fourier import reads_k_space
from scsi_jax.channels.identification.seeding import require_fresh_noise_on
from scsi_jax.channels.simulators.known import as_rows, require_known
from scsi_jax.channels.simulators.rows import exceeds_float32, simulate_rows
from scsi_jax.channels.simulators.user_code import SelectionError
from scsi_jax.channels.simulators.validation import raise_if_failed
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel, draw_batch, require_channel
from scsi_jax.errors import ComplexError, InputError, is_traced, require_real


def as_examples(x: Shaped[ArrayLike, "batch *signal"]) -> Float[Array, "batch *signal"]:
    if np.ma.isMaskedArray(x) and np.asarray(x).dtype == np.uint8:
        x = x / 255  # NaN needs floats, which nothing would know for pixels.
    x = dense(x) if isinstance(x, jax.Array) or is_traced(x) else as_real(x, "x")
    x = jnp.asarray(np.asarray(x, float) if getattr(x, "dtype", None) == np.longdouble else x)
    require_real(x, "x")
    if x.ndim < 2:
        raise InputError(
            f"x has shape {x.shape}, but observe takes a batch with examples along the first "
            "axis. Use x[None] for one example, or x[:, None] for examples of one value each."
        )
    return x / 255 if x.dtype == jnp.uint8 else x.astype(jnp.result_type(x, jnp.float32))


def as_host_examples(x: Shaped[ArrayLike, "batch *signal"]) -> Float[Any, "batch *signal"]:
    """As `as_examples`, but float64 stays so."""
    examples, given = as_examples(x), as_real(x, "x")
    is_double = given.dtype == np.float64 and getattr(x, "dtype", None) != np.uint8
    return given if is_double else examples


def _on_host(key: PRNGKeyArray, channel: Channel, x: Any) -> Observation:
    """Compiled as in training. What a host simulator raised is raised, unless this is traced."""
    x, first = as_examples(x), channel.stages[0].runner
    is_seen = len(x) and not isinstance(x, jax.core.Tracer)
    if first.hosts and first.source and is_seen and np.isfinite(example := np.asarray(x)[0]).all():
        first.hosts[0].prepare(example)
    observation = draw_batch(key, channel.runner.draw, x).observation()
    if not is_traced(observation):
        jax.block_until_ready(observation)
        raise_if_failed(channel)
    return observation


def _by_rows(key: PRNGKeyArray, channel: Channel, x: Any, known: Any) -> Observation:
    if is_traced(key, x, known):
        raise InputError(
            "A NumPy simulator that takes known, or that leaves examples undetected, cannot run "
            "inside jax.jit. Call observe outside it."
        )
    x = as_host_examples(x)
    rows = simulate_rows(channel, x, np.asarray(jax.random.bits(key, (4,), np.uint32)), known)
    if not rows.detected.any() and len(x):
        raise InputError(
            f"The simulator returned None, or not detected, for each of {len(x)} examples. "
            "Check that it returns y, and that x is in the units that it expects."
        )
    return Batch(rows.y, rows.mask, rows.latents).observation()


def _in_jax(key: PRNGKeyArray, channel: Channel, x: Any, known: Any) -> Observation:
    x = as_examples(x)
    known = known if is_traced(known) else as_rows(known, len(x))
    for values in jax.tree.leaves(known):
        require_real(values, "known")
    batch = draw_batch(key, channel.runner.draw_given, x, known)
    if batch.detected is not None:
        is_detected = jnp.expand_dims(batch.detected, range(1, batch.y.ndim))
        batch = batch._replace(y=jnp.where(is_detected, batch.y, jnp.nan))
    return batch.observation()


def observe(
    key: PRNGKeyArray, channel: Channel, x: Shaped[ArrayLike, "batch *signal"], *, known: Any = None
) -> Observation:
    """Pass a batch through a channel, with independent randomness for each example.

    Args:
        key: A JAX random key.
        channel: The corruption.
        x: Examples along the first axis. ``uint8`` is read as value / 255. They may be
            complex, and so may ``known`` and what the simulator returns.
        known: Facts that the simulator is given: an array, or a dict of arrays, with a row for
            each example.

    Returns:
        The pair ``(y, latents)``. ``y`` is NaN for an example that was not detected. Inside
        `jax.jit`, a NumPy simulator that fails gives NaN. Values that float32 would lose, such as
        Julian dates, come back as NumPy's float64.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> images = np.ones((4, 8, 8, 3))
        >>> y, masks = scsi.observe(jax.random.key(0), scsi.channels.random_mask(0.5), images)
        >>> y.shape, masks.shape
        ((4, 8, 8, 3), (4, 8, 8, 1))
    """
    require_channel(channel)
    require_known(channel, known)
    if not (reads_k_space(channel) or holds_complex(x, known)):
        with contextlib.suppress(ComplexError):  # Only calling it shows what a simulator returns.
            return _observed(key, channel, x, known)
    return observe_complex(functools.partial(_observed, key), channel, x, known)


def _observed(key: PRNGKeyArray, channel: Channel, x: Any, known: Any) -> Observation:
    is_eager = not is_traced(key, x, known, jnp.zeros(()))
    if is_eager and isinstance(x, np.ndarray | jax.Array):
        require_fresh_noise_on(channel, x, known)
    if is_eager and exceeds_float32(as_real(x, "x")):
        return _by_rows(key, channel, x, known)
    if not channel.runner.hosts:
        return _in_jax(key, channel, x, known)
    if known is not None:
        return _by_rows(key, channel, x, known)
    try:
        return _on_host(key, channel, x)
    except SelectionError:  # Only calling it shows that a simulator selects.
        return _by_rows(key, channel, x, known)
