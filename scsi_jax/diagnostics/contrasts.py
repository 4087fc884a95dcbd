"""The ways in which two samples can differ, each as features of an example and as words.

Everything here is computed from the pooled rows, without regard to which of them are real. A test
that then shuffles the labels stays valid, however the features were chosen.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.diagnostics.ranks import FEWEST_MARKED, Column, ranked
from scsi_jax.diagnostics.summaries import (
    RESOLUTION,
    Examples,
    Points,
    coarse_values,
    crowding,
    typical_distance,
)

Features = Float[np.ndarray, "feature n"]

_TAILS = (0.02, 0.004, 0.0008)  # The shares of the rows that count as a tail.
# Each contrast costs time and raises the floor, so their numbers are capped.
_MOST_FACTS, _MOST_CORRELATIONS, _MOST_PAIR_SHAPES, _MOST_DEPENDENCES = 32, 200, 30, 64
_MOST_AXES = 4  # At each end: the thinnest, and the widest.
_FEW_COLUMNS = 4
_ANCHORS = 256  # The rows from which the others' isolation is measured.
# Random frequencies for a kernel on coarse values, on textures, on ranks and on a single number.
_VALUE_FREQUENCIES, _TEXTURE_FREQUENCIES, _FREQUENCIES, _SCALAR_FREQUENCIES = 192, 128, 64, 12
_CROWDING_WEIGHT = 0.7  # At full weight, widths that are only 10% off fail too often.
_THINNEST = 0.02  # The width below which an axis is not magnified further.


class Words(NamedTuple):
    """What is wrong with the re-simulated observations, if their features differ from the real.

    Attributes:
        low: If the first feature is too low in them.
        high: If it is too high. None marks a vague finding, which has no direction.
        fact: The fact on which the difference depends.
        is_last_resort: It points to no remedy, so any other clear finding goes before it.
    """

    low: str
    high: str | None = None
    fact: str | None = None
    is_last_resort: bool = False


class View(NamedTuple):
    """A place in the examples by name, and one or two quantities by label whose law shows it."""

    name: str
    values: Mapping[str, Float[np.ndarray, "n *position"]]


class Contrast(NamedTuple):
    """Features whose means are compared, and what a difference means.

    Attributes:
        weight: How much its score counts in the test.
        view: Where it looks. Without one, it serves the test alone and gives no effect size.
        unit: The factor on its effect size, where that would grow with the number of columns.
        is_per_value: Whether the features are means over an example of whitened local features.
    """

    features: Features
    words: Words
    weight: float = 1.0
    view: View | None = None
    unit: float = 1.0
    is_per_value: bool = False


def _at(view: View, contrasts: Iterable[Contrast]) -> Iterator[Contrast]:
    return (contrast._replace(view=view) for contrast in contrasts)


def _view(*columns: Column) -> View:
    names = [column.name for column in columns]
    return View(" and ".join(names), {column.name: column.values for column in columns})


def varying(facts: Iterable[Column]) -> list[Column]:
    """The first facts that are not constant."""
    return list(itertools.islice((fact for fact in facts if fact.scores.any()), _MOST_FACTS))


def of_kernels(
    rng: np.random.Generator, pool: Examples, summaries: Points, pairs: Int[np.ndarray, "2 pair"]
) -> Iterator[Contrast]:
    """Maximum mean discrepancies, by random Fourier features of Gaussian kernels.

    The kernels act on the standardised examples' coarse values, on the density around each, and on
    their ``summaries`` from `textures`. Their widths follow the median heuristic, over ``pairs``.
    """

    def scaled(x: Points) -> Points:
        return x / typical_distance(*x[pairs])

    def kernel(x: Points, words: str, frequencies: int, weight: float = 1.0) -> Contrast:
        phases = x.astype(np.float32) @ rng.standard_normal((x.shape[1], frequencies), np.float32)
        return Contrast(np.hstack([np.cos(phases), np.sin(phases)]).T, Words(words), weight)

    joint = scaled(coarse_values(pool))
    for zoom in (1, 2, 4, 8, 16):
        yield kernel(zoom * joint, "the values have another joint law", _VALUE_FREQUENCIES)
    for zoom in (4, 8, 16):
        density, words = scaled(crowding(zoom * joint)) / 2, "the law is too diffuse or too tight"
        yield kernel(density, words, _SCALAR_FREQUENCIES, _CROWDING_WEIGHT)
    if summaries.size:
        words = "the level, the noise, the sharpness or the share that is seen differs"
        # Summaries rise and fall together with the content. Whitening brings out their ratios.
        variances, axes = np.linalg.eigh(np.cov(summaries, rowvar=False))
        whitened = (summaries - summaries.mean(axis=0)) @ axes
        joint = scaled(whitened / np.sqrt(np.maximum(variances, 0) + RESOLUTION**2))
        for zoom in (1, 2):
            yield kernel(zoom * joint, words, _TEXTURE_FREQUENCIES)
        for column in summaries.T:
            yield kernel(1.5 * scaled(column[:, None]), words, _SCALAR_FREQUENCIES)


def of_table(rng: np.random.Generator, columns: list[Column]) -> Iterator[Contrast]:
    """Each column's law, each pair's, and the shape of the whole cloud."""
    for column in columns:
        yield from _at(_view(column), _of_column(column))
    varied = [column for column in columns if column.scores.any()]
    if len(varied) > 1:
        yield from _of_pairs(varied)
        yield from _of_cloud(rng, varied)


def of_wide_table(rng: np.random.Generator, columns: list[Column]) -> Iterator[Contrast]:
    """The gaps, centre and width of each of many columns, and the law of their main components."""
    for column in columns:
        yield from _at(_view(column), _of_centre_and_width(column))
    if len(varied := [column for column in columns if column.scores.any()]) > 1:
        yield from of_table(rng, _components(rng, varied))


def _components(rng: np.random.Generator, columns: list[Column]) -> list[Column]:
    """The principal components of the ranks, by subspace iteration."""
    scores = np.stack([column.centred(column.scores[None])[0] for column in columns])
    basis = rng.standard_normal((len(scores), 2 * _MOST_AXES), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(scores @ (basis.T @ scores).T)[0]
    turn = np.linalg.svd(basis.T @ scores, full_matrices=False)[0]
    axes = (basis @ turn).T[:_MOST_AXES]
    found = []
    for k, axis in enumerate(axes):
        leader = int(abs(axis).argmax())
        name = f"component {k + 1} (led by {columns[leader].name})"
        found.append(ranked(name, np.sign(axis[leader]) * axis @ scores))
    return found


def of_facts(
    rng: np.random.Generator, columns: list[Column], facts: list[Column]
) -> Iterator[Contrast]:
    """The law of each fact, and how the level and the spread of each column vary with it."""
    if not facts or not columns:
        return
    waves = [-fact.waves(8) for fact in facts]  # The first rises with the fact.
    for fact, wave in zip(facts, waves, strict=True):
        yield Contrast(wave, Words(f"{fact.name} itself has another law"), view=_view(fact))
    moments = [c.centred(np.stack([c.scores, abs(c.scores)])) for c in columns]
    for f, c in _crossings(rng, len(facts), len(columns)):
        fact, column, (level, spread) = facts[f], columns[c], moments[c]
        view = _view(fact, column)
        level = _unexplained(level, column.centred(np.vstack([fact.scores, waves[f]])))
        for moment, sides in ((level, ("low", "high")), (spread, ("narrow", "wide"))):
            low, high = (
                f"{column.name} is too {one} where {fact.name} is large, against where it is small"
                for one in sides
            )
            yield Contrast(moment * waves[f][:1], Words(low, high, fact.name), view=view)
        varies = Words(f"{column.name} varies with {fact.name} in another way", None, fact.name)
        for features in (level * waves[f][:5], spread * waves[f]):
            yield Contrast(features, varies, view=view)
    points = _whitened([*columns, *facts])[0]
    for zoom in (1, 3):
        words = Words("the columns and the facts have another joint law", is_last_resort=True)
        yield Contrast(_fourier(rng, zoom * points), words)


def _unexplained(values: Float[np.ndarray, " n"], basis: Features) -> Float[np.ndarray, " n"]:
    """Without the trend that both sides share, as of counts with trials, which hides their gap."""
    gram = basis @ basis.T + np.eye(len(basis), dtype=basis.dtype)
    return values - np.linalg.solve(gram, basis @ values) @ basis


def _crossings(rng: np.random.Generator, facts: int, columns: int) -> list[tuple[int, int]]:
    """Pairs of a fact and a column. If they are too many, each error bar keeps its own column."""
    pairs = [(int(f), int(c)) for f, c in rng.permutation(list(np.ndindex(facts, columns)))]
    return sorted(pairs, key=lambda pair: pair[0] % columns != pair[1])[:_MOST_DEPENDENCES]


def _marks(rows: Bool[np.ndarray, " n"], low: str, high: str) -> Iterator[Contrast]:
    if FEWEST_MARKED <= rows.sum() <= len(rows) - FEWEST_MARKED:
        yield Contrast(rows[None].astype(np.float32), Words(low, high))


def _about(column: Column, predicate: str, low: str, high: str) -> tuple[str, str]:
    return f"{column.name} {predicate.format(low)}", f"{column.name} {predicate.format(high)}"


def _of_centre_and_width(column: Column) -> Iterator[Contrast]:
    yield from _marks(~column.seen, *_about(column, "is missing too {}", "seldom", "often"))
    if (s := column.scores).any():
        centre, width = column.centred(np.stack([s, s * s]))
        yield Contrast(centre[None], Words(*_about(column, "is too {}", "low", "high")))
        yield Contrast(width[None], Words(*_about(column, "is too {}", "narrow", "wide")))


def _of_column(column: Column) -> Iterator[Contrast]:
    name, s, about = column.name, column.scores, functools.partial(_about, column)
    yield from _of_centre_and_width(column)
    if not s.any():
        return
    hermite = column.centred(np.stack([s * (s * s - 3), s * s * (s * s - 6)]))
    meanings = [
        about("leans too far towards {} values", "low", "high"),
        about("has tails that are too {}", "light", "heavy"),
    ]
    for feature, (low, high) in zip(hermite, meanings, strict=True):
        yield Contrast(feature[None], Words(low, high))
    for share in _TAILS:
        for side, rows in (
            ("a lower", column.ranks < share),
            ("an upper", column.ranks > 1 - share),
        ):
            yield from _marks(rows, *about(f"has {side} tail that is too {{}}", "light", "heavy"))
    for place, rows in column.atoms:
        yield from _marks(rows, *about(f"has too {{}} rows at {place}", "few", "many"))
    waves = column.waves(16)
    for count in (6, 16):
        yield Contrast(waves[:count], Words(f"the histogram of {name} has another shape"))


def _of_pairs(columns: list[Column]) -> Iterator[Contrast]:
    """In a wide table, only the pairs that are most correlated in the pool."""
    scores = np.stack([column.centred(column.scores[None])[0] for column in columns])
    strength = abs(scores @ scores.T)
    pairs = sorted(itertools.combinations(range(len(columns)), 2), key=lambda ij: -strength[ij])
    waves = [column.waves(3) for column in columns]
    for place, (i, j) in enumerate(pairs[:_MOST_CORRELATIONS]):
        both = (view := _view(columns[i], columns[j])).name
        low, high = (f"the correlation of {both} is too {side}" for side in ("low", "high"))
        yield Contrast((scores[i] * scores[j])[None], Words(low, high), view=view)
        if place < _MOST_PAIR_SHAPES:
            products = (waves[i][:, None] * waves[j]).reshape(-1, scores.shape[1])
            words = Words(f"the relation between {both} has another shape")
            yield Contrast(products, words, view=view)


def _of_cloud(rng: np.random.Generator, columns: list[Column]) -> Iterator[Contrast]:
    """A tight relation is a thin axis of the cloud, whose width no single pair shows well."""
    points, axes = _whitened(columns)
    for k in range(len(columns)):
        if min(k, len(columns) - 1 - k) < _MOST_AXES:
            i, j = sorted(np.argsort(-abs(axes[:, k]))[:2])
            subject = f"the correlation of {columns[i].name} and {columns[j].name}"
            sides = ("low", "high") if axes[i, k] * axes[j, k] > 0 else ("high", "low")
            words = Words(f"{subject} is too {sides[0]}", f"{subject} is too {sides[1]}")
            view = _view(columns[i], columns[j])
            if len(columns) > 2:
                subject = f"a combination led by {columns[i].name} and {columns[j].name}"
                words = Words(f"{subject} scatters too little", f"{subject} scatters too much")
                view = View(subject, {subject: points[k]})
            yield Contrast(abs(points[k : k + 1]), words, view=view)
    loneliness = ranked("the distance to other rows", _distance_to_anchors(rng, points))
    view = View("the joint law", _view(loneliness).values)
    view = _view(*columns) if len(columns) == 2 else view
    # Distances add up the errors of all columns. Only in a far tail do they show single rows.
    unit = min(1, (_FEW_COLUMNS / len(columns)) ** 0.5)
    for zoom in (1, 2, 4, 8):
        words = Words("the columns have another joint law")
        yield Contrast(_fourier(rng, zoom * points), words, view=view, unit=unit)
    few, many = (
        f"too {n} rows lie in sparse places, away from the others" for n in ("few", "many")
    )
    yield Contrast(loneliness.scores[None], Words(few, many), view=view, unit=unit)
    for share in (0.1, *_TAILS):
        for marks in _marks(loneliness.ranks > 1 - share, few, many):
            yield marks._replace(view=view, unit=1 if share in _TAILS else unit)


def _whitened(columns: list[Column]) -> tuple[Features, Float[np.ndarray, "column axis"]]:
    scores = np.stack([column.centred(column.scores[None])[0] for column in columns])
    variances, axes = np.linalg.eigh(scores @ scores.T / scores.shape[1])
    return (axes / np.sqrt(abs(variances) + _THINNEST**2)).T @ scores, axes


def _fourier(rng: np.random.Generator, points: Features) -> Features:
    """Random features of a Gaussian kernel whose width is the root of the dimension."""
    frequencies = rng.standard_normal((_FREQUENCIES, len(points)), np.float32)
    phases = frequencies / len(points) ** 0.5 @ points
    return np.vstack([np.cos(phases), np.sin(phases)])


def _distance_to_anchors(rng: np.random.Generator, points: Features) -> Float[np.ndarray, " n"]:
    """Each row's distance to the nearest of a few other rows: large where the pool is sparse."""
    chosen = rng.choice(points.shape[1], min(_ANCHORS, points.shape[1]), replace=False)
    anchors = points[:, chosen].T
    squares = -2 * anchors @ points
    squares += np.sum(anchors**2, axis=1, keepdims=True)
    squares[np.arange(len(chosen)), chosen] = np.inf
    return np.sqrt(np.maximum(squares.min(axis=0) + np.sum(points**2, axis=0), 0))
