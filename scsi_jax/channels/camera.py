"""A sensor that counts photons.

A pixel of mean ``x`` collects ``N ~ Poisson((x - offset) / a)`` photons. Each adds a gamma variate
of mean ``a = gain / (1 + spread²)`` and standard deviation ``a spread``, so that

    E y = x,    Var y = gain (x - offset) + read_std².

Such noise can be split into independent parts of the same family. Neighbours are correlated by
having one part in common, which leaves the law of each pixel as it was.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.compose import chain
from scsi_jax.channels.noise import is_zero, per_colour, pointwise, poisson_counts
from scsi_jax.channels.registry import describe, register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import Structure
from scsi_jax.errors import (
    InputError,
    is_traced,
    require_between,
    require_integer,
    require_non_negative,
    require_positive,
)
from scsi_jax.spaces.shapes import grid_shape

PerColour = float | Sequence[float]

# A pixel has two neighbours on each axis, and cannot share more than all of its noise.
MOST_CORRELATION = 0.5
_SETTINGS: tuple[str, ...] = (
    "gain",
    "read_std",
    "offset",
    "spread",
    "correlation",
    "bits",
    "step",
    "saturation",
)
_SETTINGS += ("row_std", "column_std", "unbiased")
_CURVE = np.linspace(0, 16, 1025) ** 2  # in steps above the offset: where rounding is undone
_HARMONICS = np.arange(1, 33)[:, None]


class Camera(Channel):
    """A channel whose attributes are the arguments of `camera_noise`, and which prints as them."""

    def __getattr__(self, name: str) -> Any:
        if name in _SETTINGS and (spec := self.runner.spec):
            return spec["arguments"][name]
        raise AttributeError(f"A camera has no {name!r}. It has: {', '.join(_SETTINGS)}.")

    def __repr__(self) -> str:
        if not self.runner.spec:
            return super().__repr__()
        shown = [*_SETTINGS[:3], *(n for n in _SETTINGS[3:] if _is_set(getattr(self, n)))]
        return f"camera_noise({', '.join(f'{n}={_short(getattr(self, n))}' for n in shown)})"


def _is_set(value: Any) -> bool:
    return any(map(_is_set, value)) if isinstance(value, list) else bool(value)


def _short(value: Any) -> str:
    if isinstance(value, bool):
        return str(value)
    return f"[{', '.join(map(_short, value))}]" if isinstance(value, list) else f"{value:.6g}"


def _require_correlation(correlation: Any) -> None:
    if not np.iterable(correlation) or len(list(correlation)) != 2:
        raise InputError(
            f"correlation is {correlation!r}. Give two: (between rows, along a row). "
            "A 1-D signal is one row."
        )
    for each in correlation:
        require_between(0, MOST_CORRELATION, correlation=each)
    if len({np.size(each) for each in correlation} - {1}) > 1:
        raise InputError(f"correlation is {correlation!r}. Give both for the same colours.")
    if not is_traced(correlation) and np.max(np.add(*correlation)) > MOST_CORRELATION + 1e-9:
        raise InputError(
            f"correlation is {correlation!r}, but noise that only neighbours share cannot have "
            f"two that sum to more than {MOST_CORRELATION}. Give smaller ones."
        )


def _counts(
    key: PRNGKeyArray, light: Float[Array, "*parts"], gain: Array, spread: Array | None
) -> Float[Array, "*parts"]:
    """What the photons add, with mean ``light`` and variance ``gain * light``."""
    arrivals, amplitudes = jax.random.split(key)
    excess = 0 if spread is None else spread**2
    amplitude = jnp.where(gain > 0, gain, 1) / (1 + excess)
    photons = poisson_counts(arrivals, light / amplitude, light.shape)
    if spread is not None:  # Wilson and Hilferty's gamma variate needs no loop.
        c = excess / (9 * jnp.maximum(photons, 1))
        z = jax.random.normal(amplitudes, light.shape, light.dtype)
        photons *= jnp.maximum(1 - c + jnp.sqrt(c) * z, 0) ** 3
    return jnp.where(gain > 0, amplitude * photons, light)


def _shared_light(
    light: Float[Array, "*padded"], share: Array, total: Array, axis: int
) -> Float[Array, "*padded"]:
    """What each pixel has in common with the next, limited so that neither gives more than all."""
    after = jnp.roll(light, -1, axis)
    limit = jnp.minimum(light, after) / jnp.maximum(2 * total, 1e-6)
    return share * jnp.minimum(jnp.sqrt(light) * jnp.sqrt(after), limit)


def _mean_of_rounded(gain: float, read_std: float, offset: float, spread: float) -> np.ndarray:
    """At each light of `_CURVE`, all in steps. It is the Fourier series of the rounding error."""
    t, excess = 2 * np.pi * _HARMONICS, spread**2 + 1e-6
    amplitude = max(gain, 1e-6) / (1 + excess)
    photon = np.exp(-np.log1p(-1j * t * amplitude * excess) / excess)
    waves = np.exp(1j * t * offset + _CURVE / amplitude * (photon - 1) - (t * read_std) ** 2 / 2)
    error = np.sum((-1.0) ** _HARMONICS * waves.imag / (np.pi * _HARMONICS), axis=0)
    return np.maximum.accumulate(_CURVE + error)


def _before_rounding(light: Float[Array, "*signal"], step: Any, *sensor: Any) -> Array:
    """The light whose rounded counts have the mean ``light``, by `_mean_of_rounded`'s arguments."""
    colours = np.broadcast(step, *sensor)
    parts = jnp.split(light, colours.size, axis=-1)
    for i, (unit, gain, read_std, offset, spread) in enumerate(colours):
        means = unit * _mean_of_rounded(gain / unit, read_std / unit, offset / unit, spread)
        parts[i] += jnp.interp(parts[i], means, unit * _CURVE - means)
    return jnp.maximum(jnp.concatenate(parts, axis=-1), 0)


def _stripes(
    key: PRNGKeyArray, x: Float[Array, "*signal"], name: str, std: Any, back: int
) -> Array:
    """Offsets that do not vary along the axis which is so many back from the end of the grid."""
    if (rank := len(grid_shape(x.shape))) < 2:
        raise InputError(f"{name} is for images, but examples have shape {x.shape}. Leave it out.")
    shape = [1 if axis == rank - back else n for axis, n in enumerate(x.shape)]
    return per_colour(x, name, std) * jax.random.normal(key, shape, x.dtype)


@register
def camera_noise(
    gain: PerColour,
    read_std: PerColour,
    offset: PerColour,
    *,
    spread: PerColour = 0.0,
    correlation: Sequence[PerColour] = (0.0, 0.0),
    bits: int | None = None,
    step: PerColour | None = None,
    saturation: PerColour | None = None,
    row_std: PerColour = 0.0,
    column_std: PerColour = 0.0,
    unbiased: bool = False,
) -> Camera:
    """A camera: ``y = gain * Poisson((x - offset) / gain) + offset + read_std * z``.

    A value below ``offset`` gives no photons. Each number but ``bits`` may also be one for each
    colour, and is an attribute of the result. Gradients are those of ``max(x, offset)``.

    Args:
        gain: The slope of the variance against the mean. Without ``spread`` it is what one photon
            adds. Zero gives Gaussian noise.
        read_std: The standard deviation in the dark, before rounding.
        offset: The mean in the dark.
        spread: The standard deviation of what one photon adds, over its mean: 0 for a CCD or CMOS
            sensor, about 0.5 for a photomultiplier, and 1 for an EMCCD. The mean and the
            variance of ``y`` stay the same.
        correlation: That of the noise of neighbours, ``(between rows, along a row)``, with a sum
            of at most 0.5. A 1-D signal is one row. The law of each pixel stays the same.
        bits: Round to whole steps, and clip to between 0 and ``2**bits - 1`` of them.
        step: Round to multiples of this. With ``bits`` it is 1 by default; 8-bit data that were
            divided by 255 have ``bits=8, step=1 / 255``.
        saturation: Clip at this level, for a sensor that fills before its bits run out.
        row_std: That of an offset which each row of each plane gets as a whole, as in sCMOS sensors
            and scanning microscopes.
        column_std: The same for each column.
        unbiased: Take ``x`` as the mean of the rounded counts, which many exposures would average
            to, and not as the signal before rounding. They differ under noise of half a step.

    Examples:
        >>> import scsi_jax as scsi
        >>> scsi.channels.camera_noise(2.0, 1.5, 100, bits=12)
        camera_noise(gain=2, read_std=1.5, offset=100, bits=12)
    """
    require_non_negative(gain=gain, read_std=read_std, row_std=row_std, column_std=column_std)
    require_between(-np.inf, np.inf, "()", offset=offset)
    require_between(0, 1, spread=spread)
    _require_correlation(correlation)
    if bits is not None:
        require_integer(1, bits=bits)
        require_between(1, 32, bits=bits)
    if step is not None:
        require_positive(step=step)
    if saturation is not None:
        require_between(-np.inf, np.inf, "()", saturation=saturation)
    stripes = {"row_std": row_std, "column_std": column_std}
    is_rounded = bits is not None or step is not None
    linked = [i for i in (0, 1) if not is_zero(correlation[i])]

    def analogue(key: PRNGKeyArray, light: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
        shape, rank = light.shape, len(grid_shape(light.shape))
        axes = {i + rank - 2: correlation[i] for i in linked if i + rank >= 2}
        margins = [int(axis in axes) for axis in range(light.ndim)]
        light = jnp.pad(light, [(margin, margin) for margin in margins], "edge")
        shares = {axis: per_colour(light, "correlation", value) for axis, value in axes.items()}
        total = sum(shares.values(), jnp.zeros_like(light))
        shared = {axis: _shared_light(light, shares[axis], total, axis) for axis in axes}
        own = light - sum(part + jnp.roll(part, 1, axis) for axis, part in shared.items())

        photons, read = jax.random.split(key)
        parts = _counts(
            photons,
            jnp.stack([jnp.maximum(own, 0), *shared.values()]),
            per_colour(light, "gain", gain),
            None if is_zero(spread) else per_colour(light, "spread", spread),
        )
        weights = jnp.sqrt(jnp.stack([jnp.maximum(1 - 2 * total, 0), *shares.values()]))
        z = jax.random.normal(read, parts.shape, parts.dtype)
        parts += per_colour(light, "read_std", read_std) * weights * z
        parts = lax.optimization_barrier(parts)  # Or XLA draws them again for each shift.
        y = parts.sum(0) + sum(jnp.roll(parts[i], 1, axis) for i, axis in enumerate(axes, 1))
        return lax.dynamic_slice(y, margins, shape)

    def digitise(y: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
        if is_rounded:
            unit = per_colour(y, "step", 1.0 if step is None else step)
            steps = jnp.round(y / unit)
            y = unit * (steps if bits is None else jnp.clip(steps, 0, 2.0**bits - 1))
        return y if saturation is None else jnp.minimum(y, per_colour(y, "saturation", saturation))

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        dark = per_colour(x, "offset", offset)
        light = jnp.maximum(x - dark, 0)
        fixed = lax.stop_gradient(light)
        given = fixed
        if unbiased and is_rounded:
            in_the_dark = np.sqrt(sum(np.square(std) for std in (read_std, *stripes.values())))
            given = _before_rounding(fixed, step or 1.0, gain, in_the_dark, offset, spread)
        y = dark + analogue(key, given)
        for back, (name, std) in enumerate(stripes.items(), 1):
            if not is_zero(std):
                y += _stripes(jax.random.fold_in(key, 100 + back), x, name, std, back)
        return Batch(digitise(y) + (light - fixed))

    is_pointwise = not linked and all(map(is_zero, stripes.values()))
    structure = Structure(pointwise=is_pointwise, like_signal=True, kernel=np.ones(1), counts=True)
    return Camera(Runner(draw), structure=structure)


@register
def _rescale(factor: float) -> Channel:
    """``y = factor * x``, which converts to a stage's units and back."""
    return from_runner(Runner(lambda key, x: Batch(factor * x)), pointwise())


def in_fractions(channel: Channel, full_scale: float) -> Channel:
    """The channel for whole counts that were divided by ``full_scale`` as they were read.

    Each stage that declares ``counts`` is converted. A camera with a ``step`` below 1 is in such
    units already, and so is a channel that this function made.
    """

    def converted(stage: Channel) -> Channel:
        if not stage.structure.counts:
            return stage
        if (spec := stage.runner.spec or {}).get("name") != camera_noise.__name__:
            return chain(_rescale(full_scale), stage, _rescale(1 / full_scale))
        own = spec["arguments"] | {"step": spec["arguments"]["step"] or 1}
        names = "gain", "read_std", "offset", "step", "saturation", "row_std", "column_std"
        scaled = {n: np.divide(own[n], full_scale).tolist() for n in names if own[n] is not None}
        return stage if np.min(own["step"]) < 1 else camera_noise(**own | scaled)

    is_converted = any(stage["name"] == _rescale.__name__ for stage in describe(channel))
    if full_scale == 1 or is_converted or not channel.structure.counts:
        return channel
    return chain(*map(converted, channel.stages))
