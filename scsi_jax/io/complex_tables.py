"""Tables of complex values, on their way to a method and on their way back to a file."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, warn
from scsi_jax.io.lazy import mapped
from scsi_jax.io.table import Table
from scsi_jax.spaces.pairing import Pairing, is_complex, pairing_of

_HOLD_COMPLEX = ".npy", ".npz", ".h5", ".hdf5", ".hdf", ".mat"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PairedTable(Table):
    """Its values are the real and imaginary parts of those of ``original``."""

    original: Table
    pairing: Pairing

    def locate(self, row: int, column: int | None = None) -> str:
        if column is not None:
            marks = np.arange(np.prod(self.shape[1:])).reshape(self.shape[1:]) == column
            column = int(np.abs(self.pairing.join(marks)).argmax())
        return self.original.locate(row, column)

    def __getitem__(self, index: Any) -> Any:
        found = self.original[index]
        return in_pairs(found, self.pairing) if isinstance(found, Table) else self.values[index]


def in_pairs(table: Table, pairing: Pairing | None = None, axes: str | None = None) -> Table:
    """A complex table as a `PairedTable`, which reads nothing yet. Any other stays as it is."""
    if not is_complex(table.values):
        return table
    shape = table.shape[1:]
    if pairing is None or -pairing.channels > len(shape):
        pairing = pairing_of(shape, axes)
    values = mapped(table.values, pairing.split)
    about = {"notes": table.notes, "doubts": table.doubts, "units": table.units}
    return PairedTable(values, table.source, **about, original=table, pairing=pairing)  # type: ignore[arg-type]


def pairing_in(table: Table) -> Pairing | None:
    return table.pairing if isinstance(table, PairedTable) else None


def unpaired(table: Table) -> Table:
    """The inverse of `in_pairs`."""
    return table.original if isinstance(table, PairedTable) else table


def require_room(path: Path, holds_images: bool) -> None:
    """Refuse a file that can hold neither complex values nor a picture of them."""
    if not (holds_images or path.suffix.lower() in _HOLD_COMPLEX):
        raise InputError(
            f"{path} cannot hold complex values. Give a name that ends in .npy, .npz, .h5 or .mat, "
            "or write the real and imaginary parts as columns."
        )


def as_written(path: Path, batches: Iterator[np.ndarray], holds_images: bool) -> Iterator[Any]:
    """Complex values as they are, or their magnitudes for a format of images."""
    for i, batch in enumerate(batches):
        if not is_complex(batch):
            yield batch
            continue
        require_room(path, holds_images)
        if holds_images and not i:
            warn(f"{path} gets the magnitudes. To keep the phase too, write .npy, .h5 or .mat.")
        yield np.abs(batch) if holds_images else batch
