"""A column as ranks, which have no units and are not thrown by heavy tails or by ties."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Values = Float[np.ndarray, " n"]

_LARGEST_VALUE = 1e100  # The output of a diverged model is cut to this.
_GRAIN = 1e-3  # Values this close, in spreads, are tied, so that rounding cannot split an atom.
_MOST_ATOMS = 6
_SMALLEST_ATOM = 0.002
_ISOLATION = 0.3  # In spreads. Atoms that lie closer together are only a table's last digit.

FEWEST_MARKED = 8  # A mark that fewer rows carry can show nothing, and would raise the floor.


class Column(NamedTuple):
    """One column of the pooled examples. A value that was not seen has the middle rank.

    Attributes:
        name: The column as it is called in a sentence.
        values: In their own units, with NaN where not seen.
        ranks: In (0, 1), shared by tied values.
        scores: The standard normal quantiles of the ranks.
        atoms: For each value that many rows share: where it lies, in words, and those rows.
    """

    name: str
    values: Values
    seen: Bool[np.ndarray, " n"]
    ranks: Values
    scores: Values
    atoms: list[tuple[str, Bool[np.ndarray, " n"]]]

    def centred(self, features: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k n"]:
        """Features with mean zero over the rows that were seen, and zero in the others."""
        seen = self.seen.astype(np.float32)
        return (features - (features @ seen)[:, None] / max(seen.sum(), 1)) * seen

    def waves(self, count: int) -> Float[np.ndarray, "count n"]:
        """``cos(kπ rank)`` for k from 1: an orthogonal basis, from coarse to fine."""
        angles = np.pi * np.arange(1, count + 1, dtype=np.float32)
        return self.centred(np.cos(angles[:, None] * self.ranks))


def ranked(name: str, values: Values) -> Column:
    from scipy.special import ndtri

    seen = ~np.isnan(values)
    ranks, scores = np.full(len(values), 0.5, np.float32), np.zeros(len(values), np.float32)
    if not seen.any():
        return Column(name, values, seen, ranks, scores, [])
    x = values[seen].astype(np.float64).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    cells = np.rint((x - np.median(x)) / (_GRAIN * _spread(x)))
    cells, index, counts = np.unique(cells, return_inverse=True, return_counts=True)
    middles = (np.cumsum(counts) - counts / 2) / len(x)
    ranks[seen], scores[seen] = middles[index], ndtri(middles)[index]

    places = {0: "its lowest value", len(cells) - 1: "its highest value"}
    atoms = []
    for cell in _atoms(_GRAIN * cells, counts):
        rows = seen.copy()
        rows[seen] = index == cell
        atoms.append((places.get(cell, "one repeated value"), rows))
    return Column(name, values, seen, ranks, scores, atoms)


def _spread(x: Values) -> float:
    """About a std of the column's densest part, however wide the rest may be."""
    deciles = np.quantile(x, np.linspace(0.1, 0.9, 9))
    gaps = np.diff(deciles)
    gaps = gaps[gaps > 2e-7 * (np.median(gaps) + abs(deciles[1:]))]
    return 4 * float(gaps.min()) if gaps.size else float(x.std()) or 1.0


def _atoms(places: Values, counts: Values) -> list[int]:
    """The largest ties that outweigh all comparable ties near them."""
    tied = np.flatnonzero(counts >= max(FEWEST_MARKED, _SMALLEST_ATOM * counts.sum()))

    def stands_alone(cell: int) -> bool:
        rivals = (abs(places - places[cell]) < _ISOLATION) & (4 * counts > counts[cell])
        return bool(2 * counts[cell] > counts[rivals].sum())

    largest_first = tied[np.argsort(-counts[tied], kind="stable")].tolist()
    return list(itertools.islice(filter(stands_alone, largest_first), _MOST_ATOMS))
