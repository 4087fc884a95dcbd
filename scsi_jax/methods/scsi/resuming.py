"""A network's training in the work directory of `fit`: what it records, and what it resumes."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.network import read_weights
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.forecast import warn_of_cpu
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.loop import train_in
from scsi_jax.networks.custom import Signature
from scsi_jax.store import hosts
from scsi_jax.store.folder import Folder
from scsi_jax.store.identity import another_run

_LOG = logging.getLogger(__name__)
_SCALES = {"units", "y_units", "fact_units", "drift_scale", "residual_scale"}
_SCALES |= {"gaussian", "prototypes"}


def resumed_settings(folder: Folder, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The overrides, with the rest of an earlier start's settings, so that no hardware matters.

    A key that is younger than that run has its field's default, which is what the run did.
    """
    if not folder.resumed:
        return dict(overrides)
    recorded = {key: folder.resumed.config.get(key, v) for key, v in Recipe().flatten().items()}
    return {key: value for key, value in recorded.items() if value is not None} | dict(overrides)


def saved_scales(path: Path) -> dict[str, Any]:
    """What the flow in a work directory measured. Another release or device may measure others."""
    with contextlib.suppress(InputError):  # The checkpoints then write the model again.
        if earlier := read_weights(path):
            return {key: value for key, value in vars(earlier.flow).items() if key in _SCALES}
    return {}


def earlier_scales(folder: Folder) -> dict[str, Any]:
    """The `saved_scales` of a resumed run, in all processes."""
    return hosts.exchange(saved_scales(folder.path) if folder.path and folder.resumed else {})[0]


def _require_same_code(path: Path, recorded: Mapping[str, Any], job: Job) -> None:
    """Refuse to resume with another network or optimiser of the user's."""
    for part in ("network", "optimizer"):
        old, new = recorded.get(part), job.custom.get(part)
        if old and new:
            found = Signature(*old).difference(new)
        else:
            found = "it was your own" if old else "it was built in" if new else ""
        if found:
            raise another_run(path, f"it was begun with another {part}: {found}")


def train_or_resume(
    folder: Folder, job: Job, write: Callable[[Path, Params], None], progress: bool
) -> Params:
    """Run or resume a job. ``write`` leaves a model with these weights in the folder."""
    with hosts.together():
        if folder.path and folder.resumed:
            _require_same_code(folder.path, folder.resumed.custom or {}, job)
        if hosts.leads():
            warn_of_cpu(job, folder.config_name)
        if folder.begin(job.flow.recipe.flatten(), start=job.flow.start, custom=dict(job.custom)):
            _LOG.info(
                "Training the %s network on %s observations%s, in %s.",
                job.flow.custom.name if job.flow.custom else job.flow.recipe.network.name,
                f"{len(job.data):,}",
                f" and {job.mesh.size} devices" if job.mesh.size > 1 else "",
                folder.path,
            )
    return train_in(folder.path, job, write, folder.checkpoint_minutes, progress)
