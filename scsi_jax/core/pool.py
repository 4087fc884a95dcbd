"""A ring buffer of recently restored examples.

A pool is any pytree whose leaves have examples along the first axis. It keeps no cursor: the
step count gives the position, so a pool can be split over any number of devices.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from scsi_jax.core.interpolants import per_example

Examples = TypeVar("Examples")


def count(examples: Examples) -> int:
    return len(jax.tree.leaves(examples)[0])


def select(condition: Bool[Array, " batch"], a: Examples, b: Examples) -> Examples:
    """Each example from ``a`` where the condition holds, and from ``b`` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(per_example(condition, a), a, b), a, b)


def is_finite(examples: Examples) -> Bool[Array, " batch"]:
    flags = [jnp.isfinite(a).reshape(len(a), -1).all(axis=1) for a in jax.tree.leaves(examples)]
    return jnp.stack(flags).all(axis=0)


def push(
    pool: Examples,
    fresh: Examples,
    step: Int[Array, ""],
    sound: Bool[Array, " batch"] | None = None,
) -> Examples:
    """Overwrite the oldest entries, given one push a step.

    Only ``sound`` examples enter, which by default are those whose every value is finite.
    """
    size, n = count(pool), count(fresh)
    slots = (step % size * n + jnp.arange(n)) % size
    slots = jnp.where(is_finite(fresh) if sound is None else sound, slots, size)
    return jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), pool, fresh)


def sample(key: PRNGKeyArray, pool: Examples, n: int) -> Examples:
    """Draw ``n`` entries, one from each of ``n`` equal stretches, so that all ages take part."""
    size = count(pool)
    offset_key, turn_key = jax.random.split(key)
    slots = ((jnp.arange(n) + jax.random.uniform(offset_key, (n,))) * (size / n)).astype(int)
    slots = (slots + jax.random.randint(turn_key, (), 0, size)) % size
    return jax.tree.map(lambda entries: entries[slots], pool)
