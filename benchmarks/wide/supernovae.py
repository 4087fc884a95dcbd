"""Predict hidden bins in the spectra of supernovae that no method was trained on.

Run it as ``python -m benchmarks.wide.supernovae --data FOLDER``. Scattered bins and one stretch
are hidden in separate copies of each held-out spectrum. The split is fixed, and a seed changes only
our fit. Each run adds a line to ``supernovae.jsonl`` in the output folder, where the peers'
predictions are kept and a picture is drawn.

The peers are linear interpolation, weighted PCA, and factor analysis, which is weighted PCA with a
prior on its coefficients. The validation objects choose their settings anew for each figure.
"""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.laws.report import markdown
from benchmarks.wide import runs, weighted_pca
from benchmarks.wide.hidden_bins import SCORES, Bins, Spectra, Split, Task, load, score, split
from benchmarks.wide.measures import covered

Candidates = Iterator[tuple[str, Callable[[Spectra], Bins]]]

PEERS = {"interpolation": "Interpolation", "pca": "Weighted PCA", "factors": "Factor analysis"}
HIDINGS = ("scattered", "stretch")
FIGURES = [f"{hiding}_{name}" for hiding, name in itertools.product(HIDINGS, SCORES)]
RANKS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
FACTORS = (24, 48, 96)
FLOORS = (0.01, 0.03)  # Added to the error bars in quadrature, for what the factors leave out.
_BAND_SPECTRA, _BAND_DRAWS, _SHOWN = 64, 100, 4


def spectrograph(rng: np.random.Generator, x: np.ndarray, ivar: np.ndarray) -> np.ndarray:
    """`channels.error_bars` as a user would write it, with 0 in a gap."""
    seen = ivar > 0
    return np.where(seen, x + rng.normal(size=x.shape) / np.sqrt(np.where(seen, ivar, 1)), 0)


def observed(spectra: Spectra, black_box: bool = False) -> tuple[Bins, Bins]:
    """``y`` and ``known``: for `spectrograph`, or else for `channels.error_bars`."""
    if black_box:
        return spectra.flux, spectra.ivar
    with np.errstate(divide="ignore"):
        return np.where(spectra.ivar > 0, spectra.flux, np.nan), spectra.ivar**-0.5


def predict(model: Any, spectra: Spectra, black_box: bool = False) -> Bins:
    y, known = observed(spectra, black_box)
    return np.asarray(model.posterior_mean(y, known=known))


def band(model: Any, task: Task, black_box: bool = False) -> tuple[np.ndarray, float]:
    """Central 90% intervals of the flux, and the share of hidden bins within theirs with noise."""
    y, known = observed(task.given, black_box)
    draws = np.asarray(model.posterior(y, _BAND_DRAWS, known=known))
    noisy = spectrograph(np.random.default_rng(0), draws, task.whole.ivar)
    inside = covered(noisy, task.whole.flux)
    return np.quantile(draws, [0.05, 0.95], axis=0), float(inside[task.hidden].mean())


def _some(task: Task) -> tuple[np.ndarray, Task]:
    """The spectra that get posterior draws, in a random order."""
    rows = np.random.default_rng(0).permutation(len(task.hidden))[:_BAND_SPECTRA]
    return rows, Task(task.whole.take(rows), task.hidden[rows])


def ours(data: Split, run: runs.Run, black_box: bool = False) -> tuple[runs.Arrays, runs.Record]:
    """The predictions for the test stretches with their band, and a record of all the scores."""
    import scsi_jax as scsi

    channel = runs.black_box(spectrograph) if black_box else scsi.channels.error_bars()
    y, known = observed(data.train, black_box)
    model, record = runs.fit(run, y, channel, known=known)
    with runs.timed(record, "predicting_"):
        arrays = {name: predict(model, task.given, black_box) for name, task in data.tasks.items()}
        some = _some(data.tasks["test_stretch"])[1]
        arrays["band"], record["coverage"] = band(model, some, black_box)
    for name, task in data.tasks.items():
        record |= {f"{name}_{key}": value for key, value in score(task, arrays[name]).items()}
    return arrays, record


def _interpolate(spectra: Spectra) -> Bins:
    rows = zip(spectra.flux, spectra.ivar > 0, strict=True)
    return np.array([np.interp(spectra.wave, spectra.wave[seen], y[seen]) for y, seen in rows])


def _components(train: Spectra, rank: int, floor: float | None) -> Callable[[Spectra], Bins]:
    """Weighted PCA, or with a floor, factor analysis."""

    def weights(spectra: Spectra) -> Bins:
        return spectra.ivar / (1 + (floor or 0) ** 2 * spectra.ivar)

    prior = floor is not None
    model = weighted_pca.fit(train.flux, weights(train), rank, 5 if prior else 15, prior)
    return lambda spectra: model.predict(spectra.flux, weights(spectra))


def _candidates(train: Spectra, name: str) -> Candidates:
    if name == "interpolation":
        yield "", _interpolate
        return
    for rank, floor in itertools.product(
        *((RANKS, [None]) if name == "pca" else (FACTORS, FLOORS))
    ):
        if rank < min(train.flux.shape):
            yield f"rank {rank}" + f", floor {floor}" * bool(floor), _components(train, rank, floor)


def peer(data: Split, name: str, output: Path) -> tuple[runs.Arrays, runs.Record]:
    """A peer at its best on the validation objects. Its costs are those of the whole search."""

    def search() -> tuple[runs.Arrays, runs.Record]:
        candidates, arrays, record = dict(_candidates(data.train, name)), {}, {"chosen": {}}
        for hiding in HIDINGS:
            validation, test = (data.tasks[f"{part}_{hiding}"] for part in ("validation", "test"))
            tried = {key: score(validation, f(validation.given)) for key, f in candidates.items()}
            for kind in SCORES:
                figure, best = f"{hiding}_{kind}", min(tried, key=lambda key: tried[key][kind])
                predicted = candidates[best](test.given)
                arrays.setdefault(f"test_{hiding}", predicted)
                record["chosen"][figure] = best
                record[f"validation_{figure}"] = tried[best][kind]
                record[f"test_{figure}"] = score(test, predicted)[kind]
        return arrays, record

    inputs = data.train.flux, data.train.ivar, *(task.hidden for task in data.tasks.values())
    return runs.cached(output / f"supernovae-{name}", inputs, search)


def draw(task: Task, predictions: dict[str, runs.Arrays], path: Path) -> None:
    """A few test spectra, whole and near their hidden stretch, with each method's prediction."""
    from scsi_jax.plots import drawing

    rows, figure = _some(task)[0][:_SHOWN], drawing.figure()
    figure.set_size_inches(10, 2 * len(rows))
    panels = figure.subplots(len(rows), 2, width_ratios=(2, 1), squeeze=False)
    for i, row in enumerate(rows):
        wave, flux = task.whole.wave, observed(task.whole)[0][row]
        first, last = wave[task.hidden[row]][[0, -1]]
        near = abs(wave - (first + last) / 2) < last - first
        for panel, bins in zip(panels[i], (np.isfinite(flux), near), strict=True):
            panel.axvspan(first, last, color=drawing.GREY, alpha=0.15, lw=0, label="hidden")
            panel.plot(wave[bins], flux[bins], ".", ms=2, color=drawing.BLACK, label="measured")
            shown = reversed(predictions.items())  # Ours is the last, and gets the first colour.
            for colour, (name, arrays) in zip(drawing.COLOURS, shown, strict=False):
                line = arrays["test_stretch"][row, bins]
                panel.plot(wave[bins], line, color=colour, lw=1, label=name)
                if "band" in arrays:
                    ends, label = arrays["band"][:, i, bins], f"{name}, 90%"
                    panel.fill_between(wave[bins], *ends, fc=colour, alpha=0.25, label=label)
        panels[i, 0].set(ylabel=f"Flux, {task.whole.objects[row]}")
    figure.supxlabel("Rest wavelength (Å)", fontsize="medium")
    keys = panels[0, 0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=6, frameon=False)
    drawing.save(figure, path)


def report(path: Path, part: str) -> str:
    def row(records: list[runs.Record]) -> Iterator[str]:
        for figure in FIGURES:
            chosen = records[0].get("chosen", {}).get(figure)
            found = runs.cell(runs.mean(records, f"{part}_{figure}"), ".2f")
            yield f"{found} ({chosen})" if chosen else found
        yield runs.cell(runs.mean(records, "coverage") if part == "test" else None, ".1%")

    header = [figure.replace("_", ", ").capitalize() for figure in FIGURES]
    rows = [[*key, *row(each), *runs.costs(each)] for key, each in runs.read(path).items()]
    return markdown(["Case", "Method", *header, "Covered", *runs.COSTS], rows)


def main() -> None:
    flags = runs.parser(__doc__, PEERS)
    flags.add_argument("--data", type=Path, required=True, help="the folder of cfa.npz")
    flags.add_argument("--black-box", action="store_true", help="a NumPy function as the channel")
    args = flags.parse_args()
    data, path, shown = split(load(args.data)), args.output / "supernovae.jsonl", {}
    for run in runs.requested(args):
        if run.method in PEERS:
            case, run = "peer", runs.Run(run.method)
            arrays, record = peer(data, run.method, args.output)
        else:
            case = "black box" if args.black_box else "error bars"
            arrays, record = ours(data, run, args.black_box)
        runs.append(path, case, run, record)
        if run.method != "interpolation":
            shown.setdefault(PEERS.get(run.method, run.method), arrays)
    if shown:
        name = "supernovae-black-box.png" if args.black_box else "supernovae.png"
        draw(data.tasks["test_stretch"], shown, args.output / name)
    for part in ("validation", "test"):
        print(f"## {part.capitalize()}\n\n{report(path, part)}\n")


if __name__ == "__main__":
    main()
