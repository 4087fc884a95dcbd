"""``scsi restore``: a file of observations in, a file of estimates out, in flat memory."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from scsi_jax.commands.datasets import read_file, read_options, with_latents
from scsi_jax.commands.progress import with_progress
from scsi_jax.commands.workdir import read_run
from scsi_jax.errors import InputError
from scsi_jax.io import files
from scsi_jax.io.dataset import Dataset, ReadOptions
from scsi_jax.loading import load
from scsi_jax.model import Model
from scsi_jax.training import storage


def read_like_training(path: str, typed: Mapping[str, str], folder: Path) -> Dataset:
    """A file of the kind that was trained on is read with that run's options, unless overridden."""
    if not (folder / storage.CONFIG_FILE).is_file():
        return read_file(path, ReadOptions(**typed))
    run = read_run(folder)
    same_kind = Path(run.config.data.observations).suffix.lower() == Path(path).suffix.lower()
    options = read_options(run.config) if same_kind else ReadOptions()
    dataset = read_file(path, dataclasses.replace(options, **typed))
    found, trained = dataset.columns, run.columns
    if found and trained and found != trained and set(found) & set(trained):
        raise InputError(
            f"{path} has the columns {', '.join(found)}, but the model was trained on "
            f"{', '.join(trained)}. Give the same columns in the same order."
        )
    return dataset


def run(
    workdir: str,
    source: str,
    output: str,
    latents: str,
    estimate: str,
    seed: int,
    options: Mapping[str, str],
) -> None:
    folder = Path(workdir).expanduser()
    model = load(folder)
    if not isinstance(model, Model):
        raise InputError(f"{folder} holds a generator, which restores nothing. Use scsi generate.")
    dataset = read_like_training(source, options, folder)
    shape = len(dataset.values), *model._drift.shape
    files.check_output(output, shape, [source, latents, folder / storage.MODEL_FILE])
    batches = model._estimates(with_latents(dataset, latents, model._drift.layout), estimate, seed)
    files.write(output, with_progress(batches, shape[0], "Restoring"), shape, like=dataset)
    print(f"Wrote {shape[0]:,} restored examples to {output}.")
