"""The work directory of one call of `fit`, from reading what it holds to writing into it.

Nothing is written until the input has been checked. Of several processes only the leader has a
folder. Without one, every method does nothing.
"""

import contextlib
import itertools
import logging
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.core.channel import Channel
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError, require_non_negative, warn
from scsi_jax.methods.scsi.training.forecast import warn_of_cpu
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.loop import train_in
from scsi_jax.networks.custom import Signature
from scsi_jax.store import hosts, workdir
from scsi_jax.store.atomic import replacing, saving
from scsi_jax.store.ledger import LEDGER_FILE
from scsi_jax.store.workdir import (
    ANOTHER,
    CONFIG_FILE,
    METRICS_FILE,
    MODEL_FILE,
    Record,
    Workdir,
)

_LOG = logging.getLogger(__name__)
_STEPS = "train.steps"
_SIMULATIONS = "simulations"


def _blurs(call: Mapping[str, Any]) -> list[Any]:
    """The file of a point-spread function may move between two starts, but not change."""
    return [stage for stage in call["channel"] if stage["name"] in ("psf", "gaussian_blur")]


def _unnamed(call: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (call or {}).items() if key != "simulator"}


def _fingerprint_in(text: str, path: Path) -> Fingerprint:
    try:
        return Fingerprint.from_text(text)
    except Exception as error:  # Base64, ZIP and NumPy each raise their own kinds
        raise InputError(f"{path / CONFIG_FILE} is damaged. {ANOTHER}.") from error


def _remove_simulations(path: Path) -> None:
    """Only ours. Their names are hashes, which no other file has."""
    files = [f for f in workdir.ledger(path).listed() if f.parent == path / _SIMULATIONS]
    with contextlib.suppress(OSError):
        for file in files:
            file.unlink()
        if files:
            (path / _SIMULATIONS).rmdir()


def _set_aside(path: Path, name: str) -> Path:
    """Move what the run wrote into a new folder, which is then a work directory of its own."""
    names = itertools.chain([name], (f"{name}-{i}" for i in itertools.count(2)))
    kept = next(path / each for each in names if not os.path.lexists(path / each))
    with replacing(kept) as draft:
        draft.mkdir()
        for file in (CONFIG_FILE, LEDGER_FILE):
            shutil.copyfile(path / file, draft / file)
    ledger = workdir.ledger(path)
    reports = [file for file in ledger.listed() if ledger.owns(file) and file.name != CONFIG_FILE]
    steps = [path / "checkpoints" / str(step) for step in workdir.checkpoints(path)]
    for entry in (*reports, path / MODEL_FILE, *steps):
        if entry.exists():
            with saving(target := kept / entry.relative_to(path)):
                target.parent.mkdir(parents=True, exist_ok=True)
                entry.replace(target)
    return kept


class Folder:
    """Call `require_method`, `compare` and `agreed`, then `train` or `begin` inside ``with``.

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
        self._found = self.path and workdir.earlier_record(self.path)
        self._earlier = self._found  # unless it is to be set aside
        if self.path:
            workdir.require_usable(self.path)
        self._record = Record({}, "")
        self._stack, self._has_begun = contextlib.ExitStack(), False
        self._change, self._keeps_simulations = "", False
        self.resumed: bool = False
        self.start: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._stack:
            # After a refusal the simulator may be mended, and its results would be out of date.
            if self.path and self._has_begun and (kind is None or issubclass(kind, InputError)):
                _remove_simulations(self.path)

    def require_method(self, name: str | None, shortcut: str, has_settings: bool) -> None:
        """Refuse a folder that another method began.

        Args:
            name: The method that is asked for. ``None`` leaves the choice to `fit`.
            shortcut: The method that such a choice was, if it left no network here.
            has_settings: Whether a network's settings were given, so that the choice is a network.
        """
        self._record = self._record._replace(method=name)
        if not (earlier := self._earlier) or name == earlier.method:
            return
        held = earlier.method or ("scsi" if earlier.recipe else shortcut)
        if held != (name or ("scsi" if has_settings else None)):
            raise InputError(
                f'{self.path} holds a run of the method "{held}", not "{name or "auto"}". '
                f"{ANOTHER}, or the same method to resume it."
            )

    def compare(
        self,
        call: dict[str, Any],
        overrides: Mapping[str, Any],
        fingerprint: Callable[[], str],
        channel: Channel,
        simulator: Fingerprint | None,
    ) -> None:
        """Refuse a folder that holds another run. One of another simulator is to be set aside."""
        given, path, earlier = self._given, self.path, self._earlier
        if not path:
            return
        config = {"seed": call["seed"], **(earlier.config if earlier else {}), **given.config}
        typed = sorted(given.typed if given.name else overrides)
        data, text = given.fingerprint or fingerprint(), simulator.to_text() if simulator else None
        method = self._record.method
        self._record = Record(config, data, given.name, typed, call, simulator=text, method=method)
        if earlier:
            self._require_same_run(path, earlier, call, overrides)
        last = earlier or ((path / CONFIG_FILE).is_file() and workdir.read_record(path))
        if last and last.simulator and simulator:
            is_same = last.fingerprint == data
            is_same &= _unnamed(last.call) == _unnamed(workdir.as_json(call))
            # A mixture leaves out failed simulations, and a network's training stops at the first.
            if earlier or is_same:
                known = _fingerprint_in(last.simulator, path)
                self._change = known.difference(channel, simulator, failures=not last.recipe)
            self._keeps_simulations = is_same and not self._change
        if self._change:
            self._earlier = None
        elif earlier and _STEPS in overrides:
            workdir.require_no_later_checkpoint(path, overrides[_STEPS])
        if not self.finished(overrides):
            workdir.ledger(path).require_free(path / METRICS_FILE)

    def _require_same_run(
        self, path: Path, earlier: Record, call: dict[str, Any], overrides: Mapping[str, Any]
    ) -> None:
        if not self._given.name:
            if earlier.name != "":
                raise InputError(f"scsi train began {path}. Resume it with that. Or: {ANOTHER}.")
            # Only a run without a fingerprint has to go by the simulator's name.
            workdir.require_same(
                path, earlier.call or {}, _unnamed(call) if earlier.simulator else call
            )
            asked = dict.fromkeys(earlier.typed or ()) | dict(overrides)
            asked.pop(_STEPS, None)
            workdir.require_same(path, earlier.config, asked)
        if earlier.call and _blurs(earlier.call) != _blurs(workdir.as_json(call)):
            raise InputError(f"{path} holds a run with another blur. {ANOTHER}.")
        if earlier.fingerprint != self._record.fingerprint:
            raise InputError(f"{path} holds a run on other data. {ANOTHER}.")

    def _require_same_code(self, job: Job) -> None:
        """Refuse to resume with another network or optimiser."""
        if not (self._earlier and self._earlier.recipe):
            return
        for part in ("network", "optimizer"):
            old, new = (self._earlier.custom or {}).get(part), job.custom.get(part)
            if old and new:
                found = Signature(*old).difference(new)
            else:
                found = "it was your own" if old else "it was built in" if new else ""
            if found:
                raise InputError(
                    f"{self.path} was begun with another {part}: {found}. {ANOTHER}, or the same "
                    f"{part} to resume it."
                )

    def agreed(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """The overrides, with the rest of an earlier start's settings, on any hardware."""
        earlier = self._earlier
        own = None
        if earlier and earlier.recipe:
            own = {**earlier.recipe, **overrides}, earlier.start, earlier.reason
        if not (leaders := hosts.exchange(own)[0]):
            return dict(overrides)
        self.resumed, self.start = True, leaders[1]
        self._record = self._record._replace(reason=leaders[2])
        return leaders[0]

    def first_reason(self, reason: str) -> str:
        """Record why a network is trained. A resumed run keeps the reason of its first start."""
        if not self.resumed:
            self._record = self._record._replace(reason=reason)
        return self._record.reason

    def warm_source(self, given: Any) -> Any:
        """A resumed run has its weights, so it needs the model that it started from no longer."""
        if given is None or not self.resumed:
            return given
        return self.path if not self.path or (self.path / MODEL_FILE).is_file() else given

    def finished(self, overrides: Mapping[str, Any]) -> Path | None:
        """The folder, if it holds a model that takes no steps, and none are asked for.

        The metrics are written last. Without them, the model is fitted again.
        """
        is_done = self._earlier and not self._earlier.recipe and _STEPS not in overrides
        is_done = is_done and self.path and (self.path / METRICS_FILE).is_file()
        return self.path if is_done and not hosts.several() else None

    def for_simulations(self) -> Path | None:
        """Where to keep them, so that the same call finds them after an interrupt."""
        path = self.begin()
        return path / _SIMULATIONS if path and not (path / _SIMULATIONS).is_file() else None

    def begin(self, job: Job | None = None) -> Path | None:
        """Take the folder, and record the run in it."""
        if self.path and not self._has_begun:
            self._stack.enter_context(workdir.locked(self.path))
            if workdir.earlier_record(self.path) != self._found:
                raise InputError(f"Another run has just begun in {self.path}. {ANOTHER}.")
            record, ledger = self._record, workdir.ledger(self.path)
            ledger.begin()
            if not self._keeps_simulations:
                _remove_simulations(self.path)
            if self._found and not self._earlier:
                kept = _set_aside(self.path, "earlier")
                warn(
                    f"The simulator has changed since {self.path} was begun: {self._change}. So "
                    f"the fit starts afresh. The earlier run is kept in {kept}."
                )
            elif job and self._earlier and not self._earlier.recipe:
                kept = _set_aside(self.path, "mixture")
                _LOG.info("A network is trained. The earlier model is kept in %s.", kept)
            if job:
                workdir.require_no_later_checkpoint(self.path, job.steps)
                config = record.config | job.flow.recipe.flatten()
                record = record._replace(
                    config=config, start=job.flow.start, custom=dict(job.custom)
                )
            content = {"format_version": workdir.FORMAT_VERSION, **record._asdict()}
            workdir.write_json(self.path / CONFIG_FILE, workdir.sealed(content))
            self._has_begun = True
        return self.path

    def train(self, job: Job, write: Callable[[Path, Params], None], progress: bool) -> Params:
        """Run or resume a job. ``write`` leaves a model with these weights in the folder."""
        with hosts.together():
            self._require_same_code(job)
            if hosts.leads():
                warn_of_cpu(job, self._given.name)
            if self.begin(job):
                _LOG.info(
                    "Training the %s network on %s observations%s, in %s.",
                    job.flow.custom.name if job.flow.custom else job.flow.recipe.network.name,
                    f"{len(job.data):,}",
                    f" and {job.mesh.size} devices" if job.mesh.size > 1 else "",
                    self.path,
                )
        return train_in(self.path, job, write, self._given.checkpoint_minutes, progress)
