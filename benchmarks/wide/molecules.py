"""Molecular cross-validation (Batson, Royer and Webber, 2019): the split, and the score.

If counts are Poisson, dealing each molecule at random into parts gives independent Poisson counts
of the same cells. So a denoiser of one part can be scored on another, with no truth.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

Expected = Float[np.ndarray, "cells genes"]  # A prediction: the mean of each training count.

SHARES = {"train": 0.5, "validation": 0.1, "test": 0.4}


class Cells(NamedTuple):
    counts: sparse.csr_array
    genes: Shaped[np.ndarray, " genes"]
    populations: Shaped[np.ndarray, " cells"]


class Split(NamedTuple):
    """``depth`` is a cell's number of training molecules, in all genes, over the mean of that."""

    train: sparse.csr_array
    validation: sparse.csr_array
    test: sparse.csr_array
    depth: Float[np.ndarray, "cells 1"]
    genes: Shaped[np.ndarray, " genes"]
    populations: Shaped[np.ndarray, " cells"]


def load(folder: Path | str) -> Cells:
    """``pbmc.npz``, with ``counts``, ``genes`` and each cell's sorted population in ``label2``."""
    with np.load(Path(folder) / "pbmc.npz") as file:
        return Cells(sparse.csr_array(file["counts"]), file["genes"], file["label2"])


def _excess_deviance(counts: sparse.csr_array, depth: Float[np.ndarray, " cells"]) -> np.ndarray:
    """Each gene's deviance from one rate in all cells, as in Townes and others (2019)."""
    found, rates = counts.tocoo(), counts.sum(0) / depth.sum()
    terms = found.data * np.log(found.data / (depth[found.row] * rates[found.col]))
    return 2 * np.bincount(found.col, terms, counts.shape[1])


def split(cells: Cells, genes: int, seed: int = 0) -> Split:
    """Deal the molecules by `SHARES`, and keep the genes that vary most in the training part."""
    counts, parts = cells.counts, []
    dealt = np.random.default_rng(seed).multinomial(counts.data, list(SHARES.values()))
    for values in dealt.T.astype(np.float32):
        parts.append(sparse.csr_array((values, counts.indices, counts.indptr), counts.shape).copy())
        parts[-1].eliminate_zeros()
    depth = parts[0].sum(1, dtype=float)
    kept = np.sort(np.argsort(-_excess_deviance(parts[0], depth), kind="stable")[:genes])
    depth = depth[:, None] / depth.mean()
    return Split(*(part[:, kept] for part in parts), depth, cells.genes[kept], cells.populations)


def baseline(data: Split) -> Expected:
    """Each gene's mean, times each cell's depth."""
    return (data.depth * data.train.sum(0) / data.depth.sum()).astype(np.float32)


def deviance(data: Split, expected: Expected, part: str) -> float:
    """The Poisson deviance ``2 sum(y log(y / m) - y + m)`` of a part's counts ``y``."""
    y, scale = getattr(data, part).tocoo(), SHARES[part] / SHARES["train"]
    with np.errstate(divide="ignore"):
        logs = np.log(y.data / (scale * expected[y.row, y.col].astype(float)))
    return float(2 * (y.data @ (logs - 1) + scale * expected.sum(dtype=float)))


def score(data: Split, expected: Expected, part: str = "test") -> float:
    """The deviance on held-out molecules, as a share of the `baseline`'s."""
    return deviance(data, expected, part) / deviance(data, baseline(data), part)
