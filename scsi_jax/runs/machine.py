"""Checking a new machine, for a report that can be sent to us.

Each trial runs in a process of its own, and this one never touches a device. So a trial that
crashes or hangs is only a row of the report, and each has all of the device's memory.
"""

import importlib.metadata
import logging
import multiprocessing
import os
import platform
import re
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from scsi_jax.channels.simulators.host import CORES
from scsi_jax.devices import GB
from scsi_jax.errors import InputError, require_positive
from scsi_jax.runs.machine_trials import TRIALS, Finding, Findings
from scsi_jax.store.atomic import replacing

_TITLE = "# scsi-jax: check of a machine"
_PACKAGES = re.compile(
    r"scsi.jax|jax(lib|.cuda.*|.rocm.*)?|libtpu|flax|optax|diffrax|orbax.*|numpy"
)
_VARIABLES = re.compile(r"JAX_(PLATFORMS|ENABLE_X64|DEFAULT_.*)|XLA_.*|CUDA_VISIBLE_DEVICES")
_OUTCOMES = {True: "ok", False: "**failed**", None: ""}
_LOG = logging.getLogger(__name__)


def _send_findings(trial: Callable[[], Findings], pipe: Any, cache: str | None) -> None:
    jax.config.update("jax_compilation_cache_dir", cache)
    try:
        for finding in trial():
            pipe.send(finding)
    except Exception as error:  # Whatever goes wrong is what the report is for.
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        pipe.send(
            Finding(trial.__name__, f"{type(error).__name__} in {where}: {error!s:.600}", False)
        )


def _findings(trial: Callable[[], Findings], deadline: float) -> Iterator[Finding]:
    if time.monotonic() >= deadline:
        yield Finding(trial.__name__, "Not begun: time ran out. Raise --minutes.")
        return
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    cache = jax.config.values["jax_compilation_cache_dir"]
    process = context.Process(target=_send_findings, args=(trial, theirs, cache), daemon=True)
    process.start()
    theirs.close()
    try:
        while ours.poll(max(0, deadline - time.monotonic())):
            yield ours.recv()
        yield Finding(trial.__name__, "Not finished: time ran out. Raise --minutes.")
    except (EOFError, BrokenPipeError):
        process.join(max(1, deadline - time.monotonic()))
        if process.exitcode:
            yield Finding(
                trial.__name__, f"Its process died, with status {process.exitcode}", False
            )
    finally:
        process.kill()
        process.join()
        ours.close()


def _about_system() -> list[str]:
    """It names no host and no user."""
    found = {each.name: each.version for each in importlib.metadata.distributions() if each.name}
    versions = sorted(f"{name} {found[name]}" for name in found if _PACKAGES.fullmatch(name))
    variables = sorted(f"{k}={v}" for k, v in os.environ.items() if _VARIABLES.fullmatch(k))
    memory = psutil.virtual_memory().total / GB
    return [
        f"- {platform.platform()}, {CORES} cores, {memory:.0f} GB",
        f"- Python {platform.python_version()}, {', '.join(versions)}",
        f"- Variables: {', '.join(variables) or 'none'}",
    ]


def _write(path: Path, findings: list[Finding]) -> None:
    rows = (
        " | ".join(("", what, " ".join(result.replace("|", "/").split()), _OUTCOMES[passed], ""))
        for what, result, passed in findings
    )
    table = "| Check | Result | |", "|---|---|---|", *map(str.strip, rows)
    text = "\n".join((_TITLE, "", *_about_system(), "", *table, ""))
    with replacing(path) as draft:
        draft.write_text(text.replace(str(Path.home()) + os.sep, "~" + os.sep), "utf-8")


def check_machine(output: str | Path = "scsi-check.md", minutes: float = 10.0) -> list[str]:
    """Try this machine's devices: agreement with the CPU, and the time and memory of a step.

    It starts processes, so in a script call it under ``if __name__ == "__main__":``, and before
    anything else has used the devices.

    Args:
        output: The report, in Markdown. It is written again after each finding.
        minutes: When to stop. The report names what was left out.

    Returns:
        The checks that failed.
    """
    require_positive(minutes=minutes)
    path, deadline = Path(output).expanduser(), time.monotonic() + 60 * minutes
    if path.is_dir() or (path.exists() and not path.read_bytes().startswith(_TITLE.encode())):
        raise InputError(f"{path} is there already, and is no such report. Give another --output.")
    _write(path, findings := list[Finding]())
    for trial in TRIALS:
        for finding in _findings(trial, deadline):
            _LOG.info("%s: %s%s", *finding[:2], " (FAILED)" * (finding.passed is False))
            findings.append(finding)
            _write(path, findings)
    return [finding.what for finding in findings if finding.passed is False]
