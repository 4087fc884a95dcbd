"""The data of a config: observations to train on, others to check on, and any truth."""

import dataclasses
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict
from scipy.spatial import KDTree

from scsi_jax import io
from scsi_jax.channels.simulators.known import require_known
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.channels.simulators.validation import probe, raise_if_failed
from scsi_jax.config.loading import read_bounds
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, require_between, require_integer
from scsi_jax.experiments.data.clean import Splits, load_clean
from scsi_jax.io.lazy import Rows, select
from scsi_jax.io.options import listing, words
from scsi_jax.methods.problem import FACTS, MOST_HELD_OUT, Problem, read_problem, read_shape
from scsi_jax.observations.arrays import empty, fingerprint, row_blocks, to_float
from scsi_jax.observations.facts import column_names
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_conditions, read_examples, read_observations
from scsi_jax.observations.schema import Schema, trace_schema
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.sizes import for_fitting

_LOG = logging.getLogger(__name__)
_MOST_LENDERS = 20_000  # the real rows whose facts clean rows may borrow

View = Callable[[io.Table], io.Table]
"""Picks one reading of a file's axes, before anything is said about them."""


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


def read_file(path: str, options: io.ReadOptions, view: View | None = None) -> io.Table:
    with warnings.catch_warnings(action="ignore"):  # whatever takes the table gives them
        table = io.read(path, **dataclasses.asdict(options))
    table = view(table) if view else table
    for note in table.notes:
        _LOG.info("%s", note)
    return table


def read_like_training(
    path: str, config: ConfigDict, view: View | None = None, **typed: str
) -> io.Table:
    """With the options of the observations. Of a file in another format, only ``missing`` holds."""
    same_kind = Path(config.data.observations).suffix.lower() == Path(path).suffix.lower()
    usual = read_options(config) if same_kind else io.ReadOptions(missing=config.data.missing)
    return read_file(path, dataclasses.replace(usual, **typed), view)


def read_fact(text: str, role: str, table: io.Table) -> Any:
    """What `fit` takes for the names of some of the table's columns, or for a file."""
    names = words(text)
    is_file = Path(text).suffix and not {c.name for c in table.fields}.issuperset(names)
    if not (names and (is_file or Path(text).expanduser().is_file())):
        return names[0] if len(names) == 1 else names or None
    return io.read_latents(text) if role == "latents" else io.as_table(text, role, columns="*")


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
            probe(channel, x[:8], schema.shape)
        for part, values in zip(*map(jax.tree.leaves, (whole, simulate(rows, x))), strict=True):
            part[rows] = values
        raise_if_failed(channel)
    return Observations(whole, schema)


def _is_for_scoring(config: ConfigDict) -> bool:
    """A user's few clean examples are, unless they come in two splits."""
    data = config.data
    return bool(data.observations) and not (Path(data.path).expanduser() / "train.npy").exists()


def clean_splits(config: ConfigDict) -> Splits:
    """The clean data. With ``data.validation``, the end of the training split is the test."""
    data = config.data
    require_integer(0, **{f"data.{k}": data[k] for k in ("validation", "count", "crop", "size")})
    if _is_for_scoring(config):
        values = io.read(data.path).values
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
    keys = example_keys(config.seed, 1, np.arange(len(truth)))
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
    is_camera, held_out = config.channel.name == "camera_noise", data.held_out
    table = read_file(data.observations, read_options(config), lambda t: for_fitting(t, is_camera))
    if isinstance(held_out, str):
        held_out = read_like_training(held_out, config)
    else:
        require_between(0, 1, "[)", **{"data.held_out": held_out})
    facts = {role: read_fact(data[role], role, table) for role in FACTS}
    used = [name for given in facts.values() for name in column_names(given)]
    if table.columns and len(table.fields) > len(signal := table.without(used).columns or ()):
        _LOG.info("The columns to restore are %s.", listing(signal, 20))
    shape = data.signal_shape or None
    return RunData({"y": table, **facts, "held_out": held_out, "signal_shape": shape})


def has_table_of_truths(config: ConfigDict, shape: Shape) -> bool:
    """Whether ``data.path`` holds clean rows for `table_test_set`."""
    return len(shape) == 1 and _is_for_scoring(config)


def table_test_set(config: ConfigDict, channel: Channel, schema: Schema, shape: Shape) -> TestSet:
    """The clean rows of ``data.path``, matched by name, and observed as the real rows were.

    Rows that the simulator does not detect are left out.
    """
    require_integer(1, **{"evaluate.count": config.evaluate.count})
    table = read_file(config.data.path, io.ReadOptions())[: config.evaluate.count]
    names = schema.source_in(table, "covariates")
    if schema.covariates and not names:
        raise InputError(
            f"{config.data.path} lacks the covariates {listing(f.name for f in schema.covariates)}"
            ". Name them as columns, both there and in the observations."
        )
    covariates = read_conditions(schema, names, len(table), table)
    like = schema.for_signals(shape)
    signal = table.without(names or []).matched(like.columns, like.units)
    _require_shape(signal.shape[1:], shape)
    io.warn(signal, known=True)
    truth = read_examples(signal.values, "The clean examples in data.path").all().y
    rng = np.random.default_rng([config.seed, 1])
    known = _known_like(config, schema, covariates, len(truth), rng) if schema.known else None
    found = simulate_rows(channel, truth, rng, known)
    if not found.detected.any():
        raise InputError(f"The simulator detects no row of {config.data.path}. Give other rows.")
    batch = Batch(found.y, found.mask, found.latents, known=known, covariates=covariates)
    observations = Observations.of(schema.labelled(batch).rows(found.detected), schema)
    keys = example_keys(config.seed, 1, np.arange(len(observations)))
    return TestSet(truth[found.detected], observations, keys)


def _known_like(
    config: ConfigDict, schema: Schema, covariates: Any, count: int, rng: np.random.Generator
) -> Any:
    """The facts of real rows that hold no limit: random ones, or those of like covariates."""
    with warnings.catch_warnings(action="ignore"):  # fit gives them
        table = io.read(config.data.observations, **dataclasses.asdict(read_options(config)))
    facts = {role: read_fact(config.data[role], role, table) for role in FACTS}
    real = read_observations(schema, table, **facts).spread(_MOST_LENDERS).all()
    if schema.has_limits:
        is_measured = ~real.known["limit"].reshape(len(real.y), -1).any(axis=1)
        real = real.rows(is_measured) if is_measured.any() else real
        real.known["limit"][...] = 0
    if covariates is None:
        return real.rows(rng.integers(len(real.y), size=count)).known
    scale = np.where((spread := real.covariates.std(axis=0)) > 0, spread, 1)
    # The jitter picks at random among rows with the same covariates.
    own, theirs = (rng.normal(c / scale, 1e-3) for c in (covariates, real.covariates))
    return real.rows(KDTree(theirs).query(own)[1]).known


def _require_shape(found: Shape, shape: Shape) -> None:
    if found != shape:
        raise InputError(
            f"Examples have shape {found} in data.path, but signals have {shape}. Give clean "
            "examples of that shape, or no data.path."
        )


def _with_truth(config: ConfigDict, data: RunData) -> RunData:
    problem = data.problem()
    if has_table_of_truths(config, problem.shape):
        test = table_test_set(config, problem.channel, problem.schema, problem.shape)
        return data._replace(test=test)
    truth = clean_splits(config).test
    _require_shape(truth.shape[1:], problem.shape)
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
    facts = [role for role in FACTS if config.data[role]]
    if facts := facts + ["held_out"] * isinstance(config.data.held_out, str):
        raise InputError(
            f"data.{facts[0]} describes data.observations, which is not set. Set both."
        )
