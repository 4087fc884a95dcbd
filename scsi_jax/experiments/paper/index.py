"""Which function makes each table and figure, and what it needs before it starts."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from scsi_jax.errors import InputError, require_choice, require_integer
from scsi_jax.experiments.comparisons.guidance import is_differentiable
from scsi_jax.experiments.paper import cases, figures, generating, report, scoring, tables
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.report import Report
from scsi_jax.experiments.paper.study import Study
from scsi_jax.store.workdir import ledger

Check = Callable[[Study], Any]


def _data_of(case: Case) -> Check:
    def check(study: Study) -> None:
        task = study.task(case)
        require_integer(2, **{"evaluate.count": task.config.evaluate.count})
        if len(task.clean.test) < 2 or len(task.clean.train) < 4:
            raise InputError(f"The data of {case.config} has too few examples. Give hundreds.")

    return check


def _frechet(study: Study) -> None:
    scoring.perceptual_metrics(study, paired=False)


def _dps(study: Study) -> None:
    is_differentiable(study.task(cases.mask()).config)


_CIFAR, _FACES, _MOONS = _data_of(cases.mask()), _data_of(cases.jpeg()), _data_of(cases.moons(0.5))
_SPECTRA, _METRICS = _data_of(cases.QUASARS[0]), scoring.perceptual_metrics
_RIVALS = generating.require_possible


class Item(NamedTuple):
    title: str
    make: Callable[..., Report]
    arguments: tuple[Any, ...] = ()
    needs: tuple[Check, ...] = (_CIFAR,)


_TABLES = [
    Item("LPIPS of restorations", tables.lpips, (), (_CIFAR, _METRICS, _dps)),
    Item("Generation from masked images", tables.generation, (), (_CIFAR, _frechet, _RIVALS)),
    Item("The networks", tables.networks),
    Item("Inner steps on two moons", tables.inner_steps, (), (_MOONS,)),
    Item("The network's width", tables.widths, (), (_CIFAR, _frechet)),
    Item("All metrics of restorations", tables.restoration, (), (_CIFAR, _FACES, _METRICS, _dps)),
]
_FIGURES = [
    Item("The fixed point", figures.schematic, (), ()),
    Item("The ODE against EM on a Gaussian", figures.gaussian, ("convergence",), ()),
    Item("The contraction on Gaussians", figures.gaussian, ("contraction",), ()),
    Item("The ODE and the SDE on two moons", figures.moons, (), (_MOONS,)),
    Item("Restorations beside DPS", figures.beside_dps, (), (_CIFAR, _dps)),
    Item("JPEG at each quality", figures.qualities, (cases.jpeg(),), (_FACES,)),
    Item("Quasar spectra", figures.spectra, (False,), (_SPECTRA,)),
    Item("The generator on clean data", figures.from_clean, (1.0,)),
    Item("A narrower generator on clean data", figures.from_clean, (2 / 3,)),
    Item("The loss at each width", figures.losses),
    Item("The SDE on images", figures.by_sde, (), (_CIFAR, _METRICS)),
    Item("The SDE on quasar spectra", figures.spectra, (True,), (_SPECTRA,)),
    Item("Three rates of masking", figures.restored, cases.MASKS),
    Item("Generation from half-masked images", figures.from_masked, (), (_CIFAR, _RIVALS)),
    Item("Three lengths of motion", figures.restored, tuple(map(cases.motion, (5, 7, 9)))),
    Item("JPEG at random qualities", figures.restored, (cases.jpeg(),), (_FACES,)),
    Item("JPEG beyond the trained qualities", figures.qualities, (cases.jpeg(50),), (_FACES,)),
    Item("JPEG at low qualities", figures.restored, (cases.jpeg(50),), (_FACES,)),
    Item("Poisson noise after blur", figures.restored, tuple(map(cases.poisson, (0.1, 0.25)))),
]
ITEMS = {
    f"{kind}-{number}": item
    for kind, items in (("table", _TABLES), ("figure", _FIGURES))
    for number, item in enumerate(items, start=1)
}
_BY_ROW = "table-2", "table-6"


def reproduce(
    item: str,
    size: str = "",
    *,
    data: str | os.PathLike[str] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    seconds: float | None = None,
    only: str = "",
    overrides: Mapping[str, str] | None = None,
) -> str:
    """Train what a table or a figure of the paper needs, write it, and return it as text.

    The same call resumes, and items in one work directory share what they have trained.

    Args:
        item: ``"table-1"`` to ``"table-6"``, ``"figure-1"`` to ``"figure-19"``, or ``"all"``.
        size: That of the configs: ``"small"``, ``"colab"``, ``"paper"`` or none.
        data: A folder of clean data, with ``cifar10``, ``quasars`` and perhaps ``celeb_a`` in it.
            Without one, images come from TFDS.
        workdir: Where results and models are kept. By default it is ``runs/paper-SIZE``.
        seconds: The training time of each method in each row. By default ours takes the steps of
            its config, and each rival the time that those took.
        only: Some rows of table 2 or 6, as patterns with commas between, such as ``"em-*"``.
        overrides: The text of some config keys, as typed on the command line.
    """
    require_choice((*ITEMS, "all"), **{"The item": item})
    if only and item not in _BY_ROW:
        raise InputError(f"--only picks rows of {' or '.join(_BY_ROW)}. Leave it out for {item}.")
    folder = Path(workdir or Path("runs", "paper" + (size and f"-{size}"))).expanduser()
    source = Path(data).expanduser() if data else None
    study = Study(size, source, folder, seconds, overrides or {}, only)
    chosen = ITEMS if item == "all" else {item: ITEMS[item]}
    for check in dict.fromkeys(check for each in chosen.values() for check in each.needs):
        check(study)

    settings, texts = {"size": size, "seconds": seconds, "overrides": study.typed}, []
    stems = {name: folder / (name + "-part" * bool(only)) for name in chosen}
    reports = (stem.with_suffix(end) for stem in stems.values() for end in (".md", ".json"))
    ledger(folder).require_free(*reports)
    for name, (title, make, arguments, _) in chosen.items():
        heading = f"{name.replace('-', ' ').capitalize()}: {title}"
        texts.append(report.write(make(study, *arguments), stems[name], heading, settings))
    return "\n".join(texts)
