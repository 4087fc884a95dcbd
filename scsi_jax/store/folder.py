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
from scsi_jax.errors import InputError, require_non_negative, warn
from scsi_jax.store import hosts, workdir
from scsi_jax.store.atomic import replacing, saving
from scsi_jax.store.identity import ANOTHER, another_run, as_json, damaged, require_same
from scsi_jax.store.ledger import LEDGER_FILE
from scsi_jax.store.workdir import CONFIG_FILE, METRICS_FILE, MODEL_FILE, STEPS, Record, Workdir

_LOG = logging.getLogger(__name__)
_SIMULATIONS = "simulations"


def _blurs(call: Mapping[str, Any]) -> list[Any]:
    """The file of a point-spread function may move between two starts, but not change."""
    return [stage for stage in call["channel"] if stage["name"] in ("psf", "gaussian_blur")]


def _unnamed(call: Mapping[str, Any]) -> dict[str, Any]:
    """The call without the name of its simulator."""
    return {key: value for key, value in call.items() if key != "simulator"}


def _fingerprint_in(text: str, path: Path) -> Fingerprint:
    try:
        return Fingerprint.from_text(text)
    except Exception as error:  # Base64, ZIP and NumPy each raise their own kinds
        raise damaged(path / CONFIG_FILE) from error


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


def read_workdir(given: str | os.PathLike[str] | Workdir | None) -> tuple[Workdir, Path | None]:
    """The argument ``workdir``, checked, and the folder if this process has one."""
    if not isinstance(given, str | os.PathLike | Workdir | None) or given == "":
        raise InputError(f"workdir is {given!r}. Give the path of a folder.")
    found = given if isinstance(given, Workdir) else Workdir(given or "")
    require_non_negative(checkpoint_minutes=found.checkpoint_minutes)
    return found, Path(found.path).expanduser() if given and hosts.leads() else None


class Folder:
    """`fit` calls `require_method`, `compare` and `agree`. Inside ``with``, a method may `begin`.

    Attributes:
        path: The folder, if this process has one.
        resumed: The record of an earlier start of this training, if the leader's folder has one.
        config_name: That of the config which the run came from, if it did.
        checkpoint_minutes: The time between checkpoints.
    """

    def __init__(self, given: str | os.PathLike[str] | Workdir | None):
        self._given, self.path = read_workdir(given)
        self._found = self.path and workdir.earlier_record(self.path)
        self._earlier = self._found  # unless it is to be set aside
        if self.path:
            workdir.require_usable(self.path)
        self._record = Record({}, "")
        self._stack, self._has_begun = contextlib.ExitStack(), False
        self._change, self._keeps_simulations = "", False
        self.resumed: Record | None = None
        self.config_name, self.checkpoint_minutes = self._given.name, self._given.checkpoint_minutes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        with self._stack:
            # After a refusal the simulator may be mended, and its results would be out of date.
            if self.path and self._has_begun and (kind is None or issubclass(kind, InputError)):
                _remove_simulations(self.path)

    def require_method(
        self, name: str | None, settings: Mapping[str, Any], shortcut: str, has_overrides: bool
    ) -> None:
        """Refuse a folder that another method began.

        Args:
            name: The method that is asked for. ``None`` leaves the choice to `fit`.
            settings: Its plain settings that are not defaults, which `compare` compares.
            shortcut: The method that such a choice was, if it left no network here.
            has_overrides: Whether a network's settings were given, so that it would choose one.
        """
        self._record = self._record._replace(method=name, settings=dict(settings))
        if not (self.path and (earlier := self._earlier)) or name == earlier.method:
            return
        held = earlier.method or ("scsi" if earlier.is_trained else shortcut)
        if held != (name or ("scsi" if has_overrides else None)):
            raise another_run(self.path, f'one of the method "{held}", not "{name or "auto"}"')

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
        self._record = self._record._replace(
            config=config, fingerprint=data, name=given.name, typed=typed, call=call, simulator=text
        )
        if earlier:
            self._require_same_run(path, earlier, overrides)
        last = earlier or ((path / CONFIG_FILE).is_file() and workdir.read_record(path))
        if last and last.simulator and simulator:
            old, new = last.call or {}, _unnamed(as_json(call))  # An older run lacks newer keys.
            is_same = last.fingerprint == data and all(old.get(key) == new[key] for key in new)
            # A mixture leaves out failed simulations, and a network's training stops at the first.
            if earlier or is_same:
                known = _fingerprint_in(last.simulator, path)
                self._change = known.difference(channel, simulator, failures=not last.is_trained)
            self._keeps_simulations = is_same and not self._change
        if self._change:
            self._earlier = None
        elif earlier and STEPS in overrides:
            workdir.require_no_later_checkpoint(path, overrides[STEPS])
        if not self.finished(overrides):
            workdir.ledger(path).require_free(path / METRICS_FILE)

    def _require_same_run(self, path: Path, earlier: Record, overrides: Mapping[str, Any]) -> None:
        new, old_call, call = self._record, earlier.call or {}, self._record.call or {}
        earlier.require_same_caller(path, self._given.name)
        if not self._given.name:  # Whoever gives a config has compared its keys.
            # Only a run without a fingerprint has to go by the simulator's name.
            require_same(path, old_call, _unnamed(call) if earlier.simulator else call)
            asked = dict.fromkeys(earlier.typed or ()) | dict(overrides)
            free = STEPS, *workdir.MEMORY_KEYS
            require_same(path, earlier.config, {k: v for k, v in asked.items() if k not in free})
        settings = earlier.settings or {}
        require_same(path, settings, dict.fromkeys(settings) | (new.settings or {}))
        if old_call:
            require_same(path, {"blur": _blurs(old_call)}, {"blur": _blurs(call)})
            require_same(path, old_call, {key: call.get(key) for key in ("symmetry", "categories")})
        require_same(path, {"fingerprint": earlier.fingerprint}, {"fingerprint": new.fingerprint})

    def agree(self) -> None:
        """Tell every process which training the leader's folder holds, if it holds one."""
        own = self._earlier if self._earlier and self._earlier.is_trained else None
        if leaders := hosts.exchange(own and own._replace(simulator=None))[0]:
            self.resumed = Record(*leaders)
            self._record = self._record._replace(reason=self.resumed.reason)

    def first_reason(self, reason: str) -> str:
        """Record why the method was chosen. A resumed run keeps the reason of its first start."""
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
        is_done = self._earlier and not self._earlier.is_trained and STEPS not in overrides
        is_done = is_done and self.path and (self.path / METRICS_FILE).is_file()
        return self.path if is_done and not hosts.several() else None

    def for_simulations(self) -> Path | None:
        """Where to keep them, so that the same call finds them after an interrupt."""
        path = self.begin()
        return path / _SIMULATIONS if path and not (path / _SIMULATIONS).is_file() else None

    def begin(self, training: Mapping[str, Any] | None = None, **fields: Any) -> Path | None:
        """Take the folder, and record the run in it. Later calls only return its path.

        Args:
            training: For a run that takes steps, all its settings by their dotted keys.
            fields: Others of its `Record`.
        """
        if self.path and not self._has_begun:
            self._stack.enter_context(workdir.locked(self.path))
            if workdir.earlier_record(self.path) != self._found:
                raise InputError(f"Another run has just begun in {self.path}. {ANOTHER}.")
            workdir.ledger(self.path).begin()
            if not self._keeps_simulations:
                _remove_simulations(self.path)
            if self._found and not self._earlier:
                kept = _set_aside(self.path, "earlier")
                warn(
                    f"The simulator has changed since {self.path} was begun: {self._change}. So "
                    f"the fit starts afresh. The earlier run is kept in {kept}."
                )
            elif training and self._earlier and not self._earlier.is_trained:
                kept = _set_aside(self.path, "mixture")
                _LOG.info("A network is trained. The earlier model is kept in %s.", kept)
            if training:
                workdir.require_no_later_checkpoint(self.path, training[STEPS])
            record = self._record._replace(config=self._record.config | dict(training or {}))
            workdir.describe_run(self.path / CONFIG_FILE, record._asdict() | fields)
            self._has_begun = True
        return self.path
