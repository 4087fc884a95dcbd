"""The data of a config: observations to train on, others to check on, and any truth."""

import dataclasses
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax import io
from scsi_jax.config.loading import read_bounds
from scsi_jax.core.channel import Channel, traits
from scsi_jax.data.clean import Splits, load_clean
from scsi_jax.errors import InputError, require_between, require_integer
from scsi_jax.io.lazy import Rows, select
from scsi_jax.io.options import words
from scsi_jax.models.problem import FACTS, MOST_HELD_OUT, Problem, read_problem, read_shape
from scsi_jax.observations.arrays import empty, fingerprint, row_blocks, to_float
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import trace_schema
from scsi_jax.simulators.probe import probe, raise_if_failed

_LOG = logging.getLogger(__name__)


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


def read_options(config: ConfigDict) -> io.ReadOptions:
    names = (field.name for field in dataclasses.fields(io.ReadOptions))
    return io.ReadOptions(**{name: config.data[name] for name in names})


def read_file(path: str, options: io.ReadOptions) -> io.Table:
    with warnings.catch_warnings(action="ignore"):  # whatever takes the table gives them
        table = io.read(path, **dataclasses.asdict(options))
    for note in table.notes:
        _LOG.info("%s", note)
    return table


def read_fact(text: str, role: str, table: io.Table) -> Any:
    """What `fit` takes for the names of some of the table's columns, or for a file."""
    names = words(text)
    is_file = Path(text).suffix and not {c.name for c in table.fields}.issuperset(names)
    if not (names and (is_file or Path(text).expanduser().is_file())):
        return names[0] if len(names) == 1 else names or None
    return io.read_latents(text) if role == "latents" else io.as_table(text, role, columns="*")


def _example_keys(seed: int, stream: int, rows: np.ndarray) -> PRNGKeyArray:
    # Training draws on the first few keys of the seed.
    key = jax.random.fold_in(jax.random.key(seed), 100 + stream)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, rows)


def corrupt(clean: Rows, channel: Channel, seed: int, stream: int = 0) -> Observations:
    """One observation of each clean example, the same at every start."""
    schema, count = trace_schema(channel, clean.shape[1:]), len(clean)
    whole = jax.tree.map(lambda a: empty((count, *a.shape[1:]), a.dtype), schema.zeros())
    simulate = jax.jit(
        lambda rows, x: jax.vmap(traits(channel).draw)(_example_keys(seed, stream, rows), x)
    )
    for rows in row_blocks(clean.shape):
        x = to_float(clean[rows]).astype(np.float32)
        if len(bad := np.argwhere(~np.isfinite(x))):
            raise InputError(
                f"Example {rows[bad[0, 0]]} of the clean data in data.path holds NaN or infinite "
                "values. Remove it. Data that is already corrupted goes in data.observations."
            )
        if rows[0] == 0:
            probe(channel, x[:8], schema.shape)
        for part, values in zip(*map(jax.tree.leaves, (whole, simulate(rows, x))), strict=True):
            part[rows] = values
        raise_if_failed(channel)
    return Observations(whole, schema)


def clean_splits(config: ConfigDict) -> Splits:
    """The clean data. With ``data.validation``, the end of the training split is the test."""
    data = config.data
    require_integer(0, **{f"data.{k}": data[k] for k in ("validation", "count", "crop", "size")})
    if data.observations and not (Path(data.path).expanduser() / "train.npy").exists():
        values = io.read(data.path).values  # a user's few clean examples are all for scoring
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
    held_out = test.observations.subset(np.arange(min(len(test.truth), MOST_HELD_OUT)))
    y, latents = train.stored.observation()
    arguments = {
        "y": y,
        "latents": latents,
        "held_out": held_out.stored.observation(),
        "signal_shape": shape if asked or train.schema.shape != shape else None,
    }
    return RunData(arguments, test, fingerprint(clean.train))


def _from_observations(config: ConfigDict) -> RunData:
    data = config.data
    require_between(0, 1, "[)", **{"data.held_out": data.held_out})
    table = read_file(data.observations, read_options(config))
    facts = {role: read_fact(data[role], role, table) for role in FACTS}
    shape = data.signal_shape or None
    return RunData({"y": table, **facts, "held_out": data.held_out, "signal_shape": shape})


def _with_truth(config: ConfigDict, data: RunData) -> RunData:
    truth, problem = clean_splits(config).test, data.problem()
    if truth.shape[1:] != problem.shape:
        raise InputError(
            f"Examples have shape {truth.shape[1:]} in data.path, but signals have "
            f"{problem.shape}. Give clean examples of that shape, or no data.path."
        )
    return data._replace(test=make_test_set(config, truth, problem.channel))


def load_run_data(config: ConfigDict, channel: Channel) -> RunData:
    clean = read_file(config.data.clean, io.ReadOptions()) if config.data.clean else None
    data = _from_observations(config) if config.data.observations else _from_clean(config, channel)
    data.arguments.update(
        channel=channel,
        seed=config.seed,
        clean=clean,
        bounds=read_bounds(config.bounds),
        replicas=config.replicas,
        max_simulations=config.max_simulations,
    )
    if config.data.observations:
        return _with_truth(config, data) if config.data.path else data
    return data._replace(
        fingerprint=data.fingerprint + (fingerprint(clean.values) if clean else "")
    )


def _require_data(config: ConfigDict) -> None:
    if not (config.data.path or config.data.name):
        raise InputError(
            "The config has no data. Give measurements as --config.data.observations=FILE. For "
            "an experiment, give clean data to corrupt as --config.data.path, or a set such as "
            "synthetic_spectra as --config.data.name."
        )
    if facts := [role for role in FACTS if config.data[role]]:
        raise InputError(
            f"data.{facts[0]} describes data.observations, which is not set. Set both."
        )
