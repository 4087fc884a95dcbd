"""AnnData, in memory or as the elements of a file, and the elements that go with results."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import limits, matrices
from scsi_jax.io.annotations import Annotations, Elements
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.lazy import LazyRows, Rows, picked, select
from scsi_jax.io.memory import pandas_tables
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table, variables_of

INPUT = "input"
"""The layer of the results that keeps the input's ``X``."""

# What the axes of each element, or of each member of one, run along: examples or variables.
_AXES = {"layers": "ev", "obsm": "e", "varm": "v", "obsp": "ee", "varp": "vv", "uns": ""}
_OF_RAW = {"X": "e", "var": "", "varm": ""}


def library() -> Any:
    return import_extra("anndata.io", "h5ad", "AnnData")


def is_in_a_file(element: Any) -> bool:
    return type(element).__module__.startswith("h5py")


def loaded(element: Any, where: object) -> Any:
    if isinstance(element, LazyRows):
        return element.sparse(np.arange(len(element))) if element.sparse else element[:]
    if not is_in_a_file(element):
        return element
    sizes = [getattr(element, "nbytes", 0)]
    if isinstance(element, Mapping):
        element.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))  # type: ignore[attr-defined]
    limits.check_bytes(sum(sizes), limits.LOADED_BYTES, where, f"Leave out its {element.name}")
    return library().read_elem(element)


def from_anndata(given: Any, name: str, options: ReadOptions) -> Table:
    elements = functools.partial(_elements_of, given)
    with elements() as found:
        return from_elements(found, elements, name, options, rebuild=_rebuilt)


def _elements_of(given: Any) -> AbstractContextManager[Elements]:
    """The matrices of a backed object stay in its file."""

    def matrix(owner: Any) -> Any:
        return getattr(values := owner.X, "group", values)

    def members(mapping: Any) -> dict[str, Any]:
        return {key: mapping[key] for key in mapping if key is not None}  # That one is X.

    found = {"X": matrix(given), "obs": given.obs, "var": given.var}
    found |= {name: members(getattr(given, name)) for name in _AXES}
    if (raw := given.raw) is not None:
        found["raw"] = {"X": matrix(raw), "var": raw.var, "varm": members(raw.varm)}
    return contextlib.nullcontext({k: v for k, v in found.items() if v is not None})


def from_elements(
    elements: Elements,
    again: Callable[[], AbstractContextManager[Elements]],
    source: Path | str,
    options: ReadOptions,
    **facts: Any,
) -> Table:
    """The matrix that ``key`` names, with ``obs`` as the other columns.

    Args:
        again: Opens the elements when results are written.
    """
    key, stored, notes = _chosen(elements, options.key, source)
    is_raw = key == "raw"
    obs, var = (
        loaded(frame, source)
        for frame in (elements["obs"], (elements["raw"] if is_raw else elements)["var"])
    )
    index = Column(obs.index.name or "obs_names", _cells(obs.index.to_series(), source), role="id")
    beside = [index] + [
        Column(str(name), _cells(series, source))
        for name, series in obs.items()
        if name != index.name
    ]
    variables = {str(name): _cells(series, source) for name, series in var.items()}
    names, about = list(map(str, var.index)), Annotations(variables, again, is_raw)
    matrix = matrices.as_rows(stored, source)
    return matrices.from_matrix(matrix, source, options, names, beside, about, notes=notes, **facts)


def _cells(series: Any, source: object) -> np.ndarray:
    return pandas_tables.cells_of(series, str(source))


def _chosen(elements: Elements, key: str, source: object) -> tuple[str, Any, tuple[str, ...]]:
    """The name of the matrix to read, the matrix, and a note if there are others."""
    found = {"X": elements["X"]} if "X" in elements else {}
    if isinstance(raw := elements.get("raw"), Mapping) and "X" in raw:
        found["raw"] = raw["X"]
    for name, layer in elements.get("layers", {}).items():
        found[f"layers/{name}" if name in ("X", "raw") else name] = layer
    key = "raw" if key in ("raw.X", "raw/X") else key
    name = key or (next(iter(found)) if len(found) == 1 else "X")
    name = name if name in found else name.removeprefix("layers/")
    if name not in found:
        remedy = f"Set {setting('key')} to one of: {listing(found)}" if found else "Save it with X"
        raise InputError(f"{source} has no matrix {name}. {remedy}.")
    note = f"{source}: read {name} of {listing(found)}. For another, set {setting('key')}."
    return name, found[name], (note,) * (len(found) > 1 and not key)


class Part(NamedTuple):
    """An element of the input that goes with the results, and the positions along its axes.

    ``None`` stands for a whole axis.
    """

    name: str
    element: Any
    positions: tuple[np.ndarray | None, ...] = ()

    @property
    def is_whole(self) -> bool:
        return all(at is None for at in self.positions)

    @property
    def is_matrix(self) -> bool:
        """Whether it is as large as ``X``, and so is read a few rows at a time."""
        return self.name.startswith("layers/") or self.name == "raw/X"

    def rows(self, where: object) -> Rows:
        rows, columns = (*self.positions, None)[:2]
        matrix = matrices.as_rows(self.element, where)
        matrix = matrix if rows is None else select(matrix, rows)
        return matrix if columns is None else picked(matrix, columns)

    def value(self, where: object) -> Any:
        """In memory, and sparse if it was."""
        if self.is_matrix and not self.is_whole:
            return loaded(self.rows(where), where)
        value = loaded(self.element, where)
        for axis, at in enumerate(self.positions):
            if at is not None:
                value = value[:, at] if axis else getattr(value, "iloc", value)[at]
        return value


def parts(results: Results, elements: Elements) -> Iterator[Part]:
    """All but ``X`` of the AnnData of these results: what the input has for their rows and columns.

    An input without ``obs`` or ``var`` gets them from its columns.
    """
    like, (count, width) = results.like, (*results.shape, 1)[:2]
    is_raw = bool(like.annotations and like.annotations.is_raw)
    along: dict[str, np.ndarray | None] = {}
    if count == len(like):
        along["e"] = like.rows
    if len(variables := variables_of(like)) == width:
        along["v"] = np.array(variables)
    var = elements["raw"]["var"] if is_raw else elements.get("var")
    obs = elements["obs"] if "obs" in elements and "e" in along else None
    obs = _obs(results) if obs is None else Part("obs", obs, (along["e"],)).value(like.source)
    var = None if var is None or "v" not in along else loaded(var, like.source)
    yield Part("obs", obs)
    yield Part("var", _var(results, width) if var is None else var.iloc[along["v"]])

    if "X" in elements or "obs" in elements:
        sizes = _sizes(elements, like.source)
        for axis, at in along.items():
            if at is not None and np.array_equal(at, range(sizes[axis])):
                along[axis] = None
    if is_raw:
        along.pop("v", None)  # The other elements are along other variables.
    groups = {name: dict(elements.get(name, {})) for name in _AXES}
    if "X" in elements:
        groups["layers"][distinct_names([*groups["layers"], INPUT])[-1]] = elements["X"]
    if (rows := along.get("e")) is not None and len(np.unique(rows)) < len(rows):
        groups["obsp"] = {}  # Each repeat of the rows would multiply its size.
    members = [(f"{g}/{k}", v, _AXES[g]) for g, group in groups.items() for k, v in group.items()]
    if isinstance(raw := elements.get("raw"), Mapping) and "e" in along:
        members += [(f"raw/{name}", raw[name], _OF_RAW[name]) for name in _OF_RAW if name in raw]
    for name, element, axes in members:
        if along.keys() >= set(axes):
            yield Part(name, element, tuple(along[axis] for axis in axes))


def _sizes(elements: Elements, where: object) -> dict[str, int]:
    if "obs" not in elements:
        return dict(zip("ev", elements["X"].shape, strict=True))
    return {"e": len(loaded(elements["obs"], where)), "v": len(loaded(elements["var"], where))}


def _frame(columns: Mapping[str, Any], index: Any, label: str | None = None) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, pd.Index(list(map(str, index)), name=label))


def _obs(results: Results) -> Any:
    """The input's other columns, under the first of its IDs if that is text."""
    others = [c for c in results.layout()[0] if c.role != "signal" and c.is_flat]
    names = distinct_names(column.name.replace("/", "_") for column in others)
    columns = {name: as_cells(c.cells[:]) for name, c in zip(names, others, strict=True)}
    ids = (n for n, c in zip(names, others, strict=True) if c.role == "id" and c.is_text)
    index = columns.pop(label) if (label := next(ids, None)) else range(results.shape[0])
    return _frame(columns, index, label)


def _var(results: Results, width: int) -> Any:
    like = results.like
    if not like.columns or like.shape[1:] != (width,):
        return _frame({}, range(width))
    return _frame(results.variables() | ({"unit": like.units} if like.units else {}), like.columns)


def _rebuilt(result: Table) -> Any:
    import anndata

    assert result.annotations is not None
    if len(result.shape) != 2:
        raise InputError(f"AnnData cannot hold results of shape {result.shape}. Take the array.")
    made: dict[str, Any] = {}
    like = result if result.rows is not None else result[:0]
    with result.annotations.elements() as elements:
        for part in parts(Results((), result.shape, result.values.dtype, like), elements):
            group, _, name = part.name.rpartition("/")
            value = part.value(result.source)  # A view of AnnData's has no sound deep copy.
            value = value.copy() if getattr(value, "ndim", 0) else copy.deepcopy(value)
            (made.setdefault(group, {}) if group else made)[name] = value
    return anndata.AnnData(result.values, **made)
