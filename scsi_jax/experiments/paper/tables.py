"""The paper's tables."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from scsi_jax import plots
from scsi_jax.errors import InputError
from scsi_jax.experiments.comparisons.guidance import is_differentiable
from scsi_jax.experiments.paper import cases, generating, restoring, scoring
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.report import Report, Row
from scsi_jax.experiments.paper.restoring import Restored
from scsi_jax.experiments.paper.study import Study
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.preparation import prepare_generator
from scsi_jax.observations.arrays import to_float
from scsi_jax.observations.reading import read_examples

_RESTORERS = {
    "scsi": ("SCSI", restoring.ours),
    "dps": ("DPS *", restoring.dps),
    "oracle": ("Oracle *", restoring.oracle),
}
_GENERATORS: dict[str, tuple[str, Callable[[Study, Case], generating.Generated]]] = {
    "scsi": ("SCSI", generating.ours),
    "means": ("SCSI, from means", functools.partial(generating.ours, estimate="mean")),
    "em": ("EM Posterior", generating.em),
    "ambient": ("Ambient Diffusion", generating.ambient),
}
_WIDTHS = 0.75, 1.0, 1.25, 1.5  # as 48, 64, 80 and 96 are to the paper's 64
_HOLDS, _SEEDS = (1, 10, 100, 1000), 3
_PICTURED = 10
_SAW_CLEAN = "* Saw clean data."
COST = "steps", "seconds", "verdict"


def scored_on(study: Study, case: Case, count: int) -> str:
    config = study.task(case).config
    split = "validation" if config.data.validation else "test"
    stands_in = case.config == "celeba_jpeg" and config.data.path.endswith("cifar10")
    return f"{count:,} {split} examples." + " CIFAR-10 stands in for CelebA." * stands_in


def _wanted(study: Study, cells: Sequence[tuple[str, Case]]) -> list[tuple[str, Case]]:
    if found := [cell for cell in cells if study.wants(*cell)]:
        return found
    names = ", ".join(f"{method}-{case.name}" for method, case in cells)
    raise InputError(f"--only matches no row of this table. Its rows are: {names}.")


def _restorations(study: Study, over: Sequence[Case], chosen: Mapping[str, str]) -> list[Row]:
    cells = [
        (method, case)
        for case in over
        for method in _RESTORERS
        if method != "dps" or is_differentiable(study.task(case).config)
    ]
    rows = []
    for method, case in _wanted(study, cells):
        label, cell = _RESTORERS[method]
        rows.append({"channel": case.title, "method": label, **cell(study, case).scores(chosen)})
    return rows


def lpips(study: Study) -> Report:
    chosen = scoring.perceptual_metrics(study)
    if "lpips" not in chosen:
        raise InputError("This table holds LPIPS. Add lpips to evaluate.metrics.")
    found = _restorations(study, cases.RESTORED, {"lpips": chosen["lpips"]})
    rows: dict[str, Row] = {}
    for row in found:
        rows.setdefault(row["channel"], {"channel": row["channel"]})[row["method"]] = row["lpips"]
    note = f"{scored_on(study, cases.mask(), found[0]['count'])} {_SAW_CLEAN}"
    return Report(list(rows.values()), ["channel", *(k for k, _ in _RESTORERS.values())], note)


def restoration(study: Study) -> Report:
    """With two rows that the paper shows only as pictures."""
    chosen = scoring.perceptual_metrics(study)
    rows = _restorations(study, (*cases.RESTORED, cases.poisson(0.1), cases.jpeg()), chosen)
    scores = *chosen, "psnr", "ssim", "sharpness", "mean_psnr", "mean_ssim"
    note = (
        f"{scored_on(study, cases.jpeg(), rows[0]['count'])} {_SAW_CLEAN} Scores are of one sample "
        "for each, unless they name the mean. Seconds are of training. DPS has one prior for all "
        "channels, and cannot differentiate JPEG."
    )
    return Report(rows, ["channel", "method", *scores, *COST, "strength", "sampling_seconds"], note)


def generation(study: Study) -> Report:
    chosen, clean = scoring.perceptual_metrics(study, paired=False), cases.mask(0)
    cells = [(method, case) for case in cases.MASKS for method in _GENERATORS]
    rows: list[Row] = []
    panels = {}
    for method, case in _wanted(study, [*cells, ("clean", clean)]):
        if case is clean:
            label, cell = "Generator of clean data *", generating.clean(study)
        else:
            label, cell = _GENERATORS[method][0], _GENERATORS[method][1](study, case)
        channel = "" if case is clean else case.title
        rows.append({"channel": channel, "method": label, **cell.scores(chosen)})
        panels[f"{label}\n{channel}".strip()] = cell.arrays["samples"][:_PICTURED].clip(0, 1)
    rows.append({"method": "Floor: other clean images *", **generating.floor(study, chosen)})
    sizes, ends = generating.sizes(study.task(cases.mask())), ("to_test", "to_training")
    note = (
        f"Each set has {sizes['count']:,} images. It is compared with {sizes['training']:,} clean "
        f"training examples, and with {scored_on(study, cases.mask(), sizes['test'])} "
        "The distance of restorations is between up to 500 of those that the generator learnt "
        "from and their originals. A distance can favour smooth images, so read it with the "
        f"sharpness, which is 1 for clean ones. Seconds include all stages. {_SAW_CLEAN}"
    )
    scores = [f"{name}_{end}" for name in chosen for end in (*ends, "of_restorations")]
    columns = ["channel", "method", *scores, "sharpness", *COST]
    return Report([sizes | row for row in rows], columns, note, [plots.examples(panels)])


def _weights(flow: Flow) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(flow.init, jax.random.key(0))))


def networks(study: Study) -> Report:
    task = study.task(case := cases.mask())
    examples = read_examples(task.clean.train, "The clean examples")
    generator = prepare_generator(examples, study.generator_settings(case), task.config.seed)
    flows: dict[str, Flow] = {"restorer": task.flow, "generator": generator}
    values = {k: f.recipe.flatten() | {"weights": _weights(f)} for k, f in flows.items()}
    rows = [
        {"setting": key, **{name: str(own[key]) for name, own in values.items()}}
        for key in values["restorer"]
        if key.startswith(("network.", "weights"))
    ]
    return Report(rows, ["setting", *flows], "The restorer is that of half-masked images.")


def to_the_law(study: Study, case: Case, cell: Restored, estimate: str = "sample") -> Row:
    """W2² to other clean points. A sample lies nearer to its own truth than its law does."""

    def sets() -> tuple[np.ndarray, np.ndarray]:
        x = cell.arrays[estimate]
        return x, to_float(study.task(case).clean.train[: len(x)])

    return scoring.score(cell.folder, (cell.file.name, estimate), {"wasserstein": ""}, sets)


def inner_steps(study: Study) -> Report:
    steps, rows = restoring.steps_of(study, base := cases.moons(0.5)), []
    first, floors = study.task(base).config.seed, []
    for hold in _HOLDS:
        runs = []
        for seed in range(first, first + _SEEDS):
            case = base.varied(f"hold-{hold}", {"schedule.hold_steps": hold, "seed": seed})
            cell = restoring.ours(study, case, steps=steps)
            runs.append(cell.figures | to_the_law(study, case, cell))
            if hold == _HOLDS[0]:
                floors.append(to_the_law(study, case, cell, "truth")["wasserstein"])
        distances = [run["wasserstein"] for run in runs]
        passed = sum(bool(run["verdict"] and run["verdict"]["consistent"]) for run in runs)
        row: Row = {"inner_steps": hold, "wasserstein": float(np.mean(distances))}
        row |= {"std": float(np.std(distances, ddof=1)), "steps": steps, "runs": runs}
        row["arm_width"] = float(np.mean([run["arm_width"] for run in runs]))
        rows.append(row | {"verdicts": f"{passed} of {_SEEDS} consistent"})
    floor = {"wasserstein": float(np.mean(floors)), "std": float(np.std(floors, ddof=1))}
    rows.append({"inner_steps": "Floor: clean points", **floor})
    note = f"W2² over {_SEEDS} seeds, each on {scored_on(study, base, runs[0]['count'])}"
    columns = "inner_steps", "wasserstein", "std", "arm_width", "steps", "verdicts"
    return Report(rows, columns, note)


def by_width(study: Study) -> dict[int, Restored]:
    """At equal steps: those of the study's time, or half the config's, as in the paper."""
    recipe, cells = study.task(base := cases.mask()).flow.recipe, {}
    steps = restoring.steps_of(study, base) if study.seconds else max(1, recipe.train.steps // 2)
    for width in sorted({max(2, round(share * recipe.network.width)) for share in _WIDTHS}):
        if study.seconds and width == recipe.network.width:
            cells[width] = restoring.ours(study, base)
        else:
            case = base.varied(f"width-{width}", {"network.width": width})
            cells[width] = restoring.ours(study, case, steps=steps)
    return cells


def widths(study: Study) -> Report:
    chosen = scoring.perceptual_metrics(study, paired=False)
    rows: list[dict[str, Any]] = [
        {"channels": width, **cell.scores(chosen)} for width, cell in by_width(study).items()
    ]
    note = f"Half-masked images: {scored_on(study, cases.mask(), rows[0]['count'])}"
    return Report(rows, ["channels", *chosen, "psnr", "mean_psnr", *COST], note)
