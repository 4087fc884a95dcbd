"""Matrix Market files, through SciPy, with the names that lie beside them as in a 10x folder."""

import codecs
import csv
import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits, matrices, streams
from scsi_jax.io.columns.column import as_cells, as_text
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import tenx
from scsi_jax.io.options import ReadOptions, setting
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table

_NAME = re.compile(r"(?is)(.*?)(matrix)?\.mtx(\.gz|\.bz2|\.xz)?")
_BANNER = b"%%matrixmarket"
_WAYS = ("rows", "columns")
_SAID = "% The examples are the {}."  # in the files that we write
_OF_CELL_RANGER = b"%metadata_json"
_BYTES_PER_ENTRY = 16  # two indices and a value
_REAL = rb"-?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf(?:inity)?))"
_VALUES = {"integer": rb"-?\d+", "unsigned-integer": rb"\d+", "real": _REAL, "double": _REAL}
_REMEDY = "Save it as .h5ad in CSR, which is streamed"


def is_matrix(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def names_beside(path: Path) -> tuple[Path, Path]:
    """Where the names of the examples and of the variables are written.

    With ``a_matrix.mtx.gz`` goes ``a_barcodes.tsv.gz``, and with ``b.mtx`` goes ``b.barcodes.tsv``.
    """
    start, word, packing = _NAME.findall(path.name)[0]
    start += "" if word else "."
    return path.with_name(f"{start}barcodes.tsv{packing}"), path.with_name(
        f"{start}features.tsv{packing}"
    )


def read(path: Path, options: ReadOptions) -> Table:
    if options.key not in ("", *_WAYS):
        raise InputError(
            f"{path} holds one matrix. Set {setting('key')} to rows or columns, to say which of "
            "them are the examples."
        )
    comments, shape = _read_header(path)
    examples, variables = (
        _names(path, kinds, options) for kinds in (["barcodes"], ["features", "genes"])
    )
    said = options.key or next((w for w in _WAYS if _SAID.format(w).encode() in comments), "")
    is_turned = _is_turned(path, shape, said, _OF_CELL_RANGER in comments, examples, variables)
    stored = _entries(path)
    matrix = matrices.as_rows(stored.T if is_turned else stored, path)
    way, other = _WAYS[is_turned], _WAYS[not is_turned]
    notes = [f"{path}: the examples are its {way}."] * (not said)
    if notes and not (examples or variables):
        notes[0] += f" If they are its {other}, set {setting('key')} to {other}."
    barcodes = as_text([cells[0] for cells in examples], path) if examples else None
    columns = [as_text(cells, path) for cells in zip_longest(*variables, fillvalue="")]
    if len(columns) == 1 and all(re.search("[,;]", name) for name in columns[0]):
        notes.append(f"{path}: each whole line of its features is a name. Only tabs part cells.")
    # A symbol follows its ID, which stands in where there is none.
    names = [next(filter(None, cells[1::-1]), "") for cells in variables] or None
    about = dict(zip((tenx.ID, tenx.KIND), columns[::2] if columns[1:] else (), strict=False))
    return tenx.from_counts(matrix, path, options, barcodes, names, about, is_turned, notes)


def _is_turned(
    path: Path,
    shape: tuple[int, int],
    said: str,
    is_of_cell_ranger: bool,
    examples: list[list[str]],
    variables: list[list[str]],
) -> bool:
    """As was said, or else as the numbers of names show. Where both ways fit them, it is 10x's."""
    ways = [said == "columns"] if said else [True, False]
    if not (examples or variables):
        return ways[0] if said else is_of_cell_ranger
    for is_turned in ways:
        count, width = shape[::-1] if is_turned else shape
        if len(examples) in (0, count) and len(variables) in (0, width):
            return is_turned
    raise InputError(
        f"{path} has {shape[0]:,} rows and {shape[1]:,} columns"
        f"{said and f', and its {said} are the examples'}, but {len(examples):,} barcodes and "
        f"{len(variables):,} features are named beside it. Those files must be this matrix's own, "
        "and whole, with one name in each line and no header."
    )


def _names(path: Path, kinds: Iterable[str], options: ReadOptions) -> list[list[str]]:
    """The cells of each line of the file of names that goes with this matrix, if there is one."""
    written = names_beside(path)[0]
    start = written.name.rpartition("barcodes")[0]
    endings = [written.name.rpartition(".tsv")[2], "", *streams.SUFFIXES]
    files = (
        path.with_name(f"{start}{kind}{suffix}{packing}")
        for packing in endings
        for kind in kinds
        for suffix in (".tsv", ".txt")
    )
    if (file := next(filter(Path.is_file, files), None)) is None:
        return []
    with reading(file, "a list of names"):
        streams.check_size(file, limits.PARSED_BYTES)
        with streams.opened(file, streams.detect_encoding(file, options.encoding, [])) as text:
            rows = csv.reader(text, delimiter="\t", skipinitialspace=True)
            lines = [cells for row in rows if any(cells := [cell.strip() for cell in row])]
    if not lines:
        raise InputError(f"{file} is empty. Copy or save it again.")
    return lines


def _header_lines(file: Any, path: Path) -> list[bytes]:
    """The banner, the comments, and last the sizes."""
    lines = [file.readline(limits.LINE_CHARACTERS).removeprefix(codecs.BOM_UTF8)]
    if not lines[0].lower().startswith(_BANNER):
        raise InputError(
            f"{path} is no Matrix Market file: its first line is not %%MatrixMarket and the kind "
            "of matrix, in ASCII. If it is in another format, end its name with that one's suffix."
        )
    while lines[-1] and lines[-1].strip()[:1] in (b"%", b""):
        lines.append(file.readline(limits.LINE_CHARACTERS))
    return lines


def _read_header(path: Path) -> tuple[bytes, tuple[int, int]]:
    import scipy.io

    with streams.opened(path) as file:
        header = b"".join(_header_lines(file, path))
    rows, columns, entries, _, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    if field == "complex":
        raise InputError(f"{path} holds complex values. Save their real and imaginary parts.")
    limits.check_shape((rows, columns), path)
    size = _BYTES_PER_ENTRY * (entries * (1 if symmetry == "general" else 2) + rows + columns)
    limits.check_bytes(size, limits.LOADED_BYTES, path, _REMEDY)
    return header, (rows, columns)


def _checked_text(file: Any, path: Path) -> Iterator[bytes]:
    """The file in whole lines, each of which is as the banner says.

    SciPy reads a number as far as it can and drops the rest, so ``2,5`` would pass for 2.
    """
    lines = _header_lines(file, path)
    _, _, layout, field, *_ = lines[0].decode().lower().split()
    cells = [rb"\d+"] * 2 * (layout == "coordinate") + [_VALUES.get(field, b"")]
    entry = rb"[ \t]+".join(filter(None, cells))
    # Possessive groups would be quicker, but they end in the wrong place in early Python 3.11.
    entries, count = re.compile(rb"(?:[ \t]*(?:%b[ \t]*)?\r*\n)*" % entry), len(lines)
    yield b"".join(lines)
    while block := file.read(2**20) + file.readline(limits.LINE_CHARACTERS):
        block += b"" if block.endswith(b"\n") else b"\n"
        found = entries.match(block)
        if found and (end := found.end()) < len(block):
            line = block[end : block.index(b"\n", end)][:60].decode(errors="replace").strip()
            number = count + block.count(b"\n", 0, end) + 1
            raise InputError(
                f'{path}, line {number}: "{line}" is no entry of a matrix of the kind "{layout} '
                f'{field}". Correct it or the first line. If it is the last, the file is cut short.'
            )
        count += block.count(b"\n")
        yield block


def _entries(path: Path) -> Any:
    """SciPy is given a plain copy, which has been checked."""
    import scipy.io

    # After an error SciPy still holds the copy, which Windows then refuses to remove.
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder, streams.opened(path) as file:
        with (copy := Path(folder, "matrix.mtx")).open("wb") as plain:
            for block in _checked_text(file, path):
                plain.write(block)
                limits.check_bytes(plain.tell(), limits.UNPACKED_BYTES, path, _REMEDY)
        return scipy.io.mmread(copy, spmatrix=False)


def write(path: Path, results: Results) -> None:
    """As the input lay. Named results that are called as 10x calls its matrix lie as 10x's do."""
    import scipy.sparse

    fields, signal = results.layout()
    like, count = results.like, results.shape[0]
    width = results.shape[1] if results.shape[1:] else 1
    has_names = like.columns is not None and like.shape[1:] == (width,)
    ids = next((column for column in fields if column.role == "id" and column.is_flat), None)
    is_10x = has_names and bool(_NAME.findall(path.name)[0][1])
    is_turned = is_10x or bool(like.annotations and like.annotations.is_turned)
    dtype = np.dtype(np.int64) if results.dtype.kind in "biu" else results.dtype
    shape = (width, count) if is_turned else (count, width)
    with tempfile.TemporaryFile(dir=path.parent) as body:  # The header counts the entries.
        start = entries = 0
        for batch in results.batches:
            block = scipy.sparse.coo_array(batch.reshape(len(batch), width).astype(dtype))
            places = (block.row.astype(np.int64) + start, block.col)[:: -1 if is_turned else 1]
            body.write(_as_lines(scipy.sparse.coo_array((block.data, places), shape)))
            start, entries = start + len(batch), entries + block.nnz
        body.seek(0)
        field = "real" if dtype.kind == "f" else "integer"
        with streams.created(path) as text:
            text.write(f"%%MatrixMarket matrix coordinate {field} general\n")
            text.write(f"{_SAID.format(_WAYS[is_turned])}\n{shape[0]} {shape[1]} {entries}\n")
            text.flush()
            shutil.copyfileobj(body, text.buffer)
    barcodes, features = names_beside(path)
    if ids:
        _write_names(barcodes, [as_cells(ids.cells[:]).astype(str)])
    if has_names:
        names, about = [fields[i].name for i in signal], results.variables()
        kinds = about.get(tenx.KIND, ["Gene Expression"] * width if is_10x else None)
        _write_names(features, [about.get(tenx.ID, names), names, *[kinds] * (kinds is not None)])


def _as_lines(block: Any) -> bytes:
    """Its entries, without the header that SciPy gives them."""
    import scipy.io

    scipy.io.mmwrite(text := io.BytesIO(), block, symmetry="general")
    return re.sub(rb"\A(%.*\n)+.*\n", b"", text.getvalue())


def _write_names(path: Path, columns: list[Any]) -> None:
    with streams.created(path) as text:
        text.writelines("\t".join(map(str, cells)) + "\n" for cells in zip(*columns, strict=True))
