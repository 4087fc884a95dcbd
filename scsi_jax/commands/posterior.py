"""``scsi posterior``: draws for a file of observations, with their summaries and a picture."""

import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.commands import report
from scsi_jax.commands.datasets import with_latents
from scsi_jax.commands.progress import with_progress
from scsi_jax.commands.restore import read_like_training
from scsi_jax.commands.stages import Parent, Stage, finished, saved_sampler, typed_settings
from scsi_jax.config.loading import split_name
from scsi_jax.errors import InputError, require_between, require_integer, require_seed
from scsi_jax.evaluation.posterior_plots import plot_posterior
from scsi_jax.io import files
from scsi_jax.io.dataset import Dataset, Rows
from scsi_jax.io.lazy import blocks
from scsi_jax.posterior import Posterior
from scsi_jax.shapes import Shape
from scsi_jax.training import storage
from scsi_jax.training.job import Job, oracle_job
from scsi_jax.training.latents import require_like_training
from scsi_jax.training.observations import Observations, read_examples
from scsi_jax.training.preparation import prepare_posterior

_VALUES_PER_SUMMARY = 2**22
_PICTURED_OBSERVATIONS, _PICTURED_DRAWS = 16, 1000


def _stage(parent: Parent, config: str) -> Stage:
    def job(restored: Rows, settings: Mapping[str, Any]) -> Job:
        examples, seed = read_examples(restored, "The restored examples"), parent.config.seed
        return oracle_job(
            prepare_posterior(examples, parent.channel, settings, seed), restored, seed
        )

    def calibrate(posterior: Posterior, restored: Rows, folder: Path) -> tuple[Any, str]:
        held_out = parent.restored_held_out()
        return report.report_calibration(
            folder, posterior, restored if held_out is None else held_out
        )

    file, size = split_name(config)
    return Stage("-".join(filter(None, ["posterior", Path(file).stem, size])), job, calibrate)


def _levels(text: str) -> dict[str, float]:
    try:
        levels = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--quantiles is {text!r}. Give numbers such as 0.05,0.5,0.95.") from None
    for level in levels:
        require_between(0, 1, "[]", **{"An entry of --quantiles": level})
    return {f"q{100 * level:02g}": level for level in levels}


def _beside(output: str, label: str, suffix: str | None = None) -> Path:
    path = Path(output)
    return path.with_name(f"{path.stem}-{label}{path.suffix if suffix is None else suffix}")


def _stored_shape(output: str, shape: Shape) -> Shape:
    """A table or a stack of pictures has no axis for the draws, which then follow one another."""
    return shape if files.can_hold(output, shape) else (shape[0] * shape[1], *shape[2:])


def _summary(draws: np.ndarray, statistic: Any) -> Iterator[np.ndarray]:
    """A statistic over the first axis, from a bounded number of values at a time."""
    n, m, *shape = draws.shape
    flat, size = draws.reshape(n, m, -1), math.prod(shape)
    width = max(1, _VALUES_PER_SUMMARY // n)
    for start in range(0, m, step := max(1, width // size)):
        block = flat[:, start : start + step]
        parts = [
            statistic(np.asarray(block[..., i : i + width], np.float64), axis=0)
            for i in range(0, size, width)
        ]
        yield np.concatenate(parts, axis=-1).reshape(-1, *shape).astype(draws.dtype)


def _statistics(levels: Mapping[str, float], count: int) -> dict[str, Any]:
    def quantile(level: float) -> Any:
        return lambda x, axis: np.quantile(x, level, axis=axis)

    moments = {"mean": np.mean, "std": lambda x, axis: np.std(x, axis, ddof=min(1, count - 1))}
    return moments | {label: quantile(level) for label, level in levels.items()}


def _write(
    output: str,
    draws: np.ndarray,
    statistics: Mapping[str, Any],
    observations: Observations,
    like: Dataset,
) -> None:
    shape = _stored_shape(output, draws.shape)
    files.write(output, blocks(draws.reshape(shape)), shape, like if shape != draws.shape else None)
    for label, statistic in statistics.items():
        files.write(_beside(output, label), _summary(draws, statistic), draws.shape[1:], like)

    shown = np.arange(min(len(observations), _PICTURED_OBSERVATIONS))
    some = np.asarray(draws[:_PICTURED_DRAWS, : len(shown)])
    kind = report.kind_of(np.asarray(draws.reshape(-1, *draws.shape[2:])[:_PICTURED_DRAWS]))
    picture = _beside(output, "picture", ".png").expanduser()
    columns = like.columns if observations.layout.shape == draws.shape[2:] else None
    plot_posterior(picture, observations.take(shown)[0], some, kind=kind, columns=columns)


def run(
    workdir: str,
    paths: Sequence[str],
    count: int,
    seed: int,
    quantiles: str,
    options: Mapping[str, str],
    config: str,
    overrides: Mapping[str, str],
) -> None:
    source, output, latents = paths
    require_integer(1, **{"--count": count})
    require_seed(seed)
    statistics = _statistics(_levels(quantiles), count)
    folder, parent, summary = Path(workdir).expanduser(), None, ""
    if (folder / storage.CONFIG_FILE).is_file():
        parent, typed = Parent(folder, overrides), typed_settings(config, overrides)
        model: Any = parent.model
    else:
        model = saved_sampler(folder, "posterior", "posterior", bool(config or overrides))

    dataset = read_like_training(source, options, folder)
    observations = with_latents(dataset, latents, model._drift.layout)
    require_like_training(observations, model._drift.latent_units)
    shape = count, len(observations), *model._drift.shape
    inputs: list[Any] = [source, latents, *folder.glob(f"**/{storage.MODEL_FILE}")]
    files.check_output(output, _stored_shape(output, shape), inputs)
    for label in statistics:
        files.check_output(_beside(output, label), shape[1:], inputs)
    files.check_output(_beside(output, "picture", ".png"), (1, 8, 8), inputs)

    if parent and (config or typed or not isinstance(model, Posterior)):
        stage = _stage(parent, config)
        model, summary = finished(stage, parent, typed, config)
        summary += f"\nIts plot: {folder / stage.name / 'pictures' / 'calibration.png'}\n"

    batches = model._estimates(observations, "sample", seed, repeats=count)
    beside = next(place for place in Path(output).expanduser().resolve().parents if place.exists())
    with tempfile.TemporaryFile(dir=beside) as scratch:
        for batch in with_progress(batches, count * len(observations), "Sampling"):
            scratch.write(batch.tobytes())
        scratch.flush()
        draws = np.memmap(scratch, batch.dtype, "r", shape=shape)
        _write(output, draws, statistics, observations, dataset)
    print(
        f"{summary}Wrote {count:,} draws for each of {len(observations):,} observations to "
        f"{output}, and beside it: {', '.join(_beside(output, s).name for s in statistics)}.\n"
        f"Picture: {_beside(output, 'picture', '.png')}"
    )
