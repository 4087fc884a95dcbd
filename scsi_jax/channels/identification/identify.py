"""System identification: measuring a black box's `Structure` by running it."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.channels.complex_observing import as_pairs, holds_complex
from scsi_jax.channels.identification import linear, markers, response, sensitivity
from scsi_jax.channels.identification.images.measure import measure
from scsi_jax.channels.observing import as_host_examples
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.redeclaring import is_bare
from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.calls import take
from scsi_jax.channels.simulators.known import as_rows, require_known
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.batch import Batch
from scsi_jax.core.structure import LinearGaussian, Structure
from scsi_jax.errors import InputError, require_integer, require_seed
from scsi_jax.spaces.bounds import Bounds, read_bounds
from scsi_jax.spaces.shapes import is_image, is_small, is_table
from scsi_jax.spaces.sizes import is_frame

_ROWS, _FRAMES = 256, 4  # whose observations show the range of y
_MOST_COLUMNS = 64  # The regression's cost grows with the cube of their number.
_FIRST_PAIRS = 2000  # expose most simulators that are not linear, before the rest is spent
_JITTER = 0.5  # in stds of x, so that a few examples give many signals, and some beyond them


def _linear(prober: Prober, x: np.ndarray, bounds: Bounds | None) -> LinearGaussian | None:
    found, spread = None, _JITTER * x.std(axis=0)
    for most in (min(_FIRST_PAIRS, prober.left // 2), prober.left):
        picks = prober.rng.integers(len(x), size=min(most, prober.left))
        trials = prober.rng.normal(x[picks], spread)
        trials = bounds.clip(trials) if bounds else trials
        rows = prober.rng.integers(len(x), size=len(trials))
        made = prober(trials, rows=rows)
        if not linear.are_usable(made.detected, made.failed):
            return None
        batch = Batch(made.seen, latents=made.latents, known=take(prober.known, rows))
        if not (found := linear.fit_linear(trials[made.detected], batch.rows(made.detected))):
            return None
    return found


def _response(prober: Prober, y: np.ndarray) -> dict[str, Any]:
    """The facts ``response`` and ``kernel``, if the channel is a blur and then noise."""
    planes = response.as_planes(y)
    probe = response.Probe(
        prober.channel, y.shape[1:], prober.rng, None, response.needs_float64(planes)
    )
    with contextlib.suppress(InputError):
        found = response.measure(probe, planes)
        sides = np.max([each.kernel.shape for each in found], axis=0)
        kernels = [np.pad(r.kernel, (sides - r.kernel.shape)[:, None] // 2) for r in found]
        kernel = np.stack(kernels, -1) if found[1:] or len(sides) > 2 else kernels[0]
        return {"response": tuple(found), "kernel": kernel}
    return {}


def identify(
    channel: Any,
    x: Float[ArrayLike, "batch *signal"],
    *,
    known: Any = None,
    bounds: Any = None,
    max_simulations: int = 20_000,
    seed: int = 0,
) -> Structure:
    """The channel's structure, with what can be measured added to what it declares.

    It measures ``linear`` and ``exact`` on rows of up to 64 columns, ``response`` on frames of 48
    pixels a side or more, and ``like_signal`` and ``discrete`` wherever ``y`` has the shape of
    ``x``. It finds a mask's ``marker``. On images it also finds ``exact``, ``pointwise`` and
    ``kernel``, and gives a linear instrument an ``invert``, a ``back_project`` or an
    ``operator``. For complex examples the facts are those of their real and imaginary parts.

    A fact is left at its default if the simulations speak against it, or if there are too few. It
    was tested only near ``x``. `fit` makes the same measurements as it needs them.

    Args:
        channel: A channel, or a plain function as for `fit`.
        x: A few examples that are roughly like the signals. Observations will often do.
        known: Facts that the simulator is given, with a row for each example.
        bounds: As for `fit`. The trial rows stay inside them.
        max_simulations: The most examples that it simulates.
        seed: The source of all randomness.

    Examples:
        >>> import numpy as np, scsi_jax as scsi
        >>> def instrument(rng, x):
        ...     return [x[0] + x[1], 3 * x[1]] + 0.5 * rng.normal(size=2)
        >>> found = scsi.channels.identify(instrument, np.eye(2))
        >>> found.linear.matrix.round(1).tolist(), found.linear.std.round(1).tolist()
        ([[1.0, 1.0], [0.0, 3.0]], [0.5, 0.5])
    """
    channel = as_channel(channel)
    if holds_complex(x, known):
        channel, x, known, _ = as_pairs(channel, x, known)
    x = np.asarray(as_host_examples(x), float)
    require_seed(seed)
    require_integer(1, max_simulations=max_simulations)
    require_known(channel, known)
    if not len(x) or not np.isfinite(x).all():
        raise InputError("x is empty, or holds NaN or infinity. Give some complete examples.")
    shape, facts = x.shape[1:], channel.structure
    limits, known = read_bounds(bounds, shape), as_rows(known, len(x))
    x = limits.clip(x) if limits else x
    prober = Prober(channel, seed, known, max_simulations)

    table = is_table(x)
    rows = np.arange(min(_FRAMES if is_frame(shape) else _ROWS, max(prober.left // 4, 1))) % len(x)
    made = prober(x[rows], rows=rows)
    if not made.detected.any():
        raise made.error or InputError("The simulator detected none of x. Give other examples.")
    y = made.seen[made.detected]

    if made.y.shape[1:] == shape and prober.left >= sensitivity.most_simulations(table):
        facts = sensitivity.measure(prober, y, limits, table)
    if is_frame(shape) and made.y.shape[1:] == shape and prober.left >= response.MOST_FRAMES:
        measured = {} if facts.response else _response(prober, y)
        facts = dataclasses.replace(facts, **measured | facts.facts())
    real = Batch(made.seen, latents=made.latents, known=prober.known_of(rows)).rows(made.detected)
    if has_user_code(channel) and is_bare(channel) and not (is_image(shape) and is_small(shape)):
        seen = (measure if is_image(shape) else markers.measure)(prober, real, shape, limits)
        facts = dataclasses.replace(facts, **seen.facts() | facts.facts())
    if x.ndim == made.y.ndim == 2 and max(*shape, made.y.shape[1]) <= _MOST_COLUMNS:
        is_open = not (facts.linear or facts.limits or facts.error_bars)
        if is_open and (found := _linear(prober, x, limits)):
            is_exact = found.is_identity and not np.any(found.std) and found.mask_from is None
            facts = dataclasses.replace(facts, linear=found, exact=bool(facts.exact or is_exact))
    return facts
