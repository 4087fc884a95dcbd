"""What an item of the paper yields, and the files that it becomes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from scsi_jax import plots
from scsi_jax.diagnostics.verdict import Verdict
from scsi_jax.experiments.scores import markdown
from scsi_jax.store.workdir import ledger, write_json

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Report:
    """A table, pictures, or both.

    Attributes:
        rows: All the figures of each row, for the JSON file.
        columns: The keys that the Markdown shows, if some row has them.
        note: What a reader of the table must know.
        pictures: The panels in the paper's order.
    """

    rows: Sequence[Row] = ()
    columns: Sequence[str] = ()
    note: str = ""
    pictures: Sequence[Figure] = ()


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        verdict = Verdict(**value)
        return verdict.grade if verdict.gap is None else f"{verdict.grade} (gap {verdict.gap:.2f})"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else value or ""


def _markdown(rows: Sequence[Row], columns: Sequence[str]) -> str:
    shown = [key for key in columns if any(key in row for row in rows)]
    header = [key.replace("_", " ") for key in shown]
    return markdown([header, *([_text(row.get(key)) for key in shown] for row in rows)])


def _finite(row: Row) -> Row:
    """JSON has no NaN."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}


def write(report: Report, stem: Path, title: str, settings: Mapping[str, Any]) -> str:
    """Write ``stem`` as Markdown, as JSON and as any pictures, and return what to print."""
    table = _markdown(report.rows, report.columns) if report.rows else ""
    text = "\n\n".join(filter(None, [title, table, report.note])) + "\n"
    files = [stem.with_suffix(".md"), stem.with_suffix(".json")]
    record = ledger(stem.parent)
    with record.replacing(files[0]) as draft:
        draft.write_text(text, encoding="utf-8")
    rows = [_finite(row) for row in report.rows]
    write_json(files[1], {"title": title, **settings, "note": report.note, "rows": rows}, record)
    for letter, picture in zip("abcdef", report.pictures, strict=False):
        files.append(stem.with_name(f"{stem.name}{letter * (len(report.pictures) > 1)}.png"))
        with record.replacing(files[-1]) as draft:
            plots.save(picture, draft)
    return f"{text}\nWrote {', '.join(map(str, files))}.\n"
