"""Measure `fit` with ``categories``, on simulated laws, genotypes, crowd labels and digits.

``python -m benchmarks.categories`` runs the simulated cases, and with ``--data FOLDER`` all.
Each figure is an error, so lower is better. ``cases.py`` says what each one is.
"""

import os
from pathlib import Path

import numpy as np

from benchmarks.categories.cases import CASES, SIMULATED
from benchmarks.wide import runs


def _line(case: str, label: str, records: list[runs.Record]) -> str:
    means = {name: np.mean([r["peers"][name] for r in records]) for name in records[0]["peers"]}
    others = "; ".join(f"{name} {value:.4f}" for name, value in means.items())
    ours, calibration = (runs.mean(records, key) for key in ("ours", "calibration"))
    cells = (
        case,
        label,
        runs.cell(ours, ".4f"),
        others,
        runs.cell(calibration),
        *runs.costs(records),
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    flags = runs.parser(__doc__)
    flags.add_argument("--cases", nargs="+", choices=CASES, help="run only these")
    flags.add_argument("--data", type=Path, default=os.environ.get("SCSI_TEST_DATA"))
    flags.set_defaults(output=Path("runs/categories"))
    args = flags.parse_args()
    names, path = args.cases or (CASES if args.data else SIMULATED), args.output / "cases.jsonl"
    if not args.data and set(names) - set(SIMULATED):
        flags.error("these cases need --data, a folder with discrete/ and mnist/.")
    for run in runs.requested(args):
        for name in names:
            runs.append(path, name, run, CASES[name](run, args.data))
    heads = "Case", "Method", "Ours", "Peers", "Calibration error", *runs.COSTS
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for (case, label), records in runs.read(path).items():
        print(_line(case, label, records))


if __name__ == "__main__":
    main()
