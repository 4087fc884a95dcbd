"""A sampler that is trained on what a model restores or on given examples, in a folder or not."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from scsi_jax.core.regression import Params
from scsi_jax.methods.law import Law
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.resuming import saved_scales
from scsi_jax.methods.scsi.sources import Given, Restored
from scsi_jax.methods.scsi.training.forecast import warn_of_cpu
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.loop import train_in
from scsi_jax.store import storage, workdir
from scsi_jax.store.identity import another_run, read_earlier, require_same
from scsi_jax.store.workdir import METRICS_FILE, MODEL_FILE, STEPS

STAGE_FILE = "stage.json"
GROUPS = ("network.", "transport.", "train.")

_RECORDED = "model", "recipe", "seed"
_LOG = logging.getLogger(__name__)
Sampler = TypeVar("Sampler", bound=Law)


@dataclasses.dataclass(frozen=True)
class Stage:
    """One sampler of a model.

    Attributes:
        parent: The model's law, or the examples that a user gave.
        folder: Where its checkpoints are kept, if anywhere.
        typed: The settings that the user gave.
        seed: That of its training.
        is_seed_typed: Whether the user gave that too. If not, an earlier start's is kept.
        name: Its config, if it has one.
    """

    parent: Law | Given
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
        is_done = workdir.read_metrics(self.folder).get("steps") == earlier[0][STEPS]
        return is_done and (self.folder / MODEL_FILE).is_file()

    def train(
        self, plan: Callable[[Mapping[str, Any], int], Job], build: Callable[[Network], Sampler]
    ) -> Sampler:
        """Train it, or resume that. ``plan(settings, seed)`` gives the job."""
        folder, started, parent = self.folder, time.monotonic(), self.parent
        if isinstance(parent, Law):
            _LOG.info("The model has no finished %s yet.", folder.name if folder else "sampler")
        earlier = self._earlier()
        job = plan(*(earlier or ({**parent.sampler_settings(), **self.typed}, self.seed)))
        if folder and earlier and job.rebuilt:
            job = job.rebuilt(dataclasses.replace(job.flow, **saved_scales(folder)))
        flow = dataclasses.replace(job.flow, clean_examples=parent.clean_examples)
        job = dataclasses.replace(job, flow=flow)
        warn_of_cpu(job, self.name)

        def sampler(network: Network) -> Sampler:
            made = build(network)
            made.setup = self._source.setup_of(made)
            return made

        def write(path: Path, params: Params) -> None:
            storage.write(path, sampler(Network(flow, params)).archive())

        with workdir.locked(folder) if folder else contextlib.nullcontext():
            if folder:
                self._earlier()  # in case one began meanwhile
                workdir.require_no_later_checkpoint(folder, job.steps)
                workdir.ledger(folder).require_free(folder / METRICS_FILE)
                model, recipe = self._source.record(), flow.recipe.flatten()
                run = {"model": model, "seed": job.seed, "recipe": recipe}
                workdir.describe_run(folder / STAGE_FILE, run)
            params = train_in(folder, job, write, self.checkpoint_minutes, self.progress)
            made = sampler(finished(Network(flow, params), job))
            if folder:
                storage.write(folder, made.archive())
                figures = {"steps": job.steps, "seconds": round(time.monotonic() - started, 1)}
                workdir.write_metrics(folder, figures)
        return made

    @property
    def _source(self) -> Given | Restored:
        return Restored(self.parent) if isinstance(self.parent, Law) else self.parent

    def _earlier(self) -> tuple[dict[str, Any], int] | None:
        """The settings and the seed of an earlier start, which those typed may only extend."""
        if not (folder := self.folder):
            return None
        remedy, others = f"Move or delete {folder} to train another", folder.glob("[!.]*")
        earlier = read_earlier(folder / STAGE_FILE, *_RECORDED, in_the_way=others, remedy=remedy)
        is_blank = workdir.last_checkpoint(folder) is None and not (folder / MODEL_FILE).exists()
        if earlier is None or is_blank:
            return None
        old = Recipe().override(earlier["recipe"])
        new = old.override(self.typed).flatten()
        asked = {k: v for k, v in new.items() if k not in (STEPS, *workdir.MEMORY_KEYS)}
        if difference := self._source.difference(earlier["model"]):
            raise another_run(folder, difference, remedy)
        if self.is_seed_typed:
            asked["seed"] = self.seed
        require_same(folder, earlier | old.flatten(), asked, remedy)
        return {key: value for key, value in new.items() if key.startswith(GROUPS)}, earlier["seed"]
