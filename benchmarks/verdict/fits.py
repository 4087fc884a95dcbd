"""The models of a case. They are kept in a folder, so that a new verdict needs no new fit."""

import pickle
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import scsi_jax as scsi
from benchmarks.verdict.cases import Case, Inputs
from scsi_jax import fitting
from scsi_jax.methods.mixture import method as mixture


class Fitted(NamedTuple):
    """A model, and the one at its first report if that was kept.

    Attributes:
        seconds: The CPU time of the fit,
        judging: and the part of it that went into its verdict.
    """

    model: scsi.Model
    seconds: float
    judging: float
    cut_short: scsi.Model | None


def _timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start, result = time.process_time(), function(*arguments)
        seconds.append(time.process_time() - start)
        return result

    return call


def fitted(case: Case, inputs: Inputs, folder: Path) -> Fitted:
    """The fit in the folder, or else a new one."""
    path, early = folder / f"{case.name}.pickle", []
    if path.exists():
        return Fitted(*pickle.loads(path.read_bytes()))

    def keep_first(progress: scsi.methods.Progress) -> None:
        if not early:
            early.append(pickle.loads(pickle.dumps(progress.model())))

    start, judging = time.process_time(), list[float]()
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(fitting, "first_verdict", _timed(fitting.first_verdict, judging)),
        mock.patch.object(mixture, "guarded", _timed(mixture.guarded, judging)),
    ):
        callback = keep_first if case.is_cut_short else None
        model = scsi.fit(**inputs.fit, callback=callback, progress=False)
    found = Fitted(model, time.process_time() - start, sum(judging), next(iter(early), None))
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(tuple(found)))
    return found
