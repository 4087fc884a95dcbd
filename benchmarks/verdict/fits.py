"""The models of a case. They are kept in a folder, so that a new verdict needs no new fit."""

import pickle
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import scsi_jax as scsi
from benchmarks.verdict.cases import Case, Inputs


class Fitted(NamedTuple):
    """A model, the CPU seconds of its fit, and the model at its first report if that was kept."""

    model: scsi.Model
    seconds: float
    cut_short: scsi.Model | None


def fitted(case: Case, inputs: Inputs, folder: Path) -> Fitted:
    """The fit in the folder, or else a new one."""
    path, early = folder / f"{case.name}.pickle", []
    if path.exists():
        return Fitted(*pickle.loads(path.read_bytes()))

    def keep_first(progress: scsi.methods.Progress) -> None:
        if not early:
            early.append(pickle.loads(pickle.dumps(progress.model())))

    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        callback = keep_first if case.is_cut_short else None
        model = scsi.fit(**inputs.fit, callback=callback, progress=False)
    found = Fitted(model, time.process_time() - start, next(iter(early), None))
    folder.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(tuple(found)))
    return found
