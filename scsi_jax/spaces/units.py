"""Standardised units, measured on the observations alone."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Draw
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape, grid_shape, has_channel_axis

# Float32 resolves a spread of this share of the mean into about a hundred levels.
_FINEST_RELATIVE_SPREAD = 1e-5
_FINEST_SPREAD_IN_RESULTS = 1e-3


class Units(NamedTuple):
    """The map between a quantity and its standardised form, in float64."""

    shift: Float[np.ndarray, "..."]
    scale: Float[np.ndarray, "..."]

    def standardise(self, values: np.ndarray) -> Float[np.ndarray, "..."]:
        return ((values - self.shift) / self.scale).astype(np.float32)

    def unstandardise(self, values: np.ndarray) -> Float[np.ndarray, "..."]:
        return values * self.scale + self.shift

    def single(self) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
        """The shift and the scale in float32."""
        return self.shift.astype(np.float32), self.scale.astype(np.float32)

    @property
    def dtype(self) -> type:
        """The narrowest type in which values of this mean and spread keep their detail."""
        limits = np.finfo(np.float32)
        fine = self.scale < _FINEST_SPREAD_IN_RESULTS * np.abs(self.shift)
        beyond = (self.scale < 1e4 * limits.tiny) | (self.scale > 1e-4 * limits.max)
        return np.float64 if np.any(fine | beyond) else np.float32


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

    return tuple(units(a, i < len(sample.drawn)) for i, a in enumerate(sample.told))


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
    (shift, scale), (y_shift, y_scale) = units.single(), (observed or units).single()

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"], *known: Any) -> Batch:
        batch = channel.runner.draw_given(key, x * scale + shift, *known)
        return batch._replace(y=((batch.y - y_shift) / y_scale).astype(x.dtype))

    return draw


def require_resolvable(channel: Channel, units: Units) -> None:
    """Refuse data that a channel computing in float32 would flatten."""
    limits = np.finfo(np.float32)
    fine = units.scale < _FINEST_RELATIVE_SPREAD * np.abs(units.shift)
    beyond = (units.scale < 1e4 * limits.tiny) | (units.scale > 1e-4 * limits.max)
    if np.any(bad := fine | beyond) and not channel.runner.in_units:
        at = np.argmax(bad)
        raise InputError(
            f"Values near {units.shift.flat[at]:.9g} with a spread of {units.scale.flat[at]:.3g} "
            "are lost in float32, in which this channel computes. Shift or rescale them. If no "
            "value is missing, you may instead write the whole channel as one from_numpy function, "
            "which gets float64."
        )
