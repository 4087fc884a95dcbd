"""Denoise the RNA counts of blood cells, scored on molecules that no method saw.

Run it as ``python -m benchmarks.wide.cells --data FOLDER --genes 200``. The score is the Poisson
deviance, as a share of that of each gene's mean times each cell's depth. All methods get the same
genes and depths. The split is fixed, and a seed changes only our fit. Each run adds a line to
``cells.jsonl`` in the output folder, where the peers' predictions are kept and a picture is drawn.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.laws.report import markdown
from benchmarks.wide import count_peers, runs
from benchmarks.wide.molecules import Expected, Split, load, score, split

PEERS = {"raw": "Counts", "factorisation": "Poisson factorisation", "magic": "MAGIC"}
BOUNDS = (-12, 7)  # Of a log rate: from far below one molecule in all cells, to 1,000 in each.
MARKERS = ("CD79A", "NKG7")  # Of B cells and of NK cells, so that no cell should have both.
_VALUES_AT_ONCE = 2**25


def sequence(rng: np.random.Generator, x: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Counts, from log rates."""
    return rng.poisson(depth * np.exp(np.minimum(x, BOUNDS[1]))).astype(float)


def predict(model: Any, data: Split, draws: int = 64) -> Expected:
    """The depth times the posterior mean of ``exp(x)``."""
    cells, genes = data.train.shape
    size, blocks = max(1, _VALUES_AT_ONCE // (draws * genes)), []
    for start in range(0, cells, size):
        y, depth = data.train[start : start + size], data.depth[start : start + size]
        x = np.asarray(model.posterior(y, draws, seed=start, known=depth))
        blocks.append(depth * np.exp(x).mean(0))
    return np.concatenate(blocks)


def ours(data: Split, run: runs.Run, draws: int = 64) -> tuple[Expected, runs.Record]:
    channel = runs.black_box(sequence)
    model, record = runs.fit(run, data.train, channel, known=data.depth, bounds=BOUNDS)
    with runs.timed(record, "predicting_"):
        expected = predict(model, data, draws)
    return expected, record | {"draws": draws}


def peer(
    data: Split, name: str, output: Path, magic_python: str = sys.executable
) -> tuple[Expected, runs.Record]:
    """A peer at its best on the validation molecules. Its costs are those of the whole search."""

    def search() -> tuple[runs.Arrays, runs.Record]:
        arguments = (data, magic_python) if name == "magic" else (data,)
        expected, chosen = count_peers.best_of(data, getattr(count_peers, name)(*arguments))
        return {"expected": expected}, {"chosen": chosen}

    inputs = data.train.data, data.train.indices, data.validation.data
    arrays, record = runs.cached(output / f"cells-{len(data.genes)}-{name}", inputs, search)
    return arrays["expected"], record


def draw(data: Split, predictions: dict[str, Expected], path: Path) -> None:
    """For each method, the first two principal components of its roots, and two marker genes."""
    from sklearn.decomposition import PCA

    from scsi_jax.plots import drawing

    named = [np.flatnonzero(data.genes == name) for name in MARKERS]
    pair = np.concatenate(named) if all(map(len, named)) else np.argsort(data.train.sum(0))[-2:]
    populations, kinds = np.unique(data.populations, return_inverse=True)
    colours = np.resize(drawing.COLOURS, len(populations))
    figure = drawing.figure()
    figure.set_size_inches(3 * len(predictions), 6.2)
    panels = figure.subplots(2, len(predictions), sharex="row", sharey="row", squeeze=False)
    roots = {name: np.sqrt(expected / data.depth) for name, expected in predictions.items()}
    view = PCA(2, random_state=0).fit(np.sqrt(data.train.toarray() / data.depth))
    for (above, below), (name, values) in zip(panels.T, roots.items(), strict=True):
        points = (values - values.mean(0)) @ view.components_.T
        for panel, (x, y) in ((above, points.T), (below, values[:, pair].T)):
            panel.scatter(x, y, s=3, c=colours[kinds], linewidths=0, alpha=0.7)
        above.set(title=name, xlabel="Component 1")
        below.set(xlabel=f"√ rate of {data.genes[pair[0]]}")
    panels[0, 0].set(ylabel="Component 2")
    panels[1, 0].set(ylabel=f"√ rate of {data.genes[pair[1]]}")
    keys = [panels[0, 0].scatter([], [], color=colour) for colour in colours]
    figure.legend(keys, populations, loc="outside lower center", ncols=5, frameon=False)
    drawing.save(figure, path)


def report(path: Path) -> str:
    rows = [
        [
            *key,
            *(runs.cell(runs.mean(records, part), ".4f") for part in ("validation", "test")),
            ", ".join(f"{name} {value}" for name, value in records[0].get("chosen", {}).items()),
            *runs.costs(records),
        ]
        for key, records in sorted(runs.read(path).items())
    ]
    return markdown(["Case", "Method", "Validation", "Test", "Chosen", *runs.COSTS], rows)


def main() -> None:
    flags = runs.parser(__doc__, PEERS)
    flags.add_argument("--data", type=Path, required=True, help="the folder of pbmc.npz")
    flags.add_argument("--genes", type=int, default=200)
    flags.add_argument("--draws", type=int, default=64, help="from each cell's posterior")
    flags.add_argument("--magic-python", default=sys.executable, help="one that has magic-impute")
    args = flags.parse_args()
    data, path = split(load(args.data), args.genes), args.output / "cells.jsonl"
    shown = {PEERS["raw"]: data.train.toarray()}
    for run in runs.requested(args):
        if run.method in PEERS:
            run = runs.Run(run.method)
            expected, record = peer(data, run.method, args.output, args.magic_python)
        else:
            expected, record = ours(data, run, args.draws)
        scores = {part: score(data, expected, part) for part in ("validation", "test")}
        runs.append(path, f"{len(data.genes)} genes", run, record | scores)
        shown.setdefault(PEERS.get(run.method, run.method), expected)
    if len(shown) > 1:
        draw(data, shown, args.output / f"cells-{len(data.genes)}.png")
    print(report(path))


if __name__ == "__main__":
    main()
