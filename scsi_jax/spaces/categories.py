"""The categories that the values of an example are in."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError
from scsi_jax.io.columns.column import Labels, find
from scsi_jax.io.columns.labels import MOST_CATEGORIES, too_many
from scsi_jax.io.options import listing
from scsi_jax.spaces.shapes import Shape

AUTO = "auto"
_FORMS = (
    'Give their number, as in 3; their labels, as in ["no", "yes"] or range(1, 6); one of these '
    'for each column, in a list or a dict, with None for a real one; or "auto".'
)


@dataclasses.dataclass(frozen=True)
class Categories:
    """What each value of ``x`` may be. See ``model.space.categories``.

    A simulator gets each category as its place among the labels, from 0.

    Attributes:
        labels: Those of all the values, as the only entry, or an entry for each column. That of a
            real column is ``None``.
    """

    labels: tuple[Labels | None, ...]

    @property
    def counts(self) -> Int[np.ndarray, " #column"]:
        """How many categories each entry has. It is 0 for a real column."""
        return np.array([len(labels or ()) for labels in self.labels])

    @property
    def most(self) -> int:
        """The largest of the `counts`."""
        return int(self.counts.max())

    @property
    def is_mixed(self) -> bool:
        """Whether some columns are real."""
        return None in self.labels

    def __str__(self) -> str:
        least, most = min(filter(None, self.counts)), self.most
        real = f", and {self.labels.count(None)} real columns" * self.is_mixed
        return f"{least} to " * int(least < most) + f"{most}{real}"


def from_json(saved: Mapping[str, Any] | None) -> Categories | None:
    return saved and Categories(tuple(each and tuple(each) for each in saved["labels"]))  # type: ignore[return-value]


def nearest_codes(x: Any, counts: Int[np.ndarray, " #column"]) -> Any:
    """Any NumPy or JAX values as the nearest categories: integers, unless some columns are real."""
    xp = x.__array_namespace__()
    whole = xp.maximum(xp.minimum(x.round(), counts - 1), 0)  # clip takes as long as a simulator
    return whole.astype(int) if 0 not in counts.tolist() else xp.where(counts > 0, whole, x)


def as_scores(categories: Categories) -> np.ndarray:
    """What each category counts for in a mean: its label if that is a number, and else its code."""
    scores = np.tile(np.arange(float(categories.most)), (len(categories.labels), 1))
    for row, labels in zip(scores, categories.labels, strict=True):
        if labels and not isinstance(labels[0], str):
            row[: len(labels)] = labels
    return scores


def _is_list(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str | Mapping)


def _is_count(given: Any) -> bool:
    return isinstance(given, Integral) and not isinstance(given, bool)


def _are_labels(given: Any) -> bool:
    """A list of whole numbers is not: it gives a count for each column."""
    if not _is_list(given) or not len(given):
        return False
    is_named = all(isinstance(item, str | bool | np.bool_) and item != AUTO for item in given)
    return is_named or isinstance(given, range)


def _entry(given: Any, found: Labels | None, where: str) -> Labels | None:
    """The labels of one column, or of all. ``found`` are those that the observations have."""
    if given is None or (_is_count(given) and given == 0):
        return None
    if isinstance(given, str) and given == AUTO:
        labels = found
    elif _is_count(given) and given > 0:
        if given > MOST_CATEGORIES:
            raise too_many(where, given)
        if found and len(found) != given:
            raise InputError(
                f"{where} has {len(found)} labels ({listing(found)}), but categories says {given}. "
                'Correct the data, list the labels in categories, or give "auto".'
            )
        labels = found or tuple(range(given))
    elif _is_list(given) and all(isinstance(item, str | Real | np.bool_) for item in given):
        labels = tuple(np.array(list(given)).tolist())
        if not labels or len(set(labels)) < len(labels) or any(item != item for item in labels):
            raise InputError(
                f"The labels of {where} are {listing(labels)}. Give each once, no NaN."
            )
    else:
        raise InputError(f"categories has {given!r} for {where}. {_FORMS}")
    if labels and len(labels) > MOST_CATEGORIES:
        raise too_many(where, len(labels))
    return labels


def _by_column(given: Mapping[Any, Any], columns: Sequence[str]) -> list[Any]:
    """A column that is not named is real, unless it holds labels."""
    entries: list[Any] = [...] * len(columns)
    for name, entry in given.items():
        if len(places := find(str(name), columns)) != 1:
            raise InputError(
                f"categories names {name}, which is not a column of x. Choose from: "
                f"{listing(columns, 20)}."
            )
        entries[places[0]] = entry
    return entries


def read_categories(
    given: Any,
    shape: Shape,
    columns: Sequence[str] | None,
    labels: Sequence[Labels | None],
    levels: Callable[[int], Labels | None],
) -> Categories:
    """From the argument of `fit`.

    Args:
        shape: That of one clean example, with any channels last.
        columns: The names of its columns, if it has any.
        labels: Those in each column of the observations that does not hold plain numbers. Where
            ``y`` has not the columns of ``x``, there is one entry for all of them.
        levels: Gives one such entry, or else the values there if they are a few whole numbers.
    """
    if isinstance(given, Categories):
        given = given.labels
    names = columns or [str(j) for j in range(shape[-1])]
    if isinstance(given, Mapping):
        given = _by_column(given, names)
    is_for_all = not _is_list(given) or _are_labels(given)
    entries = [given] if is_for_all else list(given)
    if len(entries) not in (1, shape[-1]):
        raise InputError(
            f"categories has {len(entries)} entries, but x has {shape[-1]} columns. {_FORMS}"
        )
    if is_for_all and _is_count(given) and len(shared := _union(labels)) == given:
        entries = [shared if None not in labels else given]  # A column may lack some of them.
    count = max(len(entries), len(labels))
    places = [f"column {name}" for name in names] if count == len(names) else ["x"]
    found = []
    for j, where in enumerate(places):
        entry, own = entries[j % len(entries)], labels[j % len(labels)]
        if isinstance(entry, str):
            own = levels(j % len(labels))
        found.append(_entry(AUTO if entry is ... else entry, own, where))
    if not any(found):
        raise InputError(f"categories is {given!r:.80}, and no column is in categories. {_FORMS}")
    return Categories(tuple(found[:1] if len(set(found)) == 1 else found))


def _union(labels: Sequence[Labels | None]) -> Labels:
    """In the order of the longest, if that has them all."""
    longest, every = (
        max(labels, key=lambda own: len(own or ())),
        {a for b in labels for a in b or ()},
    )
    return longest if longest and set(longest) == every else tuple(sorted(every, key=str))
