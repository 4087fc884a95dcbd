"""Draw the manual's pictures, and write what its tutorials print into their pages.

python docs/draw.py tutorial-table tutorial-image tutorial-simulator
python docs/draw.py --data FOLDER

It runs the code and the commands that the pages show. Fitted models stay in ``--work``, so drawing
again trains nothing. Give an empty folder there to see what a first run prints.

FOLDER holds the real data, as docs/results.md lists it.
"""

import argparse
import contextlib
import functools
import io
import logging
import os
import re
import shlex
import subprocess
import sys
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.transform import resize

import scsi_jax as scsi
from scsi_jax import main
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import from_values
from scsi_jax.experiments.datasets import clean_splits, make_test_set
from scsi_jax.plots.drawing import BLACK, COLOURS, GREY, legend, tidy, to_rgb
from scsi_jax.report import estimates
from scsi_jax.store.workdir import METRICS_FILE, read_record

DOCS = Path(__file__).resolve().parent
PAGES = "tutorial-table", "tutorial-image", "tutorial-simulator", "batting", "categories"
# Code, and what it prints if the page shows that right below.
STEP = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
METHODS = {"scsi": "SCSI", "mixture": "Gaussian mixture", "patches": "Mixture of patches"}
WIDEST = 1100  # pixels
TEST_SLICE = 92  # of the head
# What the gallery's commands call the real data, and where it lies in --data.
LINKS = {
    "DATA": ".",
    "CIFAR": "cifar10",
    "MNIST": "mnist",
    "SDSS": "quasars",
    "Batting.csv": "Batting.csv",
    "cells.tif": "confocal/noisy/fish.tif",
    "average.tif": "confocal/averaged/fish.tif",
    **{f"{name}.tif": f"volumes/{name}.tif" for name in ("grid", "grid-beads", "two-photon")},
}


def commands(code: str) -> list[list[str]]:
    """The words of each ``scsi`` command, wherever it stands in a line."""
    found = re.findall(rf"\bscsi ((?:{'|'.join(main.VERBS)}) .*)", code)
    return [shlex.split(line.rstrip('"& ').replace("$id", "0").replace('"', "")) for line in found]


def call(words: list[str]) -> None:
    if main.main(words):
        raise RuntimeError(f"This failed: scsi {shlex.join(words)}")


def run(text: str, names: dict[str, Any]) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page in the present folder. Gives each step with what it printed or logged."""
    log = logging.getLogger("scsi_jax")
    for step in STEP.finditer(text):
        handler = logging.StreamHandler(printed := io.StringIO())
        with contextlib.redirect_stdout(printed), contextlib.ExitStack() as stack:
            if step[1] == "python":
                exec(step[2], names)
            else:
                log.addHandler(handler)
                stack.callback(log.removeHandler, handler)
                for words in commands(step[2]):
                    call(words)
        yield step, printed.getvalue()


def wrapped(printed: str) -> str:
    """As a terminal would show it, but without the line about this machine's devices."""
    printed = re.sub(r"(?m)^Devices: .*\n", "", printed)
    fill = textwrap.TextWrapper(100, break_on_hyphens=False).fill
    return re.sub(r"(?m)^.{101,}$", lambda line: fill(line[0]), printed)


def store(name: str) -> None:
    """Copy a PNG into the manual, and keep it small: photographs as JPEG, plots in few colours."""
    image = Image.open(Path(name).with_suffix(".png")).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    if name.endswith(".png"):
        image = image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(DOCS / "pictures" / name, quality=80, optimize=True)


@functools.cache
def page(name: str) -> dict[str, Any]:
    """Run it, renew its outputs and the pictures that it draws, and return its variables."""
    file, names = DOCS / f"{name}.md", {}
    text = file.read_text("utf-8")
    for step, printed in reversed(list(run(text, names))):
        if step[3] is not None:
            text = text[: step.start(3)] + wrapped(printed) + text[step.end(3) :]
    file.write_text(text, "utf-8")
    for picture in re.findall(r"\]\(pictures/(.*?)\)", text):
        store(picture)
    return names


def gallery(run: str) -> scsi.Model:
    """Run the gallery's commands for this work directory, unless they have finished before."""
    for words in commands((DOCS / "gallery.md").read_text("utf-8")):
        outputs = [word.removeprefix("--output=") for word in words if word.startswith("--output=")]
        made = Path(outputs[0] if outputs else f"runs/{run}/{METRICS_FILE}")
        if f"--workdir=runs/{run}" in words and not made.exists():
            call(words)
    return scsi.load(f"runs/{run}")


def first_of_test_split(run: str, count: int) -> tuple[scsi.Model, dict[str, np.ndarray]]:
    """An experiment's model, and its results on the first test examples: none is picked."""
    model, config = gallery(run), from_values(read_record(Path("runs", run)).config)
    test = make_test_set(config, clean_splits(config).test[:count], build_channel(config))
    return model, {**estimates(model, test.observations), "truth": test.truth}


def caption(model: scsi.Model) -> str:
    return f"{METHODS[model.method.name]}. Verdict: {model.verdict.grade}"


def sheet(width: float, height: float, model: scsi.Model | None = None) -> Figure:
    """A figure that names its model's method and verdict."""
    figure = Figure(figsize=(width, height), layout="constrained")
    if model:
        figure.supxlabel(caption(model), x=0.995, ha="right", size=9, color=GREY)
    return figure


def show(axes: Axes, image: np.ndarray, low: float = 0, high: float = 1) -> None:
    axes.imshow(to_rgb(image, (low, high)), interpolation="nearest")
    axes.set(xticks=[], yticks=[], frame_on=False)


def tiled(images: np.ndarray, across: int) -> np.ndarray:
    """Images side by side, with white between them."""
    framed = np.pad(images, [(0, 0), (0, 1), (0, 1), (0, 0)], constant_values=1)
    return np.vstack([np.hstack(row) for row in np.split(framed, len(images) // across)])[:-1, :-1]


def side_by_side(model: scsi.Model, frames: dict[str, np.ndarray], top: float) -> Figure:
    """On one scale of brightness, which ends at the quantile ``top`` of the last frame."""
    figure, scale = sheet(10, 3.9, model), np.quantile([*frames.values()][-1], [0.01, top])
    for axes, (title, frame) in zip(figure.subplots(1, 3), frames.items(), strict=True):
        show(axes, frame, *scale)
        axes.set_title(title)
    return figure


def confocal_frames() -> list[np.ndarray]:
    """The middle of the frame as taken, as restored, and as the average of 50 exposures."""
    names = "cells", "clean-cells", "average"
    return [tifffile.imread(f"{name}.tif").astype(float)[128:384, 128:384] for name in names]


def confocal() -> Figure:
    titles = "One exposure", "Restored from that exposure", "Average of 50 exposures"
    model = gallery("cells")
    return side_by_side(model, dict(zip(titles, confocal_frames(), strict=True)), 0.995)


def galaxies() -> Figure:
    truth = 100 + 300 * data.hubble_deep_field()[230:422, 230:422].mean(axis=-1) / 255
    photons = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth - 100, 1.5))
    noise = np.random.default_rng(1).normal(0, 2, truth.shape)
    tifffile.imwrite("sky.tif", frame := np.rint(100 + photons + noise).astype(np.uint16))
    model = gallery("sky")
    frames = {"Blurred and noisy": frame, "Restored": tifffile.imread("sharp.tif"), "Truth": truth}
    return side_by_side(model, frames, 0.985)


def slices(run: str) -> Figure:
    model = gallery(run)
    return shown(f"runs/{run}/pictures/restored.png", model)


def rows_of_images(model: scsi.Model, rows: dict[str, np.ndarray]) -> Figure:
    figure = sheet(10, 0.3 + 0.98 * len(rows), model)
    for axes, (label, images) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        show(axes, tiled(images, len(images)))
        axes.set_ylabel(label.capitalize(), rotation=0, ha="right", va="center")
    return figure


def photographs(run: str) -> Figure:
    return rows_of_images(*first_of_test_split(run, 10))


def digits() -> Figure:
    model, found = first_of_test_split("digits", 10)
    rows = {"observed": found["observed"], "restored": found["sample"]}
    return rows_of_images(model, rows | {"new": np.load("generated.npy")[:10]})


def projections() -> Figure:
    """The observations are stretched to the size of a digit, with a stripe for each angle."""
    model, found = first_of_test_split("tomography", 10)
    y, side = found["observed"], model.shape[0]
    found["observed"] = resize(y / y.max(), (len(y), side, side, 1), order=0)
    return rows_of_images(model, found)


def spectra() -> Figure:
    model, found = first_of_test_split("quasars", 2)
    figure, wavelength = sheet(10, 4, model), np.geomspace(4000, 6500, model.shape[0])
    for i, axes in enumerate(figure.subplots(2, sharex=True)):
        axes.plot(wavelength, found["observed"][i], ".", color="0.7", ms=2, label="Observed")
        axes.plot(wavelength, found["truth"][i], color=BLACK, lw=0.6, label="Truth")
        axes.plot(wavelength, found["mean"][i], color=COLOURS[0], lw=1.6, label="Mean")
        axes.set(ylabel="Flux", ylim=(-1.5, 5), xmargin=0)
        tidy(axes)
    axes.set_xlabel("Wavelength (Å)")
    legend(figure)
    return figure


def moons() -> Figure:
    model, found = first_of_test_split("two_moons-small", 3000)
    figure, colours = sheet(10, 2.3, model), (GREY, *COLOURS[:2], BLACK)
    cells = figure.subplots(1, 4, sharex=True, sharey=True)
    for axes, (label, points), colour in zip(cells, found.items(), colours, strict=True):
        axes.scatter(*points.T, s=2, color=colour, alpha=0.5, linewidths=0)
        axes.set(title=label.capitalize(), xticks=[], yticks=[], frame_on=False)
    return figure


def answers() -> Figure:
    """What four methods of one model return, for the page on choosing."""
    names = page("tutorial-table")
    model, table, measured = names["model"], names["table"], names["measured"]
    star = np.argmin(np.hypot(*(measured - [-0.3, 0.17]).T) - names["errors"][:, 1])
    panels = {
        "restore: the same stars": model.restore(table),
        "posterior_mean: best guesses": model.posterior_mean(table),
        "posterior: one star (×)": model.posterior(table[star : star + 1], 600)[:, 0],
        "generate: new stars": model.generate(len(table)),
    }
    figure = sheet(10, 2.7, model)
    cells = figure.subplots(1, 4, sharex=True, sharey=True)
    for axes, (title, points) in zip(cells, panels.items(), strict=True):
        axes.scatter(*measured.T, s=2, color="0.82", linewidths=0)
        axes.scatter(*points.T, s=2, color=COLOURS[0], linewidths=0)
        axes.set(xticks=[], yticks=[], ylim=(-0.25, 0.55), frame_on=False)
        axes.set_title(title, size=10)
    cells[2].plot(*measured[star], "x", color=COLOURS[1], ms=9, mew=2)
    return figure


def overview() -> Figure:
    """The README's picture: three kinds of real data, before and after."""
    (masks, photos), (mri, volumes) = first_of_test_split("mask", 9), scans()
    cells, (*frames, average) = gallery("cells"), confocal_frames()
    height, width = volumes["truth"][TEST_SLICE].shape
    figure = sheet(10, 7.6)
    grid = figure.subplots(2, 3, width_ratios=[1, width / height, 1])
    for row, images, scan, frame, label in zip(
        grid,
        (photos["observed"], photos["mean"]),
        (volumes["linear"], volumes["mean"]),
        frames,
        ("Observed", "Restored"),
        strict=True,
    ):
        show(row[0], tiled(images, 3))
        show(row[1], scan[TEST_SLICE], 0, np.quantile(volumes["truth"], 0.998))
        show(row[2], frame, *np.quantile(average, [0.01, 0.995]))
        row[0].set_ylabel(label, size=15)
    titles = "Half-masked photographs", "A quarter of k-space", "One microscope frame"
    for (top, bottom), title, model in zip(grid.T, titles, (masks, mri, cells), strict=True):
        top.set_title(title, size=13)
        bottom.set_xlabel(caption(model), size=10, color=GREY)
    return figure


def of_the_paper(item: str, panel: str = "") -> Figure:
    """What the last command for that item on the page of comparisons draws."""
    call([words for words in commands((DOCS / "paper.md").read_text("utf-8")) if item in words][-1])
    return shown(f"runs/paper-small/{item}{panel}.png")


def run_benchmark(page: str, module: str, *more: str) -> None:
    """The first command of a page that runs this module."""
    text = (DOCS / f"{page}.md").read_text("utf-8")
    words = shlex.split(re.findall(rf"python (-m benchmarks.{module} .*)", text)[0])
    variables = os.environ | {"PYTHONPATH": str(DOCS.parent)}
    subprocess.run([sys.executable, *words, *more], check=True, env=variables)


def of_a_study(name: str, picture: str) -> Figure:
    """What the command for that study on the page of results draws."""
    if not Path(f"wide/{picture}.png").exists():
        run_benchmark("results", f"wide.{name}", "--output", "wide")
    return shown(f"wide/{picture}.png")


def scans() -> tuple[scsi.Model, dict[str, np.ndarray]]:
    """The model that the gallery's command for MRI leaves, and the magnitudes of its volumes."""
    if not Path("runs/mri/volumes.npz").exists():
        run_benchmark("gallery", "mri")
    return scsi.load("runs/mri"), {k: abs(x) for k, x in np.load("runs/mri/volumes.npz").items()}


def head() -> Figure:
    """Those volumes, cut along each axis."""
    model, volumes = scans()
    count, height, width = volumes["truth"].shape
    cuts = TEST_SLICE, np.s_[::-1, height // 2], np.s_[::-1, :, 2 * width // 5]
    figure, top = sheet(9, 10, model), np.quantile(volumes["truth"], 0.998)
    grid = figure.subplots(3, 3, width_ratios=[width / height, width / count, height / count])
    labels = {"linear": "Zero-filled", "mean": "Restored", "truth": "Truth"}
    for row, (name, label) in zip(grid, labels.items(), strict=True):
        for axes, cut in zip(row, cuts, strict=True):
            show(axes, volumes[name][cut], 0, top)
        row[0].set_ylabel(label, size=13)
    for axes, title in zip(grid[0], ("Axial, as scanned", "Coronal", "Sagittal"), strict=True):
        axes.set_title(title)
    return figure


def flipped() -> Figure:
    """The first test digits, under the model that the benchmark of categories leaves."""
    if not (folder := Path("runs/categories/digits")).exists():
        run_benchmark("gallery", "categories")
    model, truth = scsi.load(folder), np.load("MNIST/test.npy")[:10] > 127
    y = truth ^ (np.random.default_rng(0).random(truth.shape) < 0.15)
    rows = {"observed": y, "sample": model.restore(y), "chance": model.posterior_mean(y)}
    return rows_of_images(model, {k: 1.0 * v for k, v in (rows | {"truth": truth}).items()})


def shown(path: str, model: scsi.Model | None = None) -> Figure:
    image = np.asarray(Image.open(path).convert("RGB"))
    figure = sheet(10, 10 * image.shape[0] / image.shape[1] + 0.25 * bool(model), model)
    figure.add_subplot(frame_on=False, xticks=[], yticks=[]).imshow(image)
    return figure


PICTURES: dict[str, Callable[[], Figure]] = {
    "answers.png": answers,
    "confocal.jpg": confocal,
    "galaxies.jpg": galaxies,
    **{f"{run}.jpg": functools.partial(slices, run) for run in ("stack", "movie")},
    "moons.png": moons,
    "spectra.png": spectra,
    "digits.png": digits,
    "flipped.png": flipped,
    "tomography.png": projections,
    **{f"{run}.jpg": functools.partial(photographs, run) for run in ("mask", "blur", "jpeg")},
    "mri.jpg": head,
    "overview.jpg": overview,
    "beside-dps.jpg": functools.partial(of_the_paper, "figure-5", "c"),
    "generated.jpg": functools.partial(of_the_paper, "table-2"),
    "cells.png": functools.partial(of_a_study, "cells", "cells-200"),
    "supernovae.png": functools.partial(of_a_study, "supernovae", "supernovae"),
}


def draw(name: str) -> None:
    figure = PICTURES[name]()
    figure.savefig(Path(name).with_suffix(".png"), dpi=WIDEST / figure.get_figwidth())
    store(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*PAGES, *PICTURES]
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--work", type=Path, default=Path("runs/manual"))
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"{min(unknown)} is none of {', '.join(known)}")
    args.work.mkdir(parents=True, exist_ok=True)
    for link, target in LINKS.items() if args.data else ():
        if not (args.work / link).is_symlink():
            (args.work / link).symlink_to(args.data.resolve() / target)
    with contextlib.chdir(args.work):
        for name in args.names or known:
            page(name) if name in PAGES else draw(name)
