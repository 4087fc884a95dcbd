"""Measure what `fit` does with catalogues, against its targets and the tools of each field.

Run it as ``python -m benchmarks.catalogues --output catalogues.jsonl``. Each measurement adds a
line to the output, and the same command resumes. A table in Markdown follows.
"""

import argparse
import importlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.catalogues import identifiability, intervals, noises, pairs, rows, selection
from benchmarks.catalogues.study import Measures, Study, means
from benchmarks.laws.report import markdown

_MODULES = rows, noises, selection, pairs, identifiability, intervals
_STUDIES = {name: study for module in _MODULES for name, study in module.STUDIES.items()}
_REAL = {
    "batting": "the Lahman database's Batting table, as CSV or Parquet",
    "photometry": "a folder with the .als tables of M37",
    "planets": "an .npz with the radius and the error of Kepler's planets",
    "jets": "an .npz with the particle and the detector momentum of jets",
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=[*_STUDIES, *_REAL], help="all by default")
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--output", type=Path, required=True, help="a file of JSON lines")
    parser.add_argument("--reuse", type=Path, help="an earlier output, for its rivals' figures")
    for name, meaning in _REAL.items():
        parser.add_argument(f"--{name}", type=Path, help=meaning)
    args = parser.parse_args()
    for name, meaning in _REAL.items():
        path = getattr(args, name)
        if not path.exists() if path else name in (args.studies or ()):
            parser.error(f"--{name} must name {meaning}.")
    return args


def _read(path: Path | None) -> dict[tuple[str, str, int], Measures]:
    lines = path.read_text("utf-8").splitlines() if path and path.exists() else []
    return {(r["study"], r["method"], r["seed"]): r for r in map(json.loads, lines)}


def _record(name: str, method: str, seed: int, measure: Callable[[int], Measures]) -> str:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        measures = measure(seed)
    record = {
        "study": name,
        "method": method,
        "seed": seed,
        "seconds": time.process_time() - start,
        "measures": measures,
        "warnings": [str(each.message) for each in caught],
    }
    return json.dumps(record, default=lambda array: array.tolist())


def main() -> None:
    args = _arguments()
    studies = dict(_STUDIES)
    for name in _REAL:
        if path := getattr(args, name):  # Their readers need pandas and Astropy.
            module = importlib.import_module(f"benchmarks.catalogues.{name}")
            studies[name] = Study(
                partial(module.measure, path), getattr(module, "figures", means())
            )
    done = {key: record for key, record in _read(args.reuse).items() if key[1] == "rival"}
    done |= _read(args.output)
    args.output.parent.mkdir(parents=True, exist_ok=True)

    def recorded(name: str, method: str, seed: int, measure: Callable[[int], Measures]) -> Measures:
        if (name, method, seed) in done:
            return done[name, method, seed]
        line = _record(name, method, seed, measure)
        with args.output.open("a", encoding="utf-8") as file:
            file.write(line + "\n")
        print(line, file=sys.stderr, flush=True)
        return json.loads(line)

    table = []
    for name in args.studies or studies:
        study, runs, warned = studies[name], [], 0
        for seed in range(study.repeats or args.seeds):
            ours = recorded(name, "scsi", seed, study.measure)
            theirs = recorded(name, "rival", seed, study.rival)["measures"] if study.rival else {}
            runs.append(ours["measures"] | theirs)
            warned += bool(ours["warnings"])
        table += [[name, *figure.cells()] for figure in study.figures(runs)]
        if warned:
            table.append([name, "Runs with a warning", f"{warned} of {len(runs)}", "", ""])
    print(markdown(["Study", "Figure", "Found", "Target", "Outcome"], table))


if __name__ == "__main__":
    main()
