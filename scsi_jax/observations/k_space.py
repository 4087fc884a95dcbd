"""The known facts that `fourier_mask` takes from the k-space itself, unless they are given."""

import logging
from typing import Any

import numpy as np

from scsi_jax import io
from scsi_jax.channels.fourier import (
    COILS,
    MASK,
    mask_on_grid,
    named_facts,
    reads_k_space,
    takes_row_masks,
)
from scsi_jax.channels.scanner import estimate_maps, noise_variance
from scsi_jax.core.channel import Channel
from scsi_jax.core.structure import Marker
from scsi_jax.errors import InputError
from scsi_jax.io.complex_tables import unpaired
from scsi_jax.io.lazy import Rows, mapped
from scsi_jax.observations.arrays import as_table
from scsi_jax.observations.complex_values import table_like
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.pairing import Pairing, is_complex
from scsi_jax.spaces.shapes import Shape

_LOG = logging.getLogger(__name__)
_SLICES_FOR_NOISE, _SLICES_CHECKED = 16, 4
_FAR_MORE = 10  # times the power of the middle, which noise alone never gives the corners


def image_shape(y: io.Table) -> Shape:
    """That of the images behind complex k-space, with or without an axis of coils."""
    if len(shape := unpaired(y).shape[1:]) not in (2, 3) or not is_complex(unpaired(y).values):
        raise InputError(
            f"The observations are {unpaired(y).values.dtype} of shape {unpaired(y).shape}, but "
            "fourier_mask gives complex k-space of shape (slices, height, width), with any coils "
            "on a second or a last axis. Give that. For one slice, give y[None]."
        )
    return as_table(y, "").shape[1:3] if len(shape) == 3 else shape


def _coils_last(y: io.Table) -> Rows:
    """From a table of pairs, with 0 for NaN."""
    return mapped(y.values, lambda pairs: Pairing(-1).join(np.nan_to_num(pairs)))


def _require_centred(k_space: np.ndarray) -> None:
    power = np.sum(np.abs(k_space.astype(complex)) ** 2, axis=(0, 3))
    window = tuple(slice(n // 2 - n // 8, n // 2 + n // 8 + 1) for n in power.shape)
    if np.fft.fftshift(power)[window].sum() > _FAR_MORE * power[window].sum():
        raise InputError(
            "The k-space has its power in the corners, but fourier_mask has the zero frequency in "
            "the middle. Centre it with np.fft.fftshift, along its height and width."
        )


def _masks(given: Any, first: np.ndarray) -> Rows:
    """With a value for each pixel. The ``first`` slices of k-space must keep to theirs."""
    table, grid = io.as_table(given, "The known masks"), first.shape[1:3]

    def on_grid(block: np.ndarray) -> np.ndarray:
        return np.reshape([mask_on_grid(m, grid, "A known mask") for m in block], (-1, *grid)) > 0

    masks = mapped(table.values, on_grid)
    if len(masks) >= len(first) and first[~masks[: len(first)]].any():
        raise InputError(
            "The k-space has values where its known mask is 0. Multiply it by the mask, or correct "
            "the mask: it is 1 where k-space was sampled."
        )
    return masks


def _with(known: Any, y: io.Table, wants_masks: bool) -> Any:
    known, k_space = named_facts(known) or {}, _coils_last(y)
    first = np.asarray(k_space[:_SLICES_CHECKED])
    _require_centred(first)
    if MASK in known:
        known[MASK] = _masks(known[MASK], first)
    elif wants_masks:
        known[MASK] = mapped(k_space, lambda block: np.any(block != 0, axis=-1))
    if k_space.shape[-1] > 1 and COILS not in known:
        known[COILS] = mapped(k_space, estimate_maps)
        _LOG.info("The coils' maps are estimated from the centre of each slice's k-space.")
    return known or None


def with_scan_facts(channel: Channel, y: io.Table, known: Any) -> Any:
    """``known`` for a new model, from a table of pairs. That of another channel stays as it is."""
    return _with(known, y, takes_row_masks(channel)) if reads_k_space(channel) else known


def scan_facts_like(channel: Channel, schema: Schema, y: Any, known: Any) -> Any:
    """`with_scan_facts` for further observations."""
    if not reads_k_space(channel):
        return known
    table = table_like(schema.pairings.y, y, "The observations")
    if table.shape[1:] != schema.shape:
        return known  # Reading says what is wrong.
    return _with(known, table, any(field.name == MASK for field in schema.known))


def with_masks_of_zeros(schema: Schema, known: Any, y: Any) -> Any:
    """``known`` for pairs ``y`` that may be traced, with masks if the model needs some."""
    fields = {field.name: field.shape for field in schema.known}
    is_of_scans = schema.pairings.y and schema.marker == Marker(0.0, whole_pixels=True)
    if not (
        is_of_scans and fields.get(MASK) == schema.shape[:2] and fields.keys() <= {COILS, MASK}
    ):
        return known
    return (named_facts(known) or {}) | {MASK: (abs(y) > 0).any(axis=-1)}


def noise_level(y: Any) -> float:
    """The standard deviation of each part of the noise in centred k-space."""
    image_shape(table := as_table(y, "The observations"))
    rows = np.unique(np.linspace(0, len(table) - 1, _SLICES_FOR_NOISE).astype(int))
    variances = np.array([noise_variance(k_space) for k_space in _coils_last(table)[rows]])
    found = variances[np.isfinite(variances)]
    return float(np.sqrt(np.median(found))) if len(found) else 0.0
