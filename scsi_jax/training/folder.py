"""The work directory of one call of `fit`, from reading what it holds to writing into it.

Nothing is written until the input has been checked. Of several processes only the leader has a
folder. Without one, every method does nothing.
"""

import contextlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError, require_non_negative
from scsi_jax.training import hosts, workdir
from scsi_jax.training.checkpoints import train_in
from scsi_jax.training.forecast import warn_of_cpu
from scsi_jax.training.job import Job
from scsi_jax.training.workdir import ANOTHER, METRICS_FILE, MODEL_FILE, Record, Workdir

_LOG = logging.getLogger(__name__)
_STEPS = "train.steps"
_SIMULATIONS, _REPLACED = "simulations", "mixture"


def _blurs(call: Mapping[str, Any]) -> list[Any]:
    """The file of a point-spread function may move between two starts, but not change."""
    return [stage for stage in call["channel"] if stage["name"] in ("psf", "gaussian_blur")]


class Folder:
    """Call `compare` and `agreed`, then `train` or `begin` inside a ``with`` block.

    Attributes:
        path: The folder, if this process has one.
        resumed: Whether the leader's folder holds an earlier start of this run's network.
        start: What that run's transport starts from, if it says.
    """

    def __init__(self, given: str | os.PathLike[str] | Workdir | None):
        if not isinstance(given, str | os.PathLike | Workdir | None) or given == "":
            raise InputError(f"workdir is {given!r}. Give the path of a folder.")
        self._given = given if isinstance(given, Workdir) else Workdir(given or "")
        require_non_negative(checkpoint_minutes=self._given.checkpoint_minutes)
        self.path = Path(self._given.path).expanduser() if given and hosts.leads() else None
        self._earlier = self.path and workdir.earlier_record(self.path)
        if self.path:
            workdir.require_usable(self.path)
        self._record = Record({}, "")
        self._stack, self._has_begun = contextlib.ExitStack(), False
        self.resumed: bool = False
        self.start: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._stack:
            # After a refusal the simulator may be mended, and its results would be out of date.
            if self.path and self._has_begun and (kind is None or issubclass(kind, InputError)):
                shutil.rmtree(self.path / _SIMULATIONS, ignore_errors=True)

    def compare(
        self, call: dict[str, Any], overrides: Mapping[str, Any], fingerprint: Callable[[], str]
    ) -> None:
        """Refuse a folder that holds another run than this one."""
        given, path, earlier = self._given, self.path, self._earlier
        if not path:
            return
        config = {"seed": call["seed"], **(earlier.config if earlier else {}), **given.config}
        typed = sorted(given.typed if given.name else overrides)
        self._record = Record(config, given.fingerprint or fingerprint(), given.name, typed, call)
        if not earlier:
            return
        if not given.name:
            if earlier.name != "":
                raise InputError(f"scsi train began {path}. Resume it with that. Or: {ANOTHER}.")
            workdir.require_same(path, earlier.call or {}, call)
            asked = dict.fromkeys(earlier.typed or ()) | dict(overrides)
            asked.pop(_STEPS, None)
            workdir.require_same(path, earlier.config, asked)
        if earlier.call and _blurs(earlier.call) != _blurs(workdir.as_json(call)):
            raise InputError(f"{path} holds a run with another blur. {ANOTHER}.")
        if earlier.fingerprint != self._record.fingerprint:
            raise InputError(f"{path} holds a run on other data. {ANOTHER}.")
        if _STEPS in overrides:
            workdir.require_no_later_checkpoint(path, overrides[_STEPS])

    def agreed(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """The overrides, with the rest of an earlier start's settings, on any hardware."""
        earlier = self._earlier
        own = earlier and earlier.recipe and ({**earlier.recipe, **overrides}, earlier.start)
        if not (leaders := hosts.exchange(own)[0]):
            return dict(overrides)
        self.resumed, self.start = True, leaders[1]
        return leaders[0]

    def warm_source(self, given: Any) -> Any:
        """A resumed run has its weights, so it needs the model that it started from no longer."""
        if given is None or not self.resumed:
            return given
        return self.path if not self.path or (self.path / MODEL_FILE).is_file() else given

    def finished(self, overrides: Mapping[str, Any]) -> Path | None:
        """The folder, if it holds a model that takes no steps, and none are asked for."""
        is_done = self._earlier and not self._earlier.recipe and _STEPS not in overrides
        return self.path if is_done and not hosts.several() else None

    def for_simulations(self) -> Path | None:
        """Where to keep them, so that the same call finds them after an interrupt."""
        return (path := self.begin()) and path / _SIMULATIONS

    def begin(self, job: Job | None = None) -> Path | None:
        """Take the folder, and record the run in it."""
        if self.path and not self._has_begun:
            self._stack.enter_context(workdir.locked(self.path))
            if workdir.earlier_record(self.path) != self._earlier:
                raise InputError(f"Another run has just begun in {self.path}. {ANOTHER}.")
            record, file = self._record, self.path / workdir.CONFIG_FILE
            if job and self._earlier and not self._earlier.recipe:
                self._set_aside(self.path)
            if job:
                workdir.require_no_later_checkpoint(self.path, job.steps)
                config = record.config | job.flow.recipe.flatten()
                record = record._replace(config=config, start=job.flow.start)
            content = {"format_version": workdir.FORMAT_VERSION, **record._asdict()}
            if file.is_file() and json.loads(file.read_bytes()) != workdir.as_json(content):
                shutil.rmtree(self.path / _SIMULATIONS, ignore_errors=True)  # another call's
            workdir.write_json(file, content)
            self._has_begun = True
        return self.path

    def _set_aside(self, path: Path) -> None:
        """Steps were asked of a run whose model takes none, so a network takes its place."""
        _LOG.info("A network is trained. The earlier model is kept in %s.", path / _REPLACED)
        (path / _REPLACED).mkdir(exist_ok=True)
        for name in (METRICS_FILE, "pictures", MODEL_FILE):
            with contextlib.suppress(FileNotFoundError):
                (path / name).replace(path / _REPLACED / name)

    def train(self, job: Job, write: Callable[[Path, Params], None], progress: bool) -> Params:
        """Run or resume a job. ``write`` leaves a model with these weights in the folder."""
        with hosts.together():
            if hosts.leads():
                warn_of_cpu(job, self._given.name)
            if self.begin(job):
                _LOG.info(
                    "Training the %s network on %s observations%s, in %s.",
                    job.flow.recipe.network.name,
                    f"{len(job.data):,}",
                    f" and {job.mesh.size} devices" if job.mesh.size > 1 else "",
                    self.path,
                )
        return train_in(self.path, job, write, self._given.checkpoint_minutes, progress)
