"""Measure `fit` and its rivals on problems whose law is known.

Run it as ``python -m benchmarks.laws --split core --seeds 3 --output laws.jsonl``. Each trial
adds a line to the output, and the same command resumes. Tables in Markdown follow.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

from benchmarks.laws.problems import PROBLEMS, SPLITS
from benchmarks.laws.report import scatter_report, split_report
from benchmarks.laws.trials import METHODS, MODES, Record, Trial, run

_SCATTER_SEEDS = 10


def _read(path: Path) -> dict[Trial, Record]:
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    return {Trial(*map(record.get, Trial._fields)): record for record in map(json.loads, lines)}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", nargs="+", choices=SPLITS, default=["core"])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, help="in place of whole splits")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--scatter", action="store_true", help="also fit the line with ten seeds")
    parser.add_argument("--output", type=Path, required=True, help="a file of JSON lines")
    parser.add_argument("--reuse", type=Path, help="an earlier output, for its rivals' trials")
    return parser.parse_args()


def main() -> None:
    args = _arguments()
    names = args.problems or [name for split in args.split for name in SPLITS[split]]
    cases = list(itertools.product(range(args.seeds), names))
    if args.scatter:
        cases += [(seed, "line") for seed in range(_SCATTER_SEEDS)]
    earlier = _read(args.reuse) if args.reuse else {}
    done = {trial: record for trial, record in earlier.items() if trial.method != "scsi"}
    done |= _read(args.output)

    args.output.parent.mkdir(parents=True, exist_ok=True)
    for (seed, name), method, mode in itertools.product(cases, args.methods, MODES):
        trial = Trial(name, method, mode, seed)
        wanted = mode in args.modes or method != "scsi"
        if wanted and trial.applies() and trial not in done:
            done[trial] = run(trial)
            with args.output.open("a", encoding="utf-8") as file:
                file.write(json.dumps(done[trial]) + "\n")
            print(done[trial], file=sys.stderr, flush=True)

    records = [record for trial, record in done.items() if trial.seed < args.seeds]
    for split, problems in SPLITS.items():
        if chosen := {name: problems[name] for name in problems if name in names}:
            print(f"## {split}\n\n{split_report(chosen, records)}\n")
    if args.scatter:
        print(scatter_report(list(done.values())))


if __name__ == "__main__":
    main()
