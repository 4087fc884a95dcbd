"""Where simulations differ from the observations: the places by name, each with its histograms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.diagnostics.contrasts import Contrast, View

_MOST_PLACES = 6
_BINS = {1: 30, 2: 10}  # along each axis, by the number of axes
_TAIL = 0.002  # the share of either sample that may lie beyond each end, in the outermost bin
# A finding with a direction is preferred to a vague one up to so many times its size.
_PLAINER = 1.3
_DIGITS = 5


@dataclass(frozen=True)
class Difference:
    """One place where the simulations differ from the observations.

    Attributes:
        place: The column, the pair of columns or the scale.
        finding: What is wrong with the simulations there.
        gap: The effect size there, in the unit of `Verdict.gap`.
        labels: The one or two quantities that show it.
        edges: Those of the bins along each. The outermost bins hold all that lies beyond.
        real: The share of the observations in each bin, with the last axis running fastest.
        simulated: The same for the simulations.
    """

    place: str
    finding: str
    gap: float
    labels: tuple[str, ...] = field(repr=False)
    edges: tuple[tuple[float, ...], ...] = field(repr=False)
    real: tuple[float, ...] = field(repr=False)
    simulated: tuple[float, ...] = field(repr=False)

    @classmethod
    def between(
        cls,
        real: Float[np.ndarray, " n"],
        simulated: Float[np.ndarray, " m"],
        place: str,
        finding: str,
        gap: float,
    ) -> Self:
        """From two samples of the quantity ``place``."""
        view = View(place, {place: np.r_[real, simulated]})
        return cls(place, finding, round(gap, _DIGITS), *_histograms(view, len(real)))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, after JSON has made lists of the tuples."""
        lists: dict[str, Any] = {key: tuple(saved[key]) for key in ("labels", "real", "simulated")}
        return cls(**{**saved, **lists, "edges": tuple(map(tuple, saved["edges"]))})


def largest_differences(
    contrasts: Sequence[Contrast],
    sizes: Float[np.ndarray, " contrast"],
    excess: Float[np.ndarray, " contrast"],
    is_significant: Bool[np.ndarray, " contrast"],
    count: int,
) -> tuple[Difference, ...]:
    """The places with the largest effect sizes, among those that luck cannot explain.

    Args:
        contrasts: Each has a view.
        sizes: Their effect sizes.
        excess: That of each one's first feature in the simulations.
        is_significant: Whether each one alone would fail the test.
        count: How many of the pooled rows, from the first, are real.
    """
    places: dict[str, list[int]] = {}
    for i in np.argsort(-sizes, kind="stable"):
        if is_significant[i] and (view := contrasts[i].view):
            places.setdefault(view.name, []).append(int(i))
    found = []
    for place, members in list(places.items())[:_MOST_PLACES]:
        best = max(members, key=lambda i: sizes[i] * (_PLAINER if contrasts[i].words.high else 1))
        words, view = contrasts[best].words, contrasts[best].view
        assert view is not None
        finding = words.high if words.high and excess[best] > 0 else words.low
        gap = round(min(float(sizes[members[0]]), 2.0), _DIGITS)
        found.append(Difference(place, finding, gap, *_histograms(view, count)))
    return tuple(found)


def _histograms(view: View, count: int) -> tuple[Any, ...]:
    """The labels, the edges, and the shares of the real and of the simulated values."""
    points = np.stack(list(view.values.values()), axis=-1, dtype=float)
    sides = [side.reshape(-1, points.shape[-1]) for side in np.split(points, [count])]
    seen = [side[np.isfinite(side).all(axis=1)].clip(-1e30, 1e30) for side in sides]
    edges = [
        _edges([side[:, j] for side in seen], len(view.values)) for j in range(len(view.values))
    ]
    low, high = np.array([(each[0], each[-1]) for each in edges]).T
    shares = (
        np.histogramdd(some.clip(low, high), edges)[0].ravel() / len(side)
        for some, side in zip(seen, sides, strict=True)
    )
    real, simulated = (tuple(each.round(_DIGITS).tolist()) for each in shares)
    return tuple(view.values), tuple(tuple(each.tolist()) for each in edges), real, simulated


def _edges(sides: list[np.ndarray], axes: int) -> np.ndarray:
    """Equal bins over both samples, with whole numbers in the middle of theirs."""
    ends = [np.quantile(side, [_TAIL, 1 - _TAIL], method="nearest") for side in sides if len(side)]
    low, high = (np.min(ends), np.max(ends)) if ends else (0, 0)
    if all(np.all(side % 1 == 0) for side in sides) and high - low < 1e9:
        width = np.ceil((high - low + 1) / _BINS[axes])
        if max(abs(low), abs(high)) < 1e15:
            return np.arange(low - 0.5, high + width, width)
    margin = max(1e-9 * abs(low), 1e-9 * abs(high), 1e-300)
    return np.linspace(low - margin, high + margin, _BINS[axes] + 1)
