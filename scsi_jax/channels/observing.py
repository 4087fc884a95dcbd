"""Making observations with any channel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, Shaped

from scsi_jax.arrays import as_real
from scsi_jax.channels.identification.seeding import require_fresh_noise_on
from scsi_jax.channels.simulators.known import as_rows, require_known
from scsi_jax.channels.simulators.rows import exceeds_float32, simulate_rows
from scsi_jax.channels.simulators.user_code import SelectionError
from scsi_jax.core import channel as core
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel, as_examples, require_channel
from scsi_jax.errors import InputError, is_traced, require_real


def _by_rows(key: PRNGKeyArray, channel: Channel, x: Any, known: Any) -> Observation:
    if is_traced(key, x, known):
        raise InputError(
            "A NumPy simulator that takes known, or that leaves examples undetected, cannot run "
            "inside jax.jit. Call observe outside it."
        )
    examples, given = as_examples(x), as_real(x, "x")
    is_double = given.dtype == np.float64 and getattr(x, "dtype", None) != np.uint8
    x = given if is_double else examples
    rows = simulate_rows(channel, x, np.asarray(jax.random.bits(key, (4,), np.uint32)), known)
    if not rows.detected.any() and len(x):
        raise InputError(
            f"The simulator returned None, or not detected, for each of {len(x)} examples. "
            "Check that it returns y, and that x is in the units that it expects."
        )
    return Batch(rows.y, rows.mask, rows.latents).observation()


def _in_jax(key: PRNGKeyArray, channel: Channel, x: Any, known: Any) -> Observation:
    def draw(key: PRNGKeyArray, x: Any, known: Any) -> Observation:
        batch = channel.runner.draw_given(key, x, known)
        if batch.detected is not None:
            batch = batch._replace(y=jnp.where(batch.detected, batch.y, jnp.nan))
        return batch.observation()

    x = as_examples(x)
    known = known if is_traced(known) else as_rows(known, len(x))
    for values in jax.tree.leaves(known):
        require_real(values, "known")
    with jax.default_matmul_precision("highest"):
        return jax.vmap(draw)(jax.random.split(key, len(x)), x, known)


def observe(
    key: PRNGKeyArray, channel: Channel, x: Shaped[ArrayLike, "batch *signal"], *, known: Any = None
) -> Observation:
    """Pass a batch through a channel, with independent randomness for each example.

    Args:
        key: A JAX random key.
        channel: The corruption.
        x: Examples along the first axis. ``uint8`` is read as value / 255.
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
        return core.observe(key, channel, x)
    except SelectionError:  # Only calling it shows that a simulator selects.
        return _by_rows(key, channel, x, known)
