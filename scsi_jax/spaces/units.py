"""Standardised units, measured on the observations alone."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Draw
from scsi_jax.errors import InputError
from scsi_jax.spaces.precision import exceeds_float32
from scsi_jax.spaces.shapes import Shape, grid_shape, has_channel_axis

_FEWEST_STEPS = 100  # of float32 across the spread, under which a channel flattens the data


class Units(NamedTuple):
    """The map ``x = shift + scale * standard``, in float64 for NumPy and traceable by JAX."""

    shift: Float[np.ndarray, "..."]
    scale: Float[np.ndarray, "..."]

    def standardise(self, values: Any, dtype: Any = np.float32) -> Any:
        """From the user's units. With ``dtype=None`` nothing is rounded."""
        standard = (values - self.shift) / self.scale
        return standard if dtype is None else standard.astype(dtype)

    def unstandardise(self, values: Any) -> Any:
        """To the user's units."""
        return values * self.scale + self.shift

    def single(self) -> "Units":
        """The same map in float32, for compiled code."""
        return Units(self.shift.astype(np.float32), self.scale.astype(np.float32))

    @property
    def dtype(self) -> type:
        """The narrowest type in which values of this mean and spread keep their detail."""
        return np.float64 if exceeds_float32(*self).any() else np.float32


def measure_units(sample: Float[np.ndarray, "n *signal"], per_value: bool) -> Units:
    """The mean and spread of each value, or of each channel. NaN is left out."""
    grid = () if per_value else grid_shape(sample.shape[1:])
    axes = tuple(range(1 + len(grid)))
    values = np.ma.masked_invalid(sample.astype(np.float64))
    shift, scale = (np.ma.filled(moment, 0.0) for moment in (values.mean(axes), values.std(axes)))
    constant = scale <= 1e-13 * np.abs(shift)
    return Units(np.asarray(shift), np.where(constant, np.where(shift, np.abs(shift), 1), scale))


def robust_units(sample: Float[np.ndarray, "n *signal"]) -> Units:
    """Each value's median and central spread, or its std where most values are equal."""
    finite = np.where(np.isfinite(sample), sample, np.nan)
    finite = np.where(np.isnan(finite).all(axis=0), 0, finite)
    low, middle, high = np.nanquantile(finite, [0.16, 0.5, 0.84], axis=0)
    return Units(
        np.asarray(middle),
        np.where(high > low, (high - low) / 2, measure_units(finite, True).scale),
    )


def filled(y: Float[np.ndarray, "n *signal"]) -> Float[np.ndarray, "n *signal"]:
    """With each unseen value at its mean."""
    seen = np.ma.masked_invalid(y)
    return np.where(np.isnan(y), seen.mean(axis=0).filled(np.ma.filled(seen.mean(), 0)), y)


def is_image_shaped(latent: Shape, signal: Shape) -> bool:
    """Whether a latent has one value, or a few, at each position of the signal."""
    grid = grid_shape(signal)
    return latent == grid or (latent[:-1] == grid and has_channel_axis(latent))


def measure_facts(sample: Batch, signal: Shape) -> tuple[Units, ...]:
    """The units of each array that a network is told beside ``y``."""

    def units(values: np.ndarray, is_drawn: bool) -> Units:
        per_value = not is_image_shaped(values.shape[1:], signal)
        is_table = per_value or values.ndim < 3
        return (
            robust_units(values) if is_table and not is_drawn else measure_units(values, per_value)
        )

    return tuple(units(a, i < len(sample.drawn)) for i, a in enumerate(sample.conditions))


def standard_batch(units: Units, batch: Batch) -> Batch:
    """Observations as a network takes them: standardised, and 0 where unseen.

    Weights stay behind, because they have set how often each row is read.
    """
    known, covariates = in_jax_types((batch.known, batch.covariates))
    y = np.nan_to_num(units.standardise(batch.y))
    return batch._replace(y=y, known=known, covariates=covariates, weight=None)


def in_jax_types(facts: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)), facts)


def standardised(channel: Channel, units: Units, observed: Units | None = None) -> Draw:
    """The channel on standardised values. ``y`` has the signal's units, or ``observed``."""
    if in_units := channel.runner.in_units:
        return in_units(*units, *(observed or ()))
    of_x, of_y = units.single(), (observed or units).single()

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"], *known: Any) -> Batch:
        batch = channel.runner.draw_given(key, of_x.unstandardise(x), *known)
        return batch._replace(y=of_y.standardise(batch.y, x.dtype))

    return draw


def require_resolvable(channel: Channel, units: Units) -> None:
    """Refuse data that a channel computing in float32 would flatten."""
    if np.any(bad := exceeds_float32(*units, steps=_FEWEST_STEPS)) and not channel.runner.in_units:
        at = np.argmax(bad)
        raise InputError(
            f"Values near {units.shift.flat[at]:.9g} with a spread of {units.scale.flat[at]:.3g} "
            "are lost in float32, in which this channel computes. Shift or rescale them. If no "
            "value is missing, you may instead write the whole channel as one from_numpy function, "
            "which gets float64."
        )
