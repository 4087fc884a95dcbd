"""The known facts that `fourier_mask` takes from the k-space itself, unless they are given."""

import logging
from typing import Any

import numpy as np

from scsi_jax import io
from scsi_jax.channels.fourier import COILS, MASK, named_facts, reads_k_space, takes_row_masks
from scsi_jax.channels.scanner import coil_maps, noise_variance
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.io.complex_tables import unpaired
from scsi_jax.io.lazy import Rows, mapped
from scsi_jax.observations.arrays import as_table
from scsi_jax.observations.complex_values import table_like
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.pairing import Pairing, is_complex
from scsi_jax.spaces.shapes import Shape

_LOG = logging.getLogger(__name__)
_SLICES_FOR_NOISE = 16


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


def _with(known: Any, y: io.Table, wants_masks: bool) -> Any:
    known, k_space = named_facts(known) or {}, _coils_last(y)
    if wants_masks and MASK not in known:
        known[MASK] = mapped(k_space, lambda block: np.any(block != 0, axis=-1))
    if k_space.shape[-1] > 1 and COILS not in known:
        known[COILS] = mapped(k_space, lambda b: np.reshape([coil_maps(k) for k in b], b.shape))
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


def noise_level(y: Any) -> float:
    """The standard deviation of each part of the noise in centred k-space."""
    image_shape(table := as_table(y, "The observations"))
    rows = np.unique(np.linspace(0, len(table) - 1, _SLICES_FOR_NOISE).astype(int))
    variances = np.array([noise_variance(k_space) for k_space in _coils_last(table)[rows]])
    found = variances[np.isfinite(variances)]
    return float(np.sqrt(np.median(found))) if len(found) else 0.0
