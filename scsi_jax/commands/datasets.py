"""The data of a config: observations to train on, others to check on, and any truth."""

import dataclasses
import hashlib
import logging
import math
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax.core.batch import pack
from scsi_jax.core.channel import Channel
from scsi_jax.data.clean import Splits, load_clean
from scsi_jax.errors import InputError, require_between, require_integer
from scsi_jax.fitting import read_shape
from scsi_jax.io import files
from scsi_jax.io.dataset import Dataset, ReadOptions, Rows
from scsi_jax.io.lazy import select
from scsi_jax.shapes import Shape
from scsi_jax.simulators.probe import probe, raise_if_failed
from scsi_jax.training.observations import (
    Layout,
    Observations,
    layout_of,
    row_blocks,
    to_float,
    trace_layout,
)

_LOG = logging.getLogger(__name__)
_MOST_HELD_OUT = 2000
_MOST_BYTES_IN_MEMORY = 2**30


class TestSet(NamedTuple):
    """Clean examples that no training sees, their observations, and the key of each."""

    truth: np.ndarray
    observations: Observations
    keys: PRNGKeyArray


class RunData(NamedTuple):
    train: Observations
    held_out: Observations | None
    test: TestSet | None
    fingerprint: str
    columns: tuple[str, ...] | None = None
    signal_shape: Shape | None = None
    clean: Rows | None = None


def read_options(config: ConfigDict) -> ReadOptions:
    return ReadOptions(**{f.name: config.data[f.name] for f in dataclasses.fields(ReadOptions)})


def read_file(path: str, options: ReadOptions) -> Dataset:
    dataset = files.read(path, options)
    for note in dataset.notes:
        _LOG.info("%s", note)
    return dataset


def with_latents(dataset: Dataset, latents_path: str, layout: Layout) -> Observations:
    """A file's observations, with the latents given for them or else those found in the file."""
    found = dataset.latents if layout.needs_latents else None
    latents = files.read_latents(latents_path) if latents_path else found
    return Observations(dataset.values, latents, layout, dataset.locate)


def fingerprint(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for rows in row_blocks(array.shape):
            digest.update(np.ascontiguousarray(array[rows]).tobytes())
    return digest.hexdigest()


def _example_keys(seed: int, stream: int, rows: np.ndarray) -> PRNGKeyArray:
    # Training draws on the first few keys of the seed.
    key = jax.random.fold_in(jax.random.key(seed), 100 + stream)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, rows)


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    if math.prod(shape) * np.dtype(dtype).itemsize <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def corrupt(clean: Rows, channel: Channel, seed: int, stream: int = 0) -> Observations:
    """One observation of each clean example, the same at every start."""
    layout, count = trace_layout(channel, clean.shape[1:]), len(clean)
    parts = [_empty((count, *s), dtype) for s, dtype in ((layout.shape, "f4"), *layout.latents)]
    simulate = jax.jit(
        lambda rows, x: jax.vmap(channel.simulate)(_example_keys(seed, stream, rows), x)
    )
    for rows in row_blocks(clean.shape):
        x = to_float(clean[rows]).astype(np.float32)
        if len(bad := np.argwhere(~np.isfinite(x))):
            raise InputError(
                f"Example {rows[bad[0, 0]]} of the clean data in data.path holds NaN or infinite "
                "values. Remove it. Data that is already corrupted goes in data.observations."
            )
        if rows[0] == 0:
            probe(channel, x[:8], layout.shape)
        for part, values in zip(parts, jax.tree.leaves(simulate(rows, x)), strict=True):
            part[rows] = values
        raise_if_failed(channel)
    return Observations(parts[0], pack(parts[1:]), layout)  # type: ignore[arg-type]


def clean_splits(config: ConfigDict) -> Splits:
    """The clean data. With ``data.validation``, the end of the training split is the test."""
    data = config.data
    require_integer(0, **{f"data.{k}": data[k] for k in ("validation", "count", "crop", "size")})
    if data.observations and not (Path(data.path).expanduser() / "train.npy").exists():
        values = files.read(data.path).values  # a user's few clean examples are all for scoring
        return Splits(values[:0], values)
    keys = ("path", "name", "count", "crop", "size", "tfds_dir")
    train, test = load_clean(seed=config.seed, **{key: data[key] for key in keys})
    if not data.validation:
        return Splits(train, test)
    if data.validation >= len(train):
        raise InputError(f"data.validation must be below the {len(train)} training examples.")
    kept, held = np.split(np.arange(len(train)), [len(train) - data.validation])
    return Splits(select(train, kept), select(train, held))


def make_test_set(config: ConfigDict, clean: Rows, channel: Channel) -> TestSet:
    require_integer(1, **{"evaluate.count": config.evaluate.count})
    truth = to_float(clean[: config.evaluate.count]).astype(np.float32)
    keys = _example_keys(config.seed, 1, np.arange(len(truth)))
    return TestSet(truth, corrupt(truth, channel, config.seed, stream=1), keys)


def _from_clean(config: ConfigDict, channel: Channel) -> RunData:
    _require_data(config)
    clean, asked = clean_splits(config), read_shape(config.data.signal_shape or None)
    shape = tuple(clean.test.shape[1:])
    if asked not in (None, shape):
        raise InputError(
            f"data.signal_shape is {asked}, but the clean data has {shape}. Give that."
        )
    test = make_test_set(config, clean.test, channel)
    train = corrupt(clean.train, channel, config.seed)
    held_out = test.observations.subset(np.arange(min(len(test.truth), _MOST_HELD_OUT)))
    lifted = asked or train.layout.shape != shape
    return RunData(train, held_out, test, fingerprint(clean.train), None, shape if lifted else None)


def _from_observations(config: ConfigDict, channel: Channel) -> RunData:
    data = config.data
    require_between(0, 1, "[)", **{"data.held_out": data.held_out})
    dataset = read_file(data.observations, read_options(config))
    signal_shape = read_shape(data.signal_shape or None)
    layout = layout_of(channel, dataset.values.shape[1:], signal_shape)
    everything = with_latents(dataset, data.latents, layout)
    train, held_out = everything.split(min(int(data.held_out * len(everything)), _MOST_HELD_OUT))

    test = None
    if data.path:
        truth = clean_splits(config).test
        if truth.shape[1:] != (shape := signal_shape or layout.shape):
            raise InputError(
                f"Examples have shape {truth.shape[1:]} in data.path, but signals have {shape}. "
                "Give clean examples of that shape, or no data.path."
            )
        test = make_test_set(config, truth, channel)
    digest = fingerprint(everything.y, *everything.latents)
    return RunData(train, held_out, test, digest, dataset.columns, signal_shape)


def load_run_data(config: ConfigDict, channel: Channel) -> RunData:
    clean = read_file(config.data.clean, ReadOptions()) if config.data.clean else None
    data = (_from_observations if config.data.observations else _from_clean)(config, channel)
    if clean is None:
        return data
    if clean.columns and data.columns and not data.signal_shape and clean.columns != data.columns:
        raise InputError(
            f"{clean.source} has the columns {', '.join(clean.columns)}, but the observations have "
            f"{', '.join(data.columns)}. Give the same columns in the same order."
        )
    return data._replace(
        clean=clean.values, fingerprint=data.fingerprint + fingerprint(clean.values)
    )


def _require_data(config: ConfigDict) -> None:
    if not (config.data.path or config.data.name):
        raise InputError(
            "The config has no data. Give measurements as --config.data.observations=FILE. For "
            "an experiment, give clean data to corrupt as --config.data.path, or a set such as "
            "synthetic_spectra as --config.data.name."
        )
    if config.data.latents:
        raise InputError("data.latents describes data.observations, which is not set. Set both.")
