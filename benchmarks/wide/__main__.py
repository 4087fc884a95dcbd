"""Measure `fit` on wide problems whose law is known, each behind a NumPy black box.

``python -m benchmarks.wide --limit`` trains regressions on clean pairs, for each problem's limit.
``python -m benchmarks.wide --seeds 3`` then measures ours. Each run adds a line to a file in the
output folder, which several processes may share, and the tables show each seed's latest.

The problems are six that no default was tuned on, or those of a file of your own: see
``benchmarks/wide/problems.py``.
"""

import argparse
from pathlib import Path

from benchmarks.wide import runs
from benchmarks.wide.problems import HELD_OUT, Problem, read_problems
from benchmarks.wide.report import GIVEN, report
from benchmarks.wide.trials import DRAWS, REGRESSIONS, trial


def _arguments() -> tuple[argparse.Namespace, dict[str, Problem]]:
    flags, pairs = runs.parser(__doc__), {"nargs": "+", "type": runs.assignment, "default": []}
    flags.add_argument("--from", dest="source", type=Path, help="a Python file with PROBLEMS")
    flags.add_argument("--problems", nargs="+", default=[], help="run only these")
    flags.add_argument("--skip", nargs="+", default=[], help="neither run nor show these")
    flags.add_argument("--limit", action="store_true", help="measure the limits, in place of ours")
    flags.add_argument("--limits", metavar="PROBLEM=ERROR", help="in place of measured", **pairs)
    flags.add_argument("--symmetry", metavar="PROBLEM=SYMMETRY", help="is given to fit", **pairs)
    flags.add_argument("--categories", metavar="PROBLEM=K", help="is given to fit", **pairs)
    flags.add_argument("--draws", type=int, default=DRAWS, help="for the coverage; 0 skips it")
    args = flags.parse_args()
    problems = read_problems(args.source) if args.source else HELD_OUT
    named = {*args.problems, *args.skip, *dict(args.limits), *dict(args.symmetry + args.categories)}
    if unknown := sorted(named - set(problems)):
        flags.error(f"no problem is named {', '.join(unknown)}. Choose from {', '.join(problems)}.")
    if not all(isinstance(limit, int | float) and limit > 0 for _, limit in args.limits):
        flags.error("each of --limits is a positive number, as in spikes=0.2.")
    return args, {name: problems[name] for name in problems if name not in args.skip}


def main() -> None:
    args, problems = _arguments()
    path = args.output / f"suite-{args.source.stem if args.source else 'held_out'}.jsonl"
    for name, limit in args.limits:
        runs.append(path, name, runs.Run(GIVEN), {"error": limit})
    if args.limit:
        args.method = list(REGRESSIONS)
    for run in runs.requested(args):
        for name, problem in problems.items():
            if name in (args.problems or problems) and not (args.limit and problem.visible):
                symmetry = dict(args.symmetry).get(name)
                record = trial(problem, run, symmetry, args.draws, dict(args.categories).get(name))
                runs.append(path, name, run, record | {"symmetry": symmetry})
    print(report(path, list(problems)))


if __name__ == "__main__":
    main()
