"""All that later checks need to know about observations, gathered in one pass over their rows."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError

Locate = Callable[[np.ndarray], str]
"""Says where the user finds the first of some marked values in a block of rows."""


def require_usable(given: Batch, y: np.ndarray, is_masked: bool, first: Locate) -> None:
    """Refuse rows that no model can take. ``y`` is NaN where it was not seen."""
    if not all(np.isfinite(values).all() for values in given.drawn):
        raise InputError("The latents hold NaN or infinite values. Remove those examples.")
    if given.mask is not None and not np.isin(given.mask, (0, 1)).all():
        raise InputError("The mask holds other values than 1 (seen) and 0 (not seen).")
    if np.isinf(y).any():
        raise InputError(
            f"{first(np.isinf(y))}: an infinite value. Remove the example, or write NaN there "
            "and use a mask channel."
        )
    if not is_masked and np.isnan(y).any():
        raise InputError(
            f"{first(np.isnan(y))}: a missing value. Missing values need a channel that ends "
            "in a mask: train with --config.channel.missing=RATE, or "
            "chain(channel, random_mask(rate)) in Python. Your own simulator may return NaN there."
        )


def _extremes(*blocks: np.ndarray) -> np.ndarray:
    """Two rows, with the least and the greatest value at each place of the last axis."""
    values = np.concatenate([a.reshape(-1, *a.shape[1:][-1:]) for a in blocks])
    return np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])


class Survey:
    """A summary of the rows that were added to it.

    Attributes:
        first_gap: The first row with an unseen value.
        zeros: The share of the values that are 0.
        dropped: For each reason, how many measured values count as unseen, and where the first is.
        extremes: The range of ``y``, the latents and the covariates, by column or by colour.
    """

    def __init__(self) -> None:
        self.first_gap: int | None = None
        self.zeros = 0.0
        self.dropped: dict[str, tuple[int, str]] = {}
        self.extremes: Any = None

    def add(self, rows: Int[np.ndarray, " n"], batch: Batch) -> None:
        """Take in the next block of rows."""
        has_gap = np.isnan(batch.y).reshape(len(rows), -1).any(axis=1)
        if self.first_gap is None and has_gap.any():
            self.first_gap = int(rows[has_gap.argmax()])
        self.zeros += (np.mean(batch.y == 0) - self.zeros) * len(rows) / (rows[-1] + 1)
        values = Batch(batch.y, latents=batch.latents, covariates=batch.covariates)
        found = jax.tree.map(_extremes, values)
        self.extremes = jax.tree.map(_extremes, found, self.extremes or found)

    def add_dropped(self, by_reason: Mapping[str, np.ndarray], first: Locate) -> None:
        """Count the values of a block that `gaps.dropped_values` marks."""
        for reason, is_lost in by_reason.items():
            if is_lost.any():
                count, place = self.dropped.get(reason) or (0, first(is_lost))
                self.dropped[reason] = count + int(is_lost.sum()), place
