"""The one way to try a simulator outside training: seeded, counted, and again if it fails."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from scsi_jax.channels.simulators.calls import Simulated, retried, take
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.core.channel import Channel, Tally


class Prober:
    """Runs a channel on trial signals. A row on which it fails is marked, and raises nothing.

    Attributes:
        rng: The source of the seeds, and of any other randomness of a probe.
        known: Facts of real rows, which the trial signals take in turn.
        budget: How many examples its user may simulate in all.
        tally: How many have been simulated, and how many of those failed.
    """

    block: int | None = None  # the most examples that a batched simulator gets at once

    def __init__(self, channel: Channel, seed: Any = 0, known: Any = None, budget: int = 2**62):
        self.channel, self.known, self.budget = channel, known, budget
        self.rng, self.tally = np.random.default_rng(seed), Tally()

    @property
    def left(self) -> int:
        """What remains of the budget."""
        return self.budget - self.tally.calls

    def known_of(self, rows: Int[np.ndarray, " n"]) -> Any:
        """The facts of these rows, which wrap around."""
        leaves = jax.tree.leaves(self.known)
        return take(self.known, rows % len(leaves[0])) if leaves else self.known

    def __call__(
        self,
        x: Float[np.ndarray, "n *signal"],
        seed: Any = None,
        *,
        rows: Int[np.ndarray, " n"] | None = None,
        isolate: bool = False,
        stage: Channel | None = None,
    ) -> Simulated:
        """Simulate each example once.

        Args:
            x: Examples in the user's units.
            seed: The same one gives the same noise again. By default the noise is fresh.
            rows: Whose ``known`` facts each example gets.
            isolate: Run a batch that raises again in parts, to find the rows at fault. A row may
                then cost `calls.MOST_CALLS_TO_ISOLATE` calls.
            stage: A part of the channel, to run in place of the whole.
        """
        known = self.known_of(np.arange(len(x)) if rows is None else rows)
        seed = self.rng if seed is None else seed
        found = simulate_rows(stage or self.channel, x, seed, known, False, isolate, self.block)
        self.tally.add(found.calls, int(found.failed.sum()), found.error)
        return found

    def complete(self, x: Float[np.ndarray, "n *signal"], **options: Any) -> Simulated:
        """As a call, but an example that fails is simulated again, with fresh noise.

        Raises:
            InputError: The simulator's failure, if an example fails at every try.
        """
        return retried(lambda rows, _: self(x[rows], rows=rows, **options), len(x))[0]
