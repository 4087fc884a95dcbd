"""Counts as 10x Genomics' Cell Ranger names them: features by barcodes, which we turn."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.io import limits, matrices
from scsi_jax.io.annotations import Annotations
from scsi_jax.io.columns.column import Column, as_cells
from scsi_jax.io.lazy import Rows
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table

ID, KIND, BARCODE = "gene_ids", "feature_types", "barcode"  # The first two are Scanpy's names.


def from_counts(
    matrix: Rows,
    path: Path,
    options: ReadOptions,
    barcodes: np.ndarray | None,
    names: Sequence[str] | None,
    variables: Mapping[str, np.ndarray],
    is_turned: bool,
    notes: Sequence[str] = (),
) -> Table:
    """``matrix`` has an example in each row, whichever way the file stores it."""
    beside = [] if barcodes is None else [Column(BARCODE, barcodes, role="id")]
    if len(kinds := dict.fromkeys(variables.get(KIND, ()))) > 1:
        mixed = f"{path} has features of the types {listing(kinds)}, and all were read."
        notes = [*notes, f"{mixed} To choose some, set {setting('columns')}."]
    about = Annotations(variables, lambda: contextlib.nullcontext({"X": matrix}), False, is_turned)
    names = None if names is None else _distinct(names)
    return matrices.from_matrix(matrix, path, options, names, beside, about, notes=tuple(notes))


def _distinct(symbols: Sequence[str]) -> list[str]:
    """Some genes share a symbol. The later ones get -1, -2 and so on, as Scanpy gives them."""
    used, repeats, names = set(symbols), Counter[str](), []
    for symbol in symbols:
        name = symbol
        while repeats[symbol] and (name := f"{symbol}-{repeats[symbol]}") in used:
            repeats[symbol] += 1
        repeats[symbol] += 1
        used.add(name)
        names.append(name)
    return names


def is_hdf5_of_counts(file: Any) -> bool:
    """Whether it is a ``feature_bc_matrix.h5`` of Cell Ranger 3 or later."""
    return all(f"matrix/{name}" in file for name in ("indptr", "barcodes", "features/name"))


def read_hdf5(file: Any, path: Path, options: ReadOptions) -> Table:
    group = file["matrix"]
    matrices.refuse_links(group, path)

    def text(name: str) -> np.ndarray:
        limits.check_bytes(group[name].nbytes, limits.LOADED_BYTES, path)
        return as_cells(group[name][()], path)

    # Features by barcodes in CSC is, entry for entry, barcodes by features in CSR.
    matrix = matrices.from_hdf5_group(group, group["shape"][:2][::-1], True, path)
    variables = {ID: text("features/id"), KIND: text("features/feature_type")}
    names = text("features/name").tolist()
    return from_counts(matrix, path, options, text("barcodes"), names, variables, True)
