"""Does a simulator hide values, and what does it write in their place?

A marked value is a gap only if it says nothing of ``x``: a count of 0 and a clipped value do. So a
few very different signals are each simulated many times, and an analysis of variance compares them.
The marks must be as common under each signal as in the real rows, while the other values differ.
An image has values enough for a cheaper test, in ``images/masking.py``.
"""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.images import masking
from scsi_jax.channels.identification.images.measure import measure_marker
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.calls import Simulated
from scsi_jax.core.batch import Batch
from scsi_jax.core.structure import Marker, Structure, marked_mask
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape, is_image, is_small
from scsi_jax.spaces.units import filled

_SIGNALS, _REPEATS, _FEWEST_REPEATS = 4, 64, 16
_MOST_VALUES = 2**14  # of an example, since hundreds are simulated
_SURPRISE = 5.0  # standard errors


def has_gaps(made: Simulated) -> bool:
    """Whether a mask hid some values of the detected rows, and not all."""
    seen = np.zeros(1) if made.mask is None else made.mask[made.detected]
    return bool(seen.any() and not seen.all())


def _is_apart(y: np.ndarray, is_hidden: np.ndarray) -> bool:
    """Whether the marked value is farther from all the others than those are from each other."""
    return bool(abs(y[~is_hidden] - y[is_hidden][0]).min() > np.ptp(y[~is_hidden]))


def _are_known(real: Batch, is_hidden: np.ndarray) -> bool:
    """Whether one value of a known fact shows just these places, as an error bar of 0 does."""
    facts = (
        a.reshape(is_hidden.shape) for a in jax.tree.leaves(real.known) if a.size == is_hidden.size
    )
    return any(np.array_equal(fact == fact[is_hidden][0], is_hidden) for fact in facts)


def _candidates(real: Batch) -> Iterator[Marker]:
    """Those under which the real rows hold one value again and again, though no column always.

    Every method reads gaps from known facts by itself, unless their value spoils the units.
    """
    ends = (Marker(float(end(real.y))) for end in (np.min, np.max))
    for marker in dict.fromkeys((*masking.candidates(real), *ends)):
        is_hidden = ~np.broadcast_to(marked_mask(marker, real), real.y.shape)
        is_repeated = is_hidden.sum() > 1 and not np.ptp(real.y[is_hidden])
        if not is_repeated or is_hidden.all(axis=0).any():
            continue
        if _is_apart(real.y, is_hidden) or not _are_known(real, is_hidden):
            yield marker


def _signals(
    rng: np.random.Generator, y: np.ndarray, shape: Shape, bounds: Bounds | None
) -> Float[np.ndarray, "4 *signal"]:
    """Two pairs of opposite corners of a box, which is that of ``y`` if it has their shape."""
    if y.shape[1:] == shape:
        some = bounds.clip(filled(y)) if bounds else filled(y)
    else:
        some = bounds.inside(shape, _REPEATS, rng) if bounds else rng.random((_REPEATS, *shape))
    low, high, is_up = some.min(axis=0), some.max(axis=0), rng.random(shape) < 0.5
    return np.stack([low, high, np.where(is_up, high, low), np.where(is_up, low, high)])


def _differ(groups: Float[np.ndarray, "group repeat *values"]) -> bool:
    """Whether any value's mean in one group is far from that in all."""
    count, repeats = groups.shape[:2]
    means, error = groups.mean(axis=1), groups.std(axis=(0, 1)) * np.sqrt((1 - 1 / count) / repeats)
    return bool(np.any((error > 0) & (abs(means - means.mean(axis=0)) > _SURPRISE * error)))


def _marks_gaps(marker: Marker, made: Batch, real: Batch) -> bool:
    """``made`` holds the simulations of one signal after another."""
    repeats = len(made.y) // _SIGNALS
    seen, really_seen = (
        np.broadcast_to(marked_mask(marker, batch), batch.y.shape).reshape(len(batch.y), -1)
        for batch in (made, real)
    )
    y = made.y.reshape(seen.shape)
    if seen.all() or np.ptp(y[~seen]) or masking.is_ambiguous(marker, made, real):
        return False
    # A rare value among the others may be the highest count, which the test below cannot expose.
    is_apart = _is_apart(real.y.reshape(really_seen.shape), ~really_seen)
    if not is_apart and seen.reshape(_SIGNALS, -1).all(axis=1).any():
        return False
    values = filled(np.where(seen, y, np.nan)).reshape(_SIGNALS, repeats, -1)
    seen = seen.reshape(values.shape)
    marks_differ = _differ(seen.mean(axis=2)) or _differ(np.stack([*seen, really_seen[:repeats]]))
    return _differ(values) and not marks_differ


def measure(prober: Prober, real: Batch, shape: Shape, bounds: Bounds | None) -> Structure:
    """The channel's structure, with any ``marker``. Without a candidate, nothing is simulated.

    Args:
        prober: Runs the channel, and holds the ``known`` facts of the real rows.
        real: Some observations.
        shape: That of ``x``.
        bounds: No trial leaves them.
    """
    declared, made = prober.channel.structure, None
    if declared.masked or not np.isfinite(real.y).all():
        return declared
    if is_image(shape) and not is_small(shape):
        return measure_marker(prober, real, shape, bounds)
    repeats = min(_REPEATS, len(real.y), prober.left // _SIGNALS)
    if repeats < _FEWEST_REPEATS or math.prod(shape) > _MOST_VALUES:
        return declared
    for marker in _candidates(real):
        if made is None:
            y = np.where(marked_mask(marker, real), real.y, np.nan)
            x = _signals(prober.rng, y, shape, bounds).repeat(repeats, axis=0)
            rows = np.arange(len(x)) % repeats
            if not (found := prober(x, rows=rows)).detected.all():
                break
            made = Batch(found.y, latents=found.latents, known=prober.known_of(rows))
        if _marks_gaps(marker, made, real):
            return dataclasses.replace(declared, marker=marker)
    return declared
