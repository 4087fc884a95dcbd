"""Spectra split by object, with bins hidden from those that are held out; and the scores."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

Bins = Float[np.ndarray, "spectra bins"]

SHARES = {"train": 0.7, "validation": 0.15, "test": 0.15}  # Of the objects.
SCATTERED = 0.2  # The share of bins that are hidden one by one.
STRETCH = 0.1  # The share of bins that are hidden side by side: of 512, about one broad line.
SCORES = ("weighted", "robust")


class Spectra(NamedTuple):
    """Both ``flux`` and ``ivar``, the inverse variance, are 0 in a gap."""

    flux: Bins
    ivar: Bins
    objects: Shaped[np.ndarray, " spectra"]
    wave: Float[np.ndarray, " bins"]

    def take(self, rows: np.ndarray) -> "Spectra":
        return Spectra(self.flux[rows], self.ivar[rows], self.objects[rows], self.wave)


class Task(NamedTuple):
    """A method gets `given`, and is scored on the ``hidden`` bins of ``whole``."""

    whole: Spectra
    hidden: Bool[np.ndarray, "spectra bins"]

    @property
    def given(self) -> Spectra:
        flux, ivar = (np.where(self.hidden, 0, each) for each in self.whole[:2])
        return self.whole._replace(flux=flux, ivar=ivar)


class Split(NamedTuple):
    """The tasks are "validation_scattered", "validation_stretch", and the same for "test"."""

    train: Spectra
    tasks: dict[str, Task]


def load(folder: Path | str) -> Spectra:
    """``cfa.npz``, with ``flux``, ``ivar``, ``wave`` and each spectrum's object in ``sn``."""
    with np.load(Path(folder) / "cfa.npz") as file:
        ivar = file["ivar"].astype(float)
        return Spectra(np.where(ivar > 0, file["flux"], 0.0), ivar, file["sn"], file["wave"])


def _stretches(rng: np.random.Generator, seen: np.ndarray) -> np.ndarray:
    """One run of bins in each spectrum, between its first and its last seen bin."""
    bins = seen.shape[1]
    width, first, end = round(STRETCH * bins), seen.argmax(1), bins - seen[:, ::-1].argmax(1)
    offsets = np.arange(bins) - rng.integers(first, np.maximum(end - width, first) + 1)[:, None]
    return (offsets >= 0) & (offsets < width)


def split(spectra: Spectra, seed: int = 0) -> Split:
    rng, (names, owner) = np.random.default_rng(seed), np.unique(spectra.objects, False, True)
    edges = np.cumsum(list(SHARES.values())) * len(names)
    part = np.searchsorted(edges, rng.permutation(len(names)), side="right")[owner]
    parts, tasks = {name: spectra.take(part == i) for i, name in enumerate(SHARES)}, {}
    for name in ("validation", "test"):
        seen = parts[name].ivar > 0
        tasks[f"{name}_scattered"] = Task(parts[name], seen & (rng.random(seen.shape) < SCATTERED))
        tasks[f"{name}_stretch"] = Task(parts[name], seen & _stretches(rng, seen))
    return Split(parts["train"], tasks)


def score(task: Task, predicted: Bins) -> dict[str, float]:
    """The squared error of the hidden bins, in their error bars. Noise alone would give 1.

    "weighted" is its mean over all those bins, which a few bright spectra rule. "robust" is the
    median over the spectra of each one's mean.
    """
    misses = np.where(task.hidden, predicted - task.whole.flux, 0)
    squares = (task.whole.ivar * misses**2).sum(1)
    counts = task.hidden.sum(1)
    robust = np.median(squares[counts > 0] / counts[counts > 0])
    return {"weighted": float(squares.sum() / counts.sum()), "robust": float(robust)}
