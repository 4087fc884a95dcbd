"""The data frames and series of pandas."""

import functools
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from scsi_jax.io import assembly
from scsi_jax.io.columns.column import Column, Labels, as_cells
from scsi_jax.io.columns.labels import numbered
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table

_NOTHING = ("NoneType", "MaskedConstant", "NAType", "NaTType")


def from_pandas(given: Any, name: str, options: ReadOptions) -> Table:
    frame = given.to_frame() if given.ndim == 1 else given
    has_header = list(frame.columns) != list(range(frame.shape[1]))
    columns = [
        Column(
            _name(label) if has_header else str(at + 1),
            cells_of(frame.iloc[:, at], name),
            at=at,
            order=_order(frame.dtypes.iloc[at], name),
        )
        for at, label in enumerate(frame.columns)
    ]
    index = frame.index
    if any(index.names) or index.dtype.kind not in "iu":
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        columns += [
            Column(_name(i.name or ""), cells_of(i.to_series(), name), role="id") for i in levels
        ]
    rebuild = functools.partial(_rebuilt, given)
    facts = {"has_header": has_header, "rebuild": rebuild, "is_flat": given.ndim == 1}
    return assembly.from_columns(columns, name, options, **facts)


def _name(label: Any) -> str:
    return "_".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


def _order(dtype: Any, name: str) -> Labels | None:
    """The labels of a categorical as its cells have them, or of truths that may be missing."""
    if hasattr(dtype, "categories"):
        found = cells_of(dtype.categories.to_series(), name).tolist()
        return tuple(item.strip() if isinstance(item, str) else item for item in found)
    return (False, True) if dtype.kind == "b" else None


def _as_given(column: Column, dtype: Any) -> Any:
    """Labels in the type that they came in. A categorical gains any that it lacked."""
    import pandas as pd

    if column.order is None or not (hasattr(dtype, "categories") or column.is_text):
        return column.cells[:]
    if not hasattr(dtype, "categories"):
        return pd.Series(column.cells[:], dtype=object if dtype.kind in "biuf" else dtype).array
    own = _order(dtype, column.name) or ()
    lacking = tuple(label for label in column.order if label not in own)
    codes = np.nan_to_num(numbered(column.cells[:], order=own + lacking)[0], nan=-1).astype(int)
    dtype = pd.CategoricalDtype([*dtype.categories, *lacking], dtype.ordered) if lacking else dtype
    return pd.Categorical.from_codes(codes, dtype=dtype)


def cells_of(series: Any, name: str) -> np.ndarray:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series.to_numpy()
    is_missing = series.isna().to_numpy()
    if series.dtype.kind in "biuf":  # nullable, sparse or backed by Arrow
        cells = series.fillna(False if series.dtype.kind == "b" else 0).to_numpy()
        return as_cells(
            np.ma.array(
                np.array(cells.tolist()) if cells.dtype == object else cells, mask=is_missing
            )
        )
    cells = series.to_numpy(object, copy=True)
    cells[is_missing] = None
    return from_objects(cells, name)


def from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    """Python objects as numbers or arrays if that is what they all are, else as text."""
    items = cells.ravel().tolist()
    is_missing = np.array([type(item).__name__ in _NOTHING for item in items], bool)
    present = [item for item, missing in zip(items, is_missing, strict=True) if not missing]
    kinds = set(map(type, present))
    if kinds and all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        found = np.array(present, float if kinds & {Decimal, Fraction} else None)
    elif kinds and kinds <= {list, tuple, np.ndarray} and len(set(map(len, present))) == 1:
        found = np.array(present)
    else:
        found = np.fromiter(present, object)
    whole = np.zeros((len(items), *found.shape[1:]), found.dtype)
    whole[~is_missing] = found
    mask = np.broadcast_to(is_missing.reshape(-1, *[1] * (whole.ndim - 1)), whole.shape)
    return as_cells(np.ma.array(whole, mask=mask), name).reshape(*cells.shape, *whole.shape[1:])


def _rebuilt(given: Any, result: Table) -> Any:
    import pandas as pd

    frame = given.to_frame() if given.ndim == 1 else given
    parts: list[tuple[Any, Any]] = []
    for column in result.fields:
        cells = column.cells[:]
        if column.at is not None and column.role != "signal":
            parts.append((frame.columns[column.at], frame.iloc[result.rows, column.at].array))
        elif column.at is not None:
            cells = (
                _as_given(column, frame.dtypes.iloc[column.at]) if column.is_flat else list(cells)
            )
            parts.append((frame.columns[column.at], cells))
        elif column.role == "signal":
            places = enumerate(cells.reshape(len(cells), -1).T)
            parts += [(f"{column.name}_{j}", place) for j, place in places]
    index = None if result.rows is None else frame.index[result.rows]
    made = pd.DataFrame({i: cells for i, (_, cells) in enumerate(parts)}, index=index)
    made.columns = (
        frame.columns
        if len(parts) == frame.shape[1]
        and all(c.at is not None or c.role == "id" for c in result.fields)
        else pd.Index([label for label, _ in parts])
    )
    if given.ndim == 1 and len(parts) == 1:
        made = made.iloc[:, 0].rename(given.name)
    made.attrs = dict(given.attrs)
    return made
