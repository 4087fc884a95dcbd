"""The suite's records as Markdown: for each of our methods a table, and the figures of targets."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.laws.report import markdown
from benchmarks.wide import runs

Groups = dict[tuple[str, str], list[runs.Record]]

GIVEN = "given limit"  # The method of a record that holds a limit from elsewhere.
_FORMS = {
    "Error": ".3f",
    "Limit": ".3f",
    "Linear": ".3f",
    "Error over the limit": ".2f",
    "Error over that with no budget": ".2f",
    "Distance": ".3f",
    "Covered": ".1%",
}


def _figures(groups: Groups, case: str, label: str) -> dict[str, float]:
    """What is known of one problem, as means over the seeds."""

    def error(label: str) -> float | None:
        return runs.mean(groups.get((case, label), []), "error")

    def over(other: float | None) -> float | None:
        return error(label) and other and error(label) / other

    records, limit = groups.get((case, label), []), error(GIVEN) or error("limit")
    unlimited = " ".join(word for word in label.split() if not word.startswith("max_simulations="))
    figures = {
        "Error": error(label),
        "Limit": limit,
        "Linear": error("linear"),
        "Error over the limit": over(limit),
        "Error over that with no budget": None if unlimited == label else over(error(unlimited)),
        "Distance": runs.mean(records, "distance"),
        "Covered": runs.mean(records, "coverage"),
    }
    return {name: value for name, value in figures.items() if value is not None}


def _summary(found: dict[str, dict[str, float]]) -> Iterator[list[str]]:
    for name in list(_FORMS)[3:]:
        cases = [case for case in found if name in found[case]]
        if cases:
            values, form = np.array([found[case][name] for case in cases]), _FORMS[name]
            worst = np.argmax(abs(values - 0.9) if name == "Covered" else values)
            middles = (format(middle(values), form) for middle in (gmean, np.median))
            yield [name, str(len(cases)), *middles, f"{values[worst]:{form}} ({cases[worst]})"]


def _section(groups: Groups, label: str, cases: list[str]) -> str:
    found = {case: _figures(groups, case, label) for case in cases}
    names = [name for name in _FORMS if any(name in figures for figures in found.values())]
    rows = []
    for case in cases:
        records = groups.get((case, label), [])
        cells = (runs.cell(found[case].get(name), _FORMS[name]) for name in names)
        rows.append([case, str(len(records)), *cells, *runs.costs(records)])
    parts = [f"## {label}", markdown(["Problem", "Seeds", *names, *runs.COSTS], rows)]
    if summary := list(_summary(found)):
        parts.append(markdown(["Figure", "Problems", "Geometric mean", "Median", "Worst"], summary))
    return "\n\n".join(parts)


def report(path: Path, cases: list[str]) -> str:
    """Until one of our methods has run, the table is that of the limits."""
    groups = {key: records for key, records in runs.read(path).items() if key[0] in cases}
    labels = sorted({label for _, label in groups if label.split()[0] in runs.OURS})
    if not labels:
        rows = [
            [case, *(runs.cell(_figures(groups, case, "").get(key)) for key in ("Limit", "Linear"))]
            for case in cases
        ]
        return markdown(["Problem", "Limit", "Linear"], rows)
    return "\n\n".join(
        _section(groups, label, [case for case in cases if (case, label) in groups])
        for label in labels
    )
