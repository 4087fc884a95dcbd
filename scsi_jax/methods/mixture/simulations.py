"""The calls of the simulator that one fit makes: counted, capped, and kept for reuse."""

import hashlib
from collections import OrderedDict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.channels.pairs import StoredPairs
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.calls import MOST_CALLS_TO_ISOLATE, Simulated
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.methods.mixture.rows import concatenate, generator, measured, take
from scsi_jax.store.atomic import read_arrays
from scsi_jax.store.ledger import Ledger

USUAL_BUDGET = 200_000
_LARGEST_BUDGET = 10**7  # All are kept in memory, so a larger one is left unspent.
_FULL = 0.99  # the quantile of the weights above which a pair is always kept
_AT_ONCE = 4096  # so an interrupt loses no more


class Pairs(NamedTuple):
    """Signals, and what the simulator made of them. A row that failed is not detected.

    Attributes:
        weight: How much each counts among those of a like signal, if not equally.
    """

    x: Float[np.ndarray, "n d"]
    rows: Batch
    detected: Bool[np.ndarray, " n"]
    failed: Bool[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"] | None = None

    @property
    def selects(self) -> bool:
        return bool(np.any(~self.detected & ~self.failed))

    def observed(self) -> "Pairs":
        return take(self, self.detected)

    def drawn(self, rng: np.random.Generator, rows: np.ndarray, shape: Any) -> np.ndarray:
        """Some of these rows at random, each with a chance by its weight."""
        chances = None if self.weight is None else self.weight[rows] / self.weight[rows].sum()
        return rng.choice(rows, shape, p=chances)

    def unweighted(self) -> "Pairs":
        """Those that rejection sampling by their weights leaves."""
        if self.weight is None:
            return self
        is_kept = generator(0).random(len(self.x)) * np.quantile(self.weight, _FULL) < self.weight
        return take(self._replace(weight=None), is_kept)


def _kept_in(file: Path) -> list[np.ndarray]:
    """A damaged file is removed, and its rows are simulated again."""
    try:
        return list(read_arrays(file).values()) if file.is_file() else []
    except ValueError:
        file.unlink()
        return []


class Simulations(Prober):
    """Runs a channel, each time with the known facts of a real row.

    Attributes:
        real: The real rows, as `rows.measured` gives them.
        stored: The pairs of a channel from `from_pairs`.
        stored_weight: Their weights as they were given, if any.
        folder: Where results are kept, so that the same fit need not simulate them again.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        channel: Channel,
        real: Batch,
        most: int | None = None,
        folder: Path | None = None,
    ):
        self.real, self.folder = measured(real), folder
        super().__init__(channel, rng, self.real.known, min(most or USUAL_BUDGET, _LARGEST_BUDGET))
        self._kept: list[Pairs] = []
        self.stored: Pairs | None = None
        self.stored_weight: np.ndarray | None = None
        if isinstance(source := channel.runner.source, StoredPairs):
            rows = Batch(source.y, latents=OrderedDict())
            self.stored_weight = source.weight
            failed = np.zeros_like(source.detected)
            self.stored = Pairs(source.x, rows, source.detected, failed, source.relative_weight)

    def run(
        self,
        x: Float[np.ndarray, "n d"],
        rows: Int[np.ndarray, " n"] | None = None,
        seed: int | None = None,
        spare: int = 0,
    ) -> Pairs:
        """Simulate as many of ``x`` as leave ``spare`` calls, with the facts of these real rows.

        Pairs with a given ``seed`` repeat their noise, and so are not kept.
        """
        rows = self.rng.integers(len(self.real.y), size=len(x)) if rows is None else rows
        parts, done = [], 0
        while done < len(x) and (room := self.left - spare) > 0:
            count = min(_AT_ONCE, max(room // MOST_CALLS_TO_ISOLATE, 1))
            own = int(self.rng.integers(2**62)) if seed is None else seed
            some, done = slice(done, done + count), done + count
            parts.append(self._pairs(x[some], rows[some], own, room >= MOST_CALLS_TO_ISOLATE))
        pairs = concatenate(parts) if parts else self._blank(x[:0], rows[:0], np.zeros(0, bool))
        if seed is None:
            self._kept.append(pairs)
        return pairs

    def so_far(self) -> Pairs:
        return self.stored or concatenate(self._kept)

    def _blank(self, x: np.ndarray, rows: np.ndarray, failed: np.ndarray) -> Pairs:
        """Rows that gave nothing, not even the shapes of the simulator's output."""
        like = take(self.real._replace(known=self.known), rows)
        return Pairs(x, like._replace(y=like.y * np.nan), np.zeros_like(failed), failed)

    def _pairs(self, x: np.ndarray, rows: np.ndarray, seed: int, retry: bool) -> Pairs:
        known = take(self.known, rows)
        result = self._simulated(x, seed, rows, retry)
        if not result.detected.any():
            return self._blank(x, rows, result.failed)
        batch = measured(Batch(result.y, result.mask, result.latents, known=known))
        return Pairs(x, batch, result.detected, result.failed)

    def _simulated(self, x: np.ndarray, seed: int, rows: np.ndarray, retry: bool) -> Simulated:
        name = hashlib.sha256(x.tobytes() + str(seed).encode()).hexdigest()[:24]
        file = self.folder and self.folder / f"{name}.npz"
        if file and (saved := _kept_in(file)):
            detected, y, *latents = saved
            named = OrderedDict((str(i), latent) for i, latent in enumerate(latents))
            self.tally.add(len(x))
            return Simulated(y, named, None, detected, np.zeros_like(detected), len(x), None)
        result = self(x, seed, rows=rows, isolate=retry)
        if file and result.error is None:
            with Ledger(file.parents[1]).replacing(file) as partial:
                np.savez(partial, result.detected, result.seen, *result.latents.values())
        return result
