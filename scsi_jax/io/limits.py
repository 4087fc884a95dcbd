"""Limits on size. A file's header is checked against them before its data is read."""

import math

from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape

GIB = 2**30

EXAMPLE_VALUES = 2**30
ARRAY_VALUES = 2**40
LOADED_BYTES = 4 * GIB
SPARSE_BYTES = GIB  # of the entries of a sparse matrix, past which they stay on disk if they can
UNPACKED_BYTES = 64 * GIB
TEXT_BYTES = 2 * GIB
PARSED_BYTES = GIB // 2  # for the formats that a library parses in Python, all at once
PARSED_CELLS = 2**26  # in those formats, each of which becomes an object
LINE_CHARACTERS = 2**26
LINE_CELLS = 2**21

_AS_NPY = "Save the values as an array in a .npy file, which is streamed"


def check_shape(shape: Shape, where: object) -> None:
    if not shape:
        raise InputError(f"{where} holds a single number. Give an array with one example per row.")
    if min(shape) < 1:
        raise InputError(f"{where} is empty: its shape is {shape}. Give at least one example.")
    if math.prod(shape[1:]) > EXAMPLE_VALUES:
        raise InputError(
            f"{where} has examples of shape {shape[1:]}, past the limit of {EXAMPLE_VALUES:,} "
            "values each. Cut them into tiles."
        )
    if math.prod(shape) > ARRAY_VALUES:
        raise InputError(
            f"{where} has shape {shape}, past the limit of {ARRAY_VALUES:,} values. Give a part."
        )


def check_bytes(size: int, limit: int, where: object, remedy: str = _AS_NPY) -> None:
    if size > limit:
        raise InputError(
            f"{where} takes {size / GIB:,.1f} GiB or more, past the limit of {limit / GIB:g} GiB "
            f"for this kind of file. {remedy}."
        )
