"""The verdict on real fits of each method, good and spoilt.

    python -m benchmarks.verdict --split report --data FOLDER --models runs/verdict

``FOLDER`` holds the real data of the tests. Without it, the cases that need it are left out.
A good fit is judged on the usual number of rows and on ten times as many. A law is *poor* if it is
over 0.06 of a standard deviation from the true one, and twice as far as that many clean rows are.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import scsi_jax as scsi
from benchmarks.laws.measures import DRAWS, distance
from benchmarks.laws.report import markdown
from benchmarks.verdict.cases import CASES, Case, Inputs
from benchmarks.verdict.fits import fitted
from scsi_jax.diagnostics.causes import TRAINING

Record = dict[str, Any]

_POOR, _GOOD = 0.06, 0.04  # distances from the true law


def _judged(model: scsi.Model, rows: dict[str, Any]) -> Record:
    """As `fit` judges it, without knowing of an earlier verdict."""
    facts, model.verdict = {key: a for key, a in rows.items() if key != "y"}, None
    verdict = model.check(rows["y"], **facts)
    keys = "grade", "gap", "gap_error", "causes", "undecided"
    return {key: getattr(verdict, key) for key in keys}


def _about_the_law(model: scsi.Model, inputs: Inputs) -> Record:
    assert inputs.law
    rng = np.random.default_rng(0)
    truth, clean = inputs.law(rng, DRAWS), inputs.law(rng, len(inputs.fit["y"]))
    distances = distance(model.generate(DRAWS), truth), distance(clean, truth)
    return dict(
        zip(("distance", "clean"), distances, strict=True), undecided=model.verdict.undecided
    )


def run(case: Case, data: Path, models: Path) -> Iterator[Record]:
    """A record for each check of the case."""
    inputs = case.inputs(data)
    model, seconds, judging, cut_short = fitted(case, inputs, models)
    about = {"case": case.name, "kind": case.kind, "fault": case.fault, "hides": case.hides}
    about |= {"fitting": seconds, "judging": judging}
    law = _about_the_law(model, inputs) if case.kind == "table" and not case.fault else {}
    for label, rows in inputs.checks.items():
        if label == "usual" or not case.fault:
            yield about | {"rows": label} | _judged(model, rows) | law
    if cut_short:
        spoilt = {"case": f"{case.name}, {TRAINING}", "fault": TRAINING, "rows": "usual"}
        yield about | spoilt | _judged(cut_short, inputs.checks["usual"])


def summary(records: list[Record]) -> str:
    good, spoilt = ([r for r in records if bool(r["fault"]) == each] for each in (False, True))
    laws = [r for r in good if "distance" in r]
    usual = [r for r in good if r["rows"] == "usual"]
    large = [r for r in usual if r["kind"] != "table"]
    poor = [r for r in laws if r["distance"] > max(_POOR, 2 * r["clean"])]
    outcomes = {
        **{
            f"Good fits graded wrong, at {words}": [
                r["grade"] == "wrong" for r in good if r["rows"] == label
            ]
            for label, words in (("usual", "the usual rows"), ("10 times", "ten times as many"))
        },
        "Spoilt fits graded wrong": [r["grade"] == "wrong" for r in spoilt],
        "The first cause is the true one": [[*r["causes"][:1]] == [r["fault"]] for r in spoilt],
        "Poor laws reported as undecided": [bool(r["undecided"]) for r in poor],
        "Good laws reported as undecided": [
            bool(r["undecided"]) for r in laws if r["distance"] < _GOOD
        ],
        "Larger examples of which a part is never seen, reported as undecided": [
            bool(r["undecided"]) for r in large if r["hides"]
        ],
        "Other larger examples reported as undecided": [
            bool(r["undecided"]) for r in large if not r["hides"]
        ],
    }
    rows = [[name, f"{sum(found)} of {len(found)}"] for name, found in outcomes.items()]
    for kind in dict.fromkeys(r["kind"] for r in good):
        fits = {r["case"]: r for r in good if r["kind"] == kind}.values()
        share = sum(r["judging"] for r in fits) / sum(r["fitting"] for r in fits)
        rows.append([f"The verdict's share of the time of a fit: {kind}", f"{share:.1%}"])
    return markdown(["Outcome", "Found"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    kinds = sorted({case.kind for case in CASES})
    parser.add_argument("--split", choices=("tune", "report"), default="report")
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--models", type=Path, default=Path("runs/verdict"), help="a folder")
    args, records = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for case in CASES:
        if (
            case.split == args.split
            and case.kind in args.kinds
            and (args.data or not case.needs_data)
        ):
            for record in run(case, args.data, args.models):
                records.append(record)
                print(json.dumps(record), flush=True)
            if case.kind != "table":
                jax.clear_caches()
    print(summary(records))


if __name__ == "__main__":
    main()
