"""``scsi train``: from a config to a work directory with a model, metrics and pictures."""

import contextlib
import json
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from scsi_jax.commands import report
from scsi_jax.commands.datasets import RunData, load_run_data
from scsi_jax.commands.subsampling import choose_subsampling
from scsi_jax.commands.workdir import (
    Run,
    earlier_run,
    locked,
    require_unused,
    write_json,
    write_run,
)
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, from_values, load_config, split_name
from scsi_jax.config.schema import flatten, recipe_overrides
from scsi_jax.errors import InputError, require_integer, require_non_negative, require_seed
from scsi_jax.evaluation import gaussian_study
from scsi_jax.fitting import plan, read_warm_start
from scsi_jax.loading import trained
from scsi_jax.posterior import Posterior
from scsi_jax.training import hosts, storage
from scsi_jax.training.checkpoints import FolderRecorder, require_no_later_checkpoint
from scsi_jax.training.forecast import expected_cpu_seconds
from scsi_jax.training.job import Job
from scsi_jax.training.loop import train
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.sharding import split_cpu

_LOG = logging.getLogger(__name__)
_MOST_CALIBRATED = 2000


def train_in(folder: Path, job: Job, config: ConfigDict) -> Any:
    """Run or resume a job whose checkpoints are in ``folder``."""
    with contextlib.ExitStack() as stack:
        recorder = None
        with hosts.together():
            if hosts.leads():
                recorder = FolderRecorder(folder, job.drift, config.checkpoint_minutes)
                stack.callback(recorder.close)
        return trained(job.drift, train(job, recorder).ema)


def warn_of_cpu(job: Job, name: str) -> None:
    file, size = split_name(name)
    network = job.drift.recipe.network.name
    if jax.default_backend() == "cpu" and size != "small" and (size or network == "unet"):
        minutes = expected_cpu_seconds(job) / 60
        days, hours = minutes / 1440, minutes / 60
        amount, unit = (
            (days, "days") if days > 2 else (hours, "hours") if hours > 2 else (minutes, "minutes")
        )
        _LOG.warning(
            "This size is meant for an accelerator, and JAX found none. Expect it to take about "
            "%.0f %s on this CPU.%s",
            *(max(amount, 2), unit, file and f" For a CPU, use --config={file}:small."),
        )


def _warm_source(folder: Path, config: ConfigDict, resumed: bool) -> Path | None:
    """A resumed run has its weights, so it needs the model that it started from no longer."""
    if not config.warm_start or (resumed and not hosts.leads()):
        return None
    own = resumed and (folder / storage.MODEL_FILE).is_file()
    return folder if own else Path(config.warm_start)


def _run_study(folder: Path, config: ConfigDict) -> None:
    require_seed(config.seed)
    require_integer(2, **{f"study.{key}": value for key, value in config.study.items()})
    file, values = folder / "study.json", flatten(config)
    repeated = file.is_file() and file.read_text() == json.dumps(values, indent=2) + "\n"
    if any(folder.glob("[!.]*")) and not repeated:
        raise InputError(f"{folder} holds another run or other files. Give another --workdir.")
    with locked(folder):
        write_json(file, values)
        figures = gaussian_study.run(folder / "pictures", seed=config.seed, **config.study)
        write_json(folder / "metrics.json", figures)
    print(report.format_table({name: {"value": value} for name, value in figures.items()}))
    print(f"Pictures: {folder / 'pictures'}")


def _plan(folder: Path, config: ConfigDict, settings: dict[str, Any]) -> tuple[Job, RunData]:
    """The job of a new run, or of the run in ``folder``, which only the leader looks into."""
    with hosts.together():
        channel, earlier, chosen = build_channel(config), None, None
        if hosts.leads():
            earlier = earlier_run(folder, config)
            require_unused(folder)
            if config.train.steps is not None:
                require_no_later_checkpoint(folder, config.train.steps)
        data = load_run_data(config, channel)
        if earlier:
            if earlier.fingerprint != data.fingerprint:
                raise InputError(f"{folder} holds a run on other data. Give another --workdir.")
            recipe = recipe_overrides(earlier.config)  # again, even on other hardware
            chosen = {key: recipe[key] for key in earlier.automatic}
    chosen = hosts.exchange(chosen)[0]
    with hosts.together():
        job = plan(
            *(data.train, channel, (chosen or {}) | settings, config.seed),
            signal_shape=data.signal_shape,
            clean=data.clean,
            warm_start=read_warm_start(_warm_source(folder, config, resumed=chosen is not None)),
        )
    return job, data


def _begin(folder: Path, config: ConfigDict, job: Job, data: RunData) -> None:
    earlier_run(folder, config)  # in case one began while the data was read
    require_no_later_checkpoint(folder, job.steps)
    recipe = job.drift.recipe
    automatic = sorted(recipe.flatten().keys() - recipe_overrides(config).keys())
    resolved = from_values(flatten(config) | recipe.flatten())
    write_run(folder, Run(resolved, automatic, data.fingerprint, data.columns))
    _LOG.info(
        "Training the %s network on %s observations%s, in %s.",
        recipe.network.name,
        f"{len(data.train):,}",
        f" and {job.mesh.size} devices" if job.mesh.size > 1 else "",
        folder,
    )


def _report(folder: Path, config: ConfigDict, model: Any, data: RunData, started: float) -> None:
    drift = model._drift
    scores = report.report_restoration(folder, model, data, config)
    check, verdict = report.report_check(folder, model, data)
    results = {"clean_examples": drift.clean_examples, "scores": scores, "check": check}
    if isinstance(model, Posterior):
        source = data.held_out or data.train
        some = source.subset(np.arange(min(len(source), _MOST_CALIBRATED)))
        restored = np.concatenate(list(model._estimates(some, "sample", seed=1)))
        results["calibration"], sentence = report.report_calibration(folder, model, restored)
        verdict += f"\n{sentence}"
    if drift.clean_examples:
        verdict += f"\nThis model saw {drift.clean_examples:,} clean examples."
    summary = {"steps": drift.recipe.train.steps, "seconds": round(time.monotonic() - started, 1)}
    write_json(folder / "metrics.json", summary | results)
    if scores:
        print(report.format_table(scores))
    print(verdict)
    print(f"Picture: {folder / 'pictures' / 'restored.png'}")


def run(
    name: str,
    overrides: Mapping[str, str],
    workdir: str | None,
    cluster: tuple[str | None, int | None, int | None] | None = None,
) -> None:
    """With a ``cluster``, as in `hosts.Cluster`, this process is one of several."""
    started = time.monotonic()
    config = load_config(name)
    apply_overrides(config, overrides)
    file, size = split_name(name)
    default = Path("runs", Path(file).stem + (size and f"-{size}"))
    folder = Path(workdir).expanduser() if workdir else default
    if "study" not in config and config.transport.interpolant == "edm":
        raise InputError(f"{file} describes a generator. Run scsi generate --config={name}.")
    if "study" in config:
        if cluster:
            raise InputError(f"{file} trains no network. Run it in one process.")
        return _run_study(folder, config)

    require_seed(config.seed)
    require_non_negative(checkpoint_minutes=config.checkpoint_minutes)
    split_cpu(config.cpu_devices)
    settings = recipe_overrides(config)
    Recipe().override(settings)
    if cluster:
        hosts.join(hosts.Cluster(*cluster))
    with hosts.together():
        subsampling = choose_subsampling(config, overrides, folder) if hosts.leads() else None
    config.channel.subsampling = hosts.exchange(subsampling)[0]
    job, data = _plan(folder, config, settings)

    with contextlib.ExitStack() as stack:
        with hosts.together():
            if hosts.leads():
                warn_of_cpu(job, name)
                stack.enter_context(locked(folder))
                _begin(folder, config, job, data)
        model = train_in(folder, job, config)
        with hosts.together():
            if hosts.leads():
                _report(folder, config, model, data, started)
    return None
