"""A sampler that is trained on what a model restores, in a folder of its work directory or not."""

import contextlib
import dataclasses
import json
import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.law import Law
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.forecast import warn_of_cpu
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.loop import train_in
from scsi_jax.store import storage, workdir
from scsi_jax.store.workdir import METRICS_FILE, MODEL_FILE

STAGE_FILE = "stage.json"
GROUPS = ("network.", "transport.", "train.")

_LOG = logging.getLogger(__name__)
Sampler = TypeVar("Sampler", bound=Law)


def _read_json(file: Path, *keys: str) -> dict[str, Any] | None:
    if not file.is_file():
        return None
    try:
        content = json.loads(file.read_bytes())
        workdir.require_readable(content["format_version"], file)
        return content | {key: content[key] for key in keys}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged. Delete {file.parent} to train it again.") from error


@dataclasses.dataclass(frozen=True)
class Stage:
    """One sampler of a model.

    Attributes:
        parent: The model's law.
        folder: Where its checkpoints are kept, if anywhere.
        typed: The settings that the user gave.
        seed: That of its training.
        is_seed_typed: Whether the user gave that too. If not, an earlier start's is kept.
        name: Its config, if it has one.
    """

    parent: Law
    folder: Path | None = None
    typed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    seed: int = 0
    is_seed_typed: bool = False
    name: str = ""
    checkpoint_minutes: float = 2.0
    progress: bool = True

    def named(self, name: str) -> "Stage":
        """In the folder of that name, inside this one's."""
        return dataclasses.replace(self, folder=self.folder and self.folder / name)

    def is_finished(self) -> bool:
        """Whether the folder holds this sampler, trained to its last step."""
        if not (self.folder and (earlier := self._earlier())):
            return False
        is_done = workdir.read_metrics(self.folder).get("steps") == earlier[0]["train.steps"]
        return is_done and (self.folder / MODEL_FILE).is_file()

    def train(
        self, plan: Callable[[Mapping[str, Any], int], Job], build: Callable[[Network], Sampler]
    ) -> Sampler:
        """Train it, or resume that. ``plan(settings, seed)`` gives the job."""
        folder, started, parent = self.folder, time.monotonic(), self.parent
        _LOG.info("The model has no finished %s yet.", folder.name if folder else "sampler")
        job = plan(*(self._earlier() or ({**parent.sampler_settings(), **self.typed}, self.seed)))
        flow = dataclasses.replace(job.flow, clean_examples=parent.clean_examples)
        job = dataclasses.replace(job, flow=flow)
        warn_of_cpu(job, self.name)

        def sampler(network: Network) -> Sampler:
            made = build(network)
            is_alike = made.space.shape == parent.space.shape  # unless it generates observations
            made.setup = dataclasses.replace(
                made.setup,
                space=parent.space if is_alike else made.space,
                fingerprint=parent.setup.fingerprint if made.kind == "posterior" else None,
            )
            return made

        def write(path: Path, params: Params) -> None:
            storage.write(path, sampler(Network(flow, params)).archive())

        header = {"format_version": workdir.FORMAT_VERSION}
        with workdir.locked(folder) if folder else contextlib.nullcontext():
            if folder:
                self._earlier()  # in case one began meanwhile
                workdir.require_no_later_checkpoint(folder, job.steps)
                origin = {"model": parent.digest(), "seed": job.seed}
                content = header | origin | {"recipe": flow.recipe.flatten()}
                (ledger := workdir.ledger(folder)).require_free(folder / METRICS_FILE)
                ledger.begin()
                workdir.write_json(folder / STAGE_FILE, workdir.sealed(content))
            params = train_in(folder, job, write, self.checkpoint_minutes, self.progress)
            made = sampler(finished(Network(flow, params), job))
            if folder:
                storage.write(folder, made.archive())
                figures = {"steps": job.steps, "seconds": round(time.monotonic() - started, 1)}
                workdir.write_metrics(folder, header | figures)
        return made

    def _earlier(self) -> tuple[dict[str, Any], int] | None:
        """The settings and the seed of an earlier start, which those typed may only extend."""
        if not (folder := self.folder):
            return None
        remedy = f"To train another, move or delete {folder}."
        earlier = _read_json(folder / STAGE_FILE, "model", "recipe", "seed")
        if earlier is None and any(folder.glob("[!.]*")):
            raise InputError(f"{folder} holds other files. {remedy}")
        is_blank = workdir.last_checkpoint(folder) is None and not (folder / MODEL_FILE).exists()
        if earlier is None or is_blank:
            return None
        if earlier["model"] != self.parent.digest():
            raise InputError(f"{folder} comes from an earlier state of the run's model. {remedy}")
        old = Recipe().override(workdir.unsealed(earlier, folder / STAGE_FILE)["recipe"])
        new = old.override(self.typed).flatten()
        for key, value in old.flatten().items():
            if value != new[key] and key != "train.steps":
                raise InputError(f"{folder} was trained with {key}={value!r}. {remedy}")
        if self.is_seed_typed and self.seed != earlier["seed"]:
            raise InputError(f"{folder} was trained with seed={earlier['seed']}. {remedy}")
        return {key: value for key, value in new.items() if key.startswith(GROUPS)}, earlier["seed"]
