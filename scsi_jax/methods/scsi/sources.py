"""Where a sampler's examples come from, and what tells them from others in a work directory."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.methods.law import Law
from scsi_jax.methods.setup import Setup
from scsi_jax.observations.arrays import row_blocks
from scsi_jax.observations.observations import Observations
from scsi_jax.store.identity import digest

_COLUMNS, _ROWS_FOR_SPREAD = 256, 256
# Of a value's spread: above the rounding of float16, and below one other row in 100,000.
_TOLERANCE = 3e-3


def _columns(batch: Batch) -> Float[np.ndarray, "rows column"]:
    """Some values of each example, and of each of its latents."""
    flat = (np.reshape(a, (len(a), -1)) for a in jax.tree.leaves((batch.y, batch.latents)))
    picked = (a[:, np.random.RandomState(0).permutation(a.shape[1])[:_COLUMNS]] for a in flat)
    return np.concatenate(list(picked), axis=1, dtype=float)


@dataclasses.dataclass(frozen=True)
class Restored:
    """Examples that a model's law gives."""

    law: Law

    def record(self) -> str:
        """What a work directory keeps of them."""
        return self.law.digest()

    def difference(self, earlier: Any) -> str:
        """From an earlier `record`, in words. It is empty if there is none."""
        return "" if earlier == self.record() else "one from an earlier state of the run's model"

    def setup_of(self, sampler: Law) -> Setup:
        """With the model's names and axes, unless the sampler generates observations."""
        model, is_alike = self.law.setup, sampler.space.shape == self.law.space.shape
        return dataclasses.replace(
            sampler.setup,
            space=model.space if is_alike else sampler.space,
            given_axes=model.axes if is_alike else None,
            fingerprint=model.fingerprint if sampler.kind == "posterior" else None,
        )


@dataclasses.dataclass(frozen=True)
class Given:
    """Examples that a user gives, in place of `Restored` ones.

    They are usually a model's restorations, whose last digits differ from one device to another.
    So they are compared by a sketch (sums with random signs), and not by a hash.

    Attributes:
        channel: That of a posterior sampler.
        description: Its stages and their settings, as plain values.
        simulator: The fingerprint of any user's code in it.
    """

    examples: Observations
    channel: Channel | None = None
    description: Any = None
    simulator: Fingerprint | None = None
    clean_examples: int = 0

    def sampler_settings(self) -> dict[str, Any]:
        return {}

    def record(self) -> dict[str, Any]:
        simulator = self.simulator and self.simulator.to_text()
        found = {"count": len(self.examples), "shape": list(self.examples.schema.shape)}
        return found | {"sketch": self._sketch, "channel": self._channel, "simulator": simulator}

    def setup_of(self, sampler: Law) -> Setup:
        return sampler.setup

    def difference(self, earlier: Any) -> str:
        if not isinstance(earlier, Mapping):
            return "a sampler of a model"
        if not self._has_same_examples(earlier):
            return "one on other examples"
        if earlier["channel"] != self._channel:
            return "one with another channel"
        if not (self.channel and earlier["simulator"]):
            return ""
        found = Fingerprint.from_text(earlier["simulator"]).difference(self.channel, self.simulator)
        return found and f"one with another simulator: {found}"

    @property
    def _channel(self) -> str:
        return digest(self.description)

    @functools.cached_property
    def _sketch(self) -> Float[np.ndarray, " column"]:
        count = len(self.examples)
        signs = np.random.RandomState(0).choice([-1.0, 1.0], count)
        signs = (signs - signs.mean()) / np.sqrt(count) + 1 / count  # A shift counts in full.
        blocks = row_blocks(self.examples.y.shape)
        return np.sum([signs[rows] @ _columns(self.examples.take(rows)) for rows in blocks], axis=0)

    def _has_same_examples(self, earlier: Mapping[str, Any]) -> bool:
        sizes = len(self.examples), list(self.examples.schema.shape), len(self._sketch)
        if (earlier.get("count"), earlier.get("shape"), len(earlier.get("sketch", ()))) != sizes:
            return False
        spread = _columns(self.examples.spread(_ROWS_FOR_SPREAD).all()).std(axis=0)
        if len(self.examples.schema.shape) > 1:  # A pixel at the border may hardly vary.
            spread = np.maximum(spread, spread.mean())
        gaps = (self._sketch - earlier["sketch"]) / np.where(spread > 0, spread, 1)
        return bool(np.sqrt(np.mean(gaps**2)) <= _TOLERANCE)
