"""The calls of the simulator that one fit makes: counted, capped, and kept for reuse."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.channels.pairs import StoredPairs
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, traits
from scsi_jax.errors import InputError
from scsi_jax.laws.rows import concatenate, measured, take
from scsi_jax.simulators.rows import simulate_rows

USUAL_BUDGET, _MOST_AT_ONCE = 200_000, 2**15


class Pairs(NamedTuple):
    """Signals, and what the simulator made of them. A row that failed is not detected."""

    x: Float[np.ndarray, "n d"]
    rows: Batch
    detected: Bool[np.ndarray, " n"]
    failed: Bool[np.ndarray, " n"]

    @property
    def selects(self) -> bool:
        return bool(np.any(~self.detected & ~self.failed))

    def observed(self) -> "Pairs":
        return take(self, self.detected)


class Simulations:
    """Runs a channel, each time with the known facts of a real row.

    Attributes:
        calls: How many examples have been simulated.
        stored: The pairs of a channel from `from_pairs`.
        error: The simulator's first failure.
    """

    def __init__(self, rng: np.random.Generator, channel: Channel, real: Batch, most: int | None):
        self.rng, self.channel, self.real = rng, channel, real
        self.budget = most or USUAL_BUDGET
        self.calls, self.error = 0, None  # type: int, InputError | None
        self._kept: list[Pairs] = []
        self.stored: Pairs | None = None
        if isinstance(source := traits(channel).source, StoredPairs):
            rows = Batch(source.y, latents=OrderedDict())
            self.stored = Pairs(source.x, rows, source.detected, np.zeros_like(source.detected))

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def run(
        self,
        x: Float[np.ndarray, "n d"],
        rows: Int[np.ndarray, " n"] | None = None,
        seed: int | None = None,
    ) -> Pairs:
        """Pairs with a given ``seed`` repeat their noise, and so are not kept."""
        rows = self.rng.integers(len(self.real.y), size=len(x)) if rows is None else rows
        known = take(self.real.known, rows)
        noise = self.rng if seed is None else seed
        result = simulate_rows(self.channel, x, noise, known, strict=False, retry=self.left >= 3 * len(x))
        self.calls, self.error = self.calls + result.calls, self.error or result.error
        batch = measured(Batch(result.y, result.mask, result.latents, known=known))
        if not result.detected.any():  # The simulator has not shown its shapes.
            blank = take(self.real._replace(known=None), rows)
            batch = blank._replace(y=np.full_like(blank.y, np.nan), known=known)
        pairs = Pairs(x, batch, result.detected, result.failed)
        if seed is None:
            self._kept.append(pairs)
        return pairs

    def run_within(self, x: Float[np.ndarray, "n d"], most: int) -> None:
        """As many of ``x`` as ``most`` calls allow, since failures are tried again."""
        last = self.calls + most
        while len(x) and (room := min(last, self.budget) - self.calls) > 0:
            count = min(room, _MOST_AT_ONCE if self.error is None else max(room // 3, 1))
            self.run(x[:count])
            x = x[count:]

    def so_far(self) -> Pairs:
        return self.stored or concatenate(self._kept)
