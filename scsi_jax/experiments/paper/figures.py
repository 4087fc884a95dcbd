"""The paper's figures. Those of trained models come with a table of their scores."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from scsi_jax import plots
from scsi_jax.config.channels import build_channel
from scsi_jax.diagnostics.metrics import mse, psnr
from scsi_jax.experiments import gaussian_study
from scsi_jax.experiments.baselines.wiener import fit_wiener
from scsi_jax.experiments.comparisons.trainer import CLOCK_FILE
from scsi_jax.experiments.datasets import corrupt
from scsi_jax.experiments.paper import cases, generating, restoring, scoring, tables
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.generating import Generated
from scsi_jax.experiments.paper.report import Report, Row
from scsi_jax.experiments.paper.restoring import Restored
from scsi_jax.experiments.paper.study import Study
from scsi_jax.experiments.paper.tables import COST, scored_on
from scsi_jax.loading import load_model
from scsi_jax.observations.arrays import to_float
from scsi_jax.plots import diagrams
from scsi_jax.store.workdir import remembered

_SCORES = "psnr", "ssim", "sharpness", "mean_psnr"
_QUALITIES = np.arange(10, 101, 10)
_COMPRESSIONS = 512  # of one image, among which each quality is all but sure to come up


def schematic(study: Study) -> Report:
    return Report(pictures=[diagrams.self_consistency()])


def gaussian(study: Study, picture: str) -> Report:
    """``convergence`` or ``contraction``."""
    shipped, seed = study.shipped("gaussian"), study.typed.get("seed", 0)
    sizes = {k.removeprefix("study."): v for k, v in shipped.items() if k.startswith("study.")}
    figure, found = gaussian_study.run(picture, seed=seed, **sizes)
    rows = [{"figure": key.replace("_", " "), "value": value} for key, value in found.items()]
    return Report(rows, ["figure", "value"], pictures=[figure])


def _side_by_side(cells: dict[str, Restored]) -> Figure:
    first = next(iter(cells.values())).arrays
    samples = {label: cell.arrays["sample"] for label, cell in cells.items()}
    return plots.examples({"Truth": first["truth"], "Observed": first["observed"], **samples})


def _both(study: Study, case: Case) -> dict[str, Restored]:
    return {"ODE": restoring.ours(study, case), "SDE": restoring.ours(study, case.by_sde())}


def _compared(
    study: Study,
    found: Sequence[tuple[Case, dict[str, Restored]]],
    chosen: dict[str, str],
    *scores: str,
) -> Report:
    rows = [
        {"channel": case.title, "method": label, **cell.scores(chosen)}
        for case, cells in found
        for label, cell in cells.items()
    ]
    columns = ["channel", "method", *chosen, *scores, *COST]
    note = scored_on(study, found[0][0], rows[0]["count"])
    return Report(rows, columns, note, [_side_by_side(cells) for _, cells in found])


def moons(study: Study) -> Report:
    found = [(case, _both(study, case)) for case in (cases.moons(0.5), cases.moons(1.0))]
    report = _compared(study, found, {}, "wasserstein", "floor", "arm_width")
    cells = [(case, cell) for case, both in found for cell in both.values()]
    for row, (case, cell) in zip(report.rows, cells, strict=True):
        row |= tables.to_the_law(study, case, cell)
        row["floor"] = tables.to_the_law(study, case, cell, "truth")["wasserstein"]
    return report


def beside_dps(study: Study) -> Report:
    found = [
        (case, {"SCSI": restoring.ours(study, case), "DPS": restoring.dps(study, case)})
        for case in cases.PICTURED
    ]
    return _compared(study, found, {}, *_SCORES)


def by_sde(study: Study) -> Report:
    chosen = scoring.perceptual_metrics(study)
    return _compared(study, [(c, _both(study, c)) for c in cases.PICTURED], chosen, *_SCORES)


def restored(study: Study, *over: Case) -> Report:
    return _compared(study, [(c, {"SCSI": restoring.ours(study, c)}) for c in over], {}, *_SCORES)


def qualities(study: Study, case: Case) -> Report:
    """Two test images at every tenth quality, whichever the model was trained on."""
    model, task = load_model(restoring.ours(study, case).folder), study.task(cases.jpeg())
    panels: dict[str, np.ndarray] = {}
    pairs = []
    for i, image in enumerate(to_float(task.clean.test[:2])):
        copies = np.broadcast_to(image, (_COMPRESSIONS, *image.shape))
        drawn = corrupt(copies, build_channel(task.config), task.config.seed, stream=3 + i)
        distance = np.abs(drawn.stored.drawn[0].reshape(-1, 1) - _QUALITIES)
        chosen = drawn.subset(distance.argmin(axis=0))
        y, x = chosen.all().y, model.law.estimates(chosen, "sample", 0)
        panels |= {f"Observed {i + 1}, at\nqualities 10 to 100": y, f"SCSI {i + 1}": x}
        pairs.append((y, x, copies[: len(x)], chosen.stored.drawn[0].ravel()))
    y, x, truth, quality = (np.stack(part, axis=1) for part in zip(*pairs, strict=True))
    rows = [
        {"quality": float(q.mean()), "observed_psnr": psnr(a, c), "psnr": psnr(b, c)}
        for a, b, c, q in zip(y, x, truth, quality, strict=True)
    ]
    note = (
        f"The picture's columns, for a model of {case.title}: {scored_on(study, case, len(pairs))}"
    )
    return Report(rows, list(rows[0]), note, [plots.examples(panels)])


def spectra(study: Study, sde: bool) -> Report:
    rows: list[Row] = []
    pictures = []
    for case in cases.QUASARS:
        cell, task = restoring.ours(study, case.by_sde() if sde else case), study.task(case)
        arrays, clean = cell.arrays, to_float(task.clean.train[:])
        wiener = fit_wiener(clean, task.observations.all().y)(arrays["observed"])
        found = {"Observed": arrays["observed"], "SCSI": arrays["sample"], "Wiener *": wiener}
        errors = {label: mse(x, arrays["truth"]) for label, x in found.items()}
        for label, error in errors.items():
            own = cell.figures if label == "SCSI" else {"mse": error}
            rows.append({"channel": case.title, "method": label, **own})
        panels = {f"{label}, MSE {errors[label]:.3f}": x for label, x in found.items()}
        pictures.append(plots.examples({"Truth": arrays["truth"], **panels}))
    note = f"{scored_on(study, case, len(wiener))} * Saw clean data."
    return Report(rows, ["channel", "method", "mse", "mean_mse", *COST], note, pictures)


def _grid(cell: Generated) -> Report:
    return Report([cell.figures], COST, pictures=[plots.grid(cell.arrays["samples"].clip(0, 1))])


def from_clean(study: Study, width: float) -> Report:
    return _grid(generating.clean(study, width))


def from_masked(study: Study) -> Report:
    return _grid(generating.ours(study, cases.mask()))


def losses(study: Study) -> Report:
    curves = {
        f"{width} channels": np.array(remembered(cell.folder / CLOCK_FILE, dict)["losses"])
        for width, cell in tables.by_width(study).items()
    }
    return Report(pictures=[diagrams.losses(curves)])
