"""The metrics of the tables, loaded once, and scores that are kept beside what they judge."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.diagnostics import perceptual
from scsi_jax.errors import InputError, require_choice
from scsi_jax.experiments import scores
from scsi_jax.experiments.paper.study import Study
from scsi_jax.store.identity import digest
from scsi_jax.store.workdir import remembered

_PAIRED = "lpips"


def perceptual_metrics(study: Study, paired: bool = True) -> dict[str, str]:
    """The weights by name, of LPIPS if ``paired`` and of the Fréchet distances. Loads them."""
    frechet = "fd_resnet" if study.size == "small" else "fid"
    names = study.typed.get("evaluate.metrics", (_PAIRED, frechet))
    for name in names:
        require_choice(perceptual.METRICS, **{"An entry of evaluate.metrics": name})
    names = [name for name in names if paired or name != _PAIRED]
    if not (names or paired):
        raise InputError("This compares sets. Add fd_resnet, fd_dinov2 or fid to evaluate.metrics.")
    chosen = {name: study.typed.get(f"evaluate.{name}_weights", "") for name in names}
    for name, weights in chosen.items():
        scores.load(name, weights)
    return chosen


def score(
    cell: Path,
    label: Any,
    chosen: Mapping[str, str],
    sets: Callable[[], tuple[np.ndarray, np.ndarray]],
) -> dict[str, float]:
    """Those metrics between an estimate and the truth, which ``label`` tells from others."""

    def one(name: str, weights: str) -> dict[str, float]:
        return {name: scores.load(name, weights)(*sets())}

    found: dict[str, float] = {}
    for name, weights in chosen.items():
        file = cell / "scores" / f"{name}-{digest(label, weights)}.json"
        found |= remembered(file, functools.partial(one, name, weights))
    return found
