"""What every study of catalogues is: a measurement to repeat, and the figures drawn from it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import scsi_jax as scsi

Measures = dict[str, Any]


class Figure(NamedTuple):
    """A row of the report. It has a target if either end is finite."""

    name: str
    found: float
    least: float = -np.inf
    most: float = np.inf

    def cells(self) -> list[str]:
        ends = {"at least": self.least, "at most": self.most}
        target = ", ".join(f"{words} {end:.3g}" for words, end in ends.items() if np.isfinite(end))
        outcome = "met" if self.least <= self.found <= self.most else "MISSED"
        return [self.name, f"{self.found:.4g}", target, outcome if target else ""]


class Study(NamedTuple):
    """``measure`` and ``rival`` take a seed, from which they draw the same data.

    ``repeats`` is the number of seeds, where the study fixes it.
    """

    measure: Callable[[int], Measures]
    figures: Callable[[list[Measures]], Iterator[Figure]]
    repeats: int | None = None
    rival: Callable[[int], Measures] | None = None


def means(**targets: tuple[float, float]) -> Callable[[list[Measures]], Iterator[Figure]]:
    """Each measure's mean over the seeds. One whose name starts with a keyword has that target."""

    def figures(runs: list[Measures]) -> Iterator[Figure]:
        for name in runs[0]:
            ends = next((ends for word, ends in targets.items() if name.startswith(word)), ())
            yield Figure(name, float(np.mean([run[name] for run in runs])), *ends)

    return figures


def graded(model: scsi.Model, case: str) -> Measures:
    """The verdict, as measures that can be averaged over seeds."""
    return {
        f"Gap, {case}": model.verdict.gap,
        f"Share consistent, {case}": float(model.verdict.consistent),
        f"Share graded wrong, {case}": float(model.verdict.grade == "wrong"),
    }


def at_most(limit: float) -> tuple[float, float]:
    return -np.inf, limit


def fit(y: Any, channel: Any, seed: int, **facts: Any) -> scsi.Model:
    """No study may set anything but what a user knows about the table."""
    return scsi.fit(y, channel, seed=seed, progress=False, **facts)
