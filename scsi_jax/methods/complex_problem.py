"""The arguments of `fit` for complex values, as those of the same problem for pairs."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from scsi_jax import io
from scsi_jax.channels.fourier import named_facts, reads_k_space
from scsi_jax.channels.simulators.complex_values import axes_for, on_pairs, output_pairings
from scsi_jax.channels.simulators.known import as_rows
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.io.complex_tables import in_pairs, pairing_in, unpaired
from scsi_jax.observations.complex_values import bars_of_pairs, paired_known
from scsi_jax.observations.k_space import image_shape, with_scan_facts
from scsi_jax.spaces.axes import read_axes
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.pairing import Pairing, Pairings, is_complex, pairing_of
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space


class RealProblem(NamedTuple):
    """Arguments of `fit` that hold no complex value, and how they were made."""

    y: io.Table
    channel: Channel
    known: Any
    signal_shape: Shape | None
    axes: str | None
    pairings: Pairings


def _is_complex_type(dtype: Any) -> bool:
    try:
        kind: str = np.dtype(float if isinstance(dtype, str) and dtype == "real" else dtype).kind
    except TypeError:
        kind = ""
    if kind not in ("f", "c"):
        raise InputError(f'signal_dtype is {dtype!r}. Give "real" or "complex".')
    return kind == "c"


def as_real_problem(
    y: io.Table,
    channel: Channel,
    facts: Mapping[str, Any],
    signal_shape: Shape | None,
    signal_dtype: Any,
    axes: str | None,
    bounds: Any,
) -> RealProblem:
    """By default ``x`` is complex if ``y`` is. A real problem stays as it is."""
    y, known = unpaired(y), facts["known"]
    has_complex_x = is_complex(y.values) if signal_dtype is None else _is_complex_type(signal_dtype)
    if reads_k_space(channel):
        signal_shape = signal_shape or image_shape(y)
    shape = signal_shape or y.shape[1:]
    letters = read_axes(axes, shape) if axes and has_complex_x else axes
    letters = letters or axes_for(channel, shape)
    y = in_pairs(y, axes=letters)
    of_known: dict[str, Pairing] = {}
    if channel.structure.error_bars:
        known = bars_of_pairs(known, y)
    else:
        known, of_known = paired_known(with_scan_facts(channel, y, known))
    x = pairing_of(shape, letters) if has_complex_x else None
    has_latents = any(map(is_complex, jax.tree.leaves(facts["latents"])))
    pairings = Pairings(x, pairing_in(y), of_known, has_latents, letters)
    if not pairings:
        return RealProblem(y, channel, known, signal_shape, axes, Pairings())
    if x:
        if bounds is not None and not (np.iterable(bounds) and max(map(np.ndim, bounds)) == 0):
            raise InputError(
                "x is complex, so bounds must be two real numbers, which hold for both of its "
                'parts. If x is real, give signal_dtype="real".'
            )
        is_other = signal_shape or x.real_shape(shape) != y.shape[1:]
        signal_shape, axes = x.real_shape(shape) if is_other else None, axes and x.real_axes(axes)
    elif pairings.y:
        signal_shape = shape
    return RealProblem(y, on_pairs(channel, pairings), known, signal_shape, axes, pairings)


def for_signals(
    channel: Channel, x: Pairing | None, space: Space, known: Any = None
) -> tuple[Channel, Any, Pairings]:
    """A new channel and its known facts, for a law on this real ``space`` with no observations.

    Whether ``y`` is complex is found by trying the channel. If that fails, training says why.
    """
    known, of_known = paired_known(named_facts(known) if reads_k_space(channel) else known)
    axes = x.complex_axes(space.axes) if x else None
    given = Pairings(x, x, of_known, axes=axes)
    with contextlib.suppress(InputError):
        rows = jax.tree.map(lambda facts: facts[:1], known)
        box = space.bounds or Bounds(np.zeros(()), np.ones(()))
        trial = box.inside(space.shape, 1, np.random.default_rng(0))
        y, *latents = output_pairings(channel, given, trial, as_rows(rows, 1))
        given = dataclasses.replace(given, y=y, has_latents=any(latents))
    return on_pairs(channel, given), known, given or Pairings()
