"""`observe` where the examples, their known facts or the observations are complex."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsi_jax.arrays import as_numeric, is_mapping
from scsi_jax.channels.fourier import named_facts, reads_k_space
from scsi_jax.channels.simulators.complex_values import on_pairs, output_pairings
from scsi_jax.core.batch import Observation, pack
from scsi_jax.core.channel import Channel
from scsi_jax.errors import is_traced
from scsi_jax.spaces.pairing import Pairing, Pairings, is_complex, pairing_of
from scsi_jax.spaces.shapes import Shape, has_channel_axis


def holds_complex(*arrays: Any) -> bool:
    return any(is_complex(a) or isinstance(a, complex) for a in jax.tree.leaves(arrays))


def _letters(shape: Shape) -> str | None:
    """Pairs get an axis of their own where they can, which suits every built-in channel."""
    return None if has_channel_axis(shape) else "YX"[-len(shape) :]


def _split(given: Any, name: str, has_grid: bool = False) -> tuple[Any, Pairing | None]:
    if not holds_complex(given):
        return given, None
    values = given if isinstance(given, jax.Array) else as_numeric(given, name)
    shape = values.shape[1:]
    pairing = pairing_of(shape, _letters(shape) if has_grid else None)
    return pairing.split(values), pairing


def _concrete(values: Any) -> np.ndarray:
    return np.ones(values.shape, values.dtype) if is_traced(values) else np.asarray(values)


def as_pairs(
    channel: Channel, x: Any, known: Any
) -> tuple[Channel, Any, Any, list[Pairing | None]]:
    """The three for pairs, and the pairings of ``y`` and of the latents that will come back."""
    x = x if isinstance(x, jax.Array) else as_numeric(x, "x")
    if x.ndim < 2 or channel.structure.error_bars:
        return channel, x, known, [None]  # Whatever takes them says what is wrong.
    axes, (x, of_x) = _letters(x.shape[1:]), _split(x, "x", has_grid=True)
    known = named_facts(known) if reads_k_space(channel) else known
    facts = {
        k: _split(v, "known") for k, v in (known if is_mapping(known) else {"": known}).items()
    }
    known = {name: pair[0] for name, pair in facts.items()} if is_mapping(known) else facts[""][0]
    given = Pairings(of_x, of_x, {k: pair[1] for k, pair in facts.items() if pair[1]}, axes=axes)

    trial = _concrete(x), jax.tree.map(_concrete, known) if is_traced(known) else known
    of_y, *of_latents = output_pairings(channel, given, *trial)
    given = dataclasses.replace(given, y=of_y, has_latents=any(of_latents))
    return on_pairs(channel, given), x, known, [of_y, *of_latents]


def observe_complex(
    observe: Callable[[Channel, Any, Any], Observation], channel: Channel, x: Any, known: Any
) -> Observation:
    """By ``observe(channel, x, known)`` on their pairs."""
    channel, x, known, (of_y, *of_latents) = as_pairs(channel, x, known)
    y, latent = observe(channel, x, known)
    latents = jax.tree.leaves(latent)
    for i, pairing in enumerate(of_latents):
        latents[i] = pairing.join(latents[i]) if pairing else latents[i]
    if of_y and not of_y.channels and channel.structure.masked and latents[-1].shape[-1] == 1:
        latents[-1] = latents[-1][..., 0]
    return Observation(of_y.join(y) if of_y else y, pack(latents))
