"""Records as Markdown: a table for each split, with the figures on which targets are set."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.laws.problems import GROWN, PROBLEMS, SIZES, Problem
from benchmarks.laws.trials import BUDGET, Record

_COLUMNS = {
    "scsi": ("scsi", "bounds"),
    f"{BUDGET:,} calls": ("scsi", "budget"),
    "No bounds": ("scsi", "unbounded"),
    "XD": ("xd", "bounds"),
    "Unfolding": ("unfolding", "bounds"),
    "Clean": ("clean", "bounds"),
}
_LIMITS = {"bounds": 0.05, "budget": 0.08, "unbounded": 0.1}  # On the distance of a black box.
_XD_MARGIN = 1.25


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _select(records: list[Record], **wanted: Any) -> list[Record]:
    return [record for record in records if wanted.items() <= record.items()]


def _mean(records: list[Record], key: str) -> float:
    values = [record[key] for record in records if key in record]
    return float(np.mean(values)) if values else np.nan


def _spoke_up(record: Record) -> bool:
    return "refusal" in record or bool(record.get("warnings"))


def _cell(records: list[Record], key: str) -> str:
    mean = _mean(records, key)
    notes = {
        "refused": sum("refusal" in record for record in records),
        "wrong": len(_select(records, grade="wrong")),
        "close": len(_select(records, grade="close")),
        "warned": sum(map(_spoke_up, _select(records, grade="consistent"))),
    }
    figure = [] if np.isnan(mean) else [f"{mean:.3f}"]
    return ", ".join(figure + [f"{count} {note}" for note, count in notes.items() if count])


def _row(name: str, records: list[Record]) -> list[str]:
    key = "accuracy" if PROBLEMS[name].best_accuracy else "distance"
    cells = [_cell(_select(records, method=a, mode=b), key) for a, b in _COLUMNS.values()]
    ours = _select(records, method="scsi", mode="bounds")
    costs = (_mean(ours, key) for key in ("seconds", "simulations"))
    return [name, *cells, *("" if np.isnan(cost) else f"{cost:,.0f}" for cost in costs)]


def _with_xd(records: list[Record], name: str, key: str) -> np.ndarray:
    """Our figure and XD's, in a row for each seed that has both."""
    ours, theirs = (
        {r["seed"]: r.get(key, np.inf) for r in _select(records, problem=name, method=method)}
        for method in ("scsi", "xd")
    )
    return np.array([(ours[seed], theirs[seed]) for seed in ours if seed in theirs])


def _against_xd(problems: dict[str, Problem], records: list[Record]) -> Iterator[list[str]]:
    pairs = {name: _with_xd(records, name, "distance") for name in problems}
    ratios = {name: np.divide(*pair.mean(axis=0)) for name, pair in pairs.items() if len(pair)}
    if ratios:
        mean, worst = np.exp(np.log(list(ratios.values())).mean()), max(ratios, key=ratios.get)
        yield [f"Distance over XD's, geometric mean of {len(ratios)}", f"{mean:.2f}", "0.8"]
        yield ["The largest", f"{ratios[worst]:.2f} ({worst})", f"{_XD_MARGIN}"]


def _black_boxes(problems: dict[str, Problem], records: list[Record]) -> Iterator[list[str]]:
    for mode, limit in _LIMITS.items():
        found = {
            name: runs
            for name, problem in problems.items()
            if problem.bounds and not problem.best_accuracy
            if (runs := _select(records, problem=name, method="scsi", mode=mode))
        }
        missed = []
        for name, runs in found.items():
            if mode == "unbounded":  # A refusal or a warning is a right answer here.
                runs = [run for run in runs if not _spoke_up(run)]
            if runs and not np.mean([run.get("distance", np.inf) for run in runs]) <= limit:
                missed.append(name)
        if found:
            yield [f"Black boxes beyond {limit}, {mode}", _share(missed, len(found)), "none"]


def _share(names: list[str], total: int) -> str:
    return f"{len(names)} of {total}" + (f" ({', '.join(sorted(set(names)))})" if names else "")


def _is_good(record: Record, records: list[Record]) -> bool:
    """Whether a fit meets its own target, so that "wrong" is a false alarm."""
    problem = PROBLEMS[record["problem"]]
    if problem.best_accuracy:
        return record["accuracy"] <= problem.best_accuracy + 0.02
    rival = _select(records, problem=record["problem"], method="xd", seed=record["seed"])
    return record["distance"] <= np.fmax(
        _LIMITS[record["mode"]], _XD_MARGIN * _mean(rival, "distance")
    )


def _growth(fits: list[Record]) -> Iterator[list[str]]:
    for name, rows in itertools.product(GROWN, SIZES[1:]):
        small, large = (
            _mean(_select(fits, problem=f"{name}_{size}", mode="bounds"), "seconds")
            for size in (SIZES[0], rows)
        )
        if np.isfinite(large / small):
            label = f"Time at {rows:,} rows over that at {SIZES[0]:,}, {name}"
            yield [label, f"{large / small:.1f}", f"{rows // SIZES[0]}"]


def _summary(problems: dict[str, Problem], records: list[Record]) -> Iterator[list[str]]:
    yield from _against_xd(problems, records)
    yield from _black_boxes(problems, records)
    fits = [record for record in records if "grade" in record]
    for name, problem in problems.items():
        if problem.best_accuracy and (runs := _select(fits, problem=name, mode="bounds")):
            target = problem.best_accuracy + 0.02
            yield [f"Accuracy, {name}", f"{_mean(runs, 'accuracy'):.3f}", f"{target:.2f}"]
    if good := [fit for fit in fits if _is_good(fit, records)]:
        alarms = [fit["problem"] for fit in good if fit["grade"] == "wrong"]
        yield ["False alarms on good fits", _share(alarms, len(good)), "1 in 20"]
    if seconds := [fit["seconds"] for fit in fits if problems[fit["problem"]].rows <= 10_000]:
        yield ["Median seconds, up to 10,000 rows", f"{np.median(seconds):.0f}", "20"]
    yield from _growth(fits)


def split_report(problems: dict[str, Problem], records: list[Record]) -> str:
    """Each figure is a mean over the seeds: a distance, or for Sourcerer's tasks an accuracy."""
    records = [record for record in records if record["problem"] in problems]
    rows = [_row(name, _select(records, problem=name)) for name in problems]
    tables = [markdown(["Problem", *_COLUMNS, "Seconds", "Simulations"], rows)]
    if summary := list(_summary(problems, records)):
        tables.append(markdown(["Figure", "Found", "At most"], summary))
    return "\n\n".join(tables)


def scatter_report(records: list[Record]) -> str:
    pairs = _with_xd(records, "line", "scatter")
    if not len(pairs):
        return "The scatter about the line needs the methods scsi and xd."
    (ours, theirs), gaps = pairs.mean(axis=0), abs(pairs[:, 0] - pairs[:, 1])
    return (
        f"The scatter about the line is 0.4. Over {len(pairs)} seeds, we find {ours:.3f} and XD "
        f"{theirs:.3f}. On the same data they differ by {gaps.mean():.3f} on average, and by "
        f"{gaps.max():.3f} at most. The target is 0.05."
    )
