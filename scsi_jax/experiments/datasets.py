"""Experiments on clean data: its splits, and the observations that a channel makes of them."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax import io
from scsi_jax.channels.fourier import reads_k_space
from scsi_jax.channels.simulators.known import require_known
from scsi_jax.channels.simulators.validation import probe, raise_if_failed
from scsi_jax.core.batch import Observation
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, require_integer
from scsi_jax.experiments.data.clean import Splits, load_clean
from scsi_jax.io.lazy import Rows, mapped, select
from scsi_jax.methods.problem import MOST_HELD_OUT, Problem, read_problem, read_shape
from scsi_jax.observations.arrays import empty, fingerprint, row_blocks, to_float
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import trace_schema
from scsi_jax.spaces.pairing import Pairing

_PROBED = 8  # examples, on which a faulty simulator fails before the rest are corrupted


class TestSet(NamedTuple):
    """Clean examples that no training sees, their observations, and the key of each."""

    truth: np.ndarray
    observations: Observations
    keys: PRNGKeyArray


class RunData(NamedTuple):
    """The keywords of `fit`, any truth, and the hash of any clean data that was corrupted."""

    arguments: dict[str, Any]
    test: TestSet | None = None
    fingerprint: str = ""

    def problem(self) -> Problem:
        with warnings.catch_warnings(action="ignore"):  # fit gives them
            return read_problem(**self.arguments)


def example_keys(seed: int, stream: int, rows: np.ndarray) -> PRNGKeyArray:
    """Those that corrupt these rows. Stream 0 is the training split, and 1 the test split."""
    # Training draws on the first few keys of the seed.
    key = jax.random.fold_in(jax.random.key(seed), 100 + stream)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, rows)


def corrupt(clean: Rows, channel: Channel, seed: int, stream: int = 0) -> Observations:
    """One observation of each clean example, the same at every start."""
    require_known(channel, None)
    schema, count = trace_schema(channel, clean.shape[1:]), len(clean)
    whole = jax.tree.map(lambda a: empty((count, *a.shape[1:]), a.dtype), schema.zeros())
    simulate = jax.jit(
        lambda rows, x: jax.vmap(channel.runner.draw)(example_keys(seed, stream, rows), x)
    )
    for rows in row_blocks(clean.shape):
        x = to_float(clean[rows]).astype(np.float32)
        if len(bad := np.argwhere(~np.isfinite(x))):
            raise InputError(
                f"Example {rows[bad[0, 0]]} of the clean data in data.path holds NaN or infinite "
                "values. Remove it. Data that is already corrupted goes in data.observations."
            )
        if rows[0] == 0:
            probe(channel, x[:_PROBED], schema.shape)
        for part, values in zip(*map(jax.tree.leaves, (whole, simulate(rows, x))), strict=True):
            part[rows] = values
        raise_if_failed(channel)
    return Observations(whole, schema)


def is_only_for_scoring(config: ConfigDict) -> bool:
    """Whether ``data.path`` holds a few clean examples beside real observations, in no splits."""
    data = config.data
    return bool(data.observations) and not (Path(data.path).expanduser() / "train.npy").exists()


def clean_splits(config: ConfigDict) -> Splits:
    """The clean data. With ``data.validation``, the end of the training split is the test."""
    data = config.data
    require_integer(0, **{f"data.{k}": data[k] for k in ("validation", "count", "crop", "size")})
    if is_only_for_scoring(config):
        values = io.as_table(io.read(data.path)).values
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
    """The first ``evaluate.count`` clean examples, with one observation of each."""
    require_integer(1, **{"evaluate.count": config.evaluate.count})
    truth = to_float(clean[: config.evaluate.count]).astype(np.float32)
    keys = example_keys(config.seed, 1, np.arange(len(truth)))
    return TestSet(truth, corrupt(truth, channel, config.seed, stream=1), keys)


def simulated_data(config: ConfigDict, channel: Channel) -> RunData:
    """Observations of the training split to fit, and of the test split to check and score on."""
    clean, asked = clean_splits(config), read_shape(config.data.signal_shape or None)
    shape = tuple(clean.test.shape[1:])
    if asked not in (None, shape):
        raise InputError(
            f"data.signal_shape is {asked}, but the clean data has {shape}. Give that."
        )
    test = make_test_set(config, clean.test, channel)
    train = corrupt(clean.train, channel, config.seed)
    held_out = test.observations.subset(np.arange(min(len(test.truth), MOST_HELD_OUT)))
    y, latents = train.stored.observation()
    arguments = {
        "channel": channel,
        "seed": config.seed,
        "y": y,
        "latents": latents,
        "held_out": held_out.stored.observation(),
        "signal_shape": shape if asked or train.schema.shape != shape else None,
    }
    if reads_k_space(channel):  # It makes complex k-space of these real images.
        join, (pairs, masks) = Pairing().join, arguments["held_out"]
        arguments |= {"y": mapped(y, join), "held_out": Observation(join(pairs), masks)}
        arguments["signal_dtype"] = "real"
    return RunData(arguments, test, fingerprint(clean.train))
