"""The data of a config: a user's files, or else an experiment's simulated observations."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from scipy.spatial import KDTree

from scsi_jax import io
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.config.categories import parse_categories
from scsi_jax.config.channels import read_quietly
from scsi_jax.config.loading import read_bounds, read_symmetries
from scsi_jax.config.schema import read_options
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, require_between, require_integer
from scsi_jax.experiments.datasets import (
    RunData,
    TestSet,
    clean_splits,
    example_keys,
    is_only_for_scoring,
    make_test_set,
    simulated_data,
)
from scsi_jax.io.options import listing, words
from scsi_jax.methods.problem import FACTS
from scsi_jax.observations.arrays import fingerprint
from scsi_jax.observations.facts import column_names
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_conditions, read_examples, read_observations
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.axes import is_rearranged, read_axes
from scsi_jax.spaces.labels import in_codes
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.sizes import for_fitting

_LOG = logging.getLogger(__name__)
_MOST_LENDERS = 20_000  # the real rows whose facts clean rows may borrow
_JITTER = 1e-3  # in standard deviations. It picks at random among rows with the same covariates.

View = Callable[[io.Table], io.Table]
"""Picks one reading of a file's axes, before anything is said about them."""


def read_file(path: str, view: View | None = None, **options: Any) -> io.Table:
    """A file, with what was assumed about it in the log. Whatever takes the table warns."""
    table = read_quietly(path, **options)
    table = view(table) if view else table
    for note in table.notes:
        _LOG.info("%s", note)
    return table


def _labels(config: ConfigDict) -> dict[str, Any]:
    return {"labels": "yes"} if config.categories else {}


def read_like_training(
    path: str, config: ConfigDict, view: View | None = None, **typed: str
) -> io.Table:
    """With the options of the observations. Of a file in another format, only ``missing`` holds."""
    same_kind = Path(config.data.observations).suffix.lower() == Path(path).suffix.lower()
    usual = read_options(config.data) if same_kind else {"missing": config.data.missing}
    return read_file(path, view, **usual | _labels(config) | typed)


def read_fact(text: str, role: str, table: io.Table) -> Any:
    """What `fit` takes for the names of some of the table's columns, or for a file."""
    names = words(text)
    is_file = Path(text).suffix and not {c.name for c in table.fields}.issuperset(names)
    if not (names and (is_file or Path(text).expanduser().is_file())):
        return names[0] if len(names) == 1 else names or None
    if role == "latents":
        return io.read_latents(text)
    return io.as_table(text, role, columns="*", takes_complex=role == "known")


def _observed(config: ConfigDict) -> dict[str, Any]:
    """The keywords of `fit` for ``data.observations``."""
    data = config.data
    is_camera, held_out = config.channel.name == "camera_noise", data.held_out
    view = None if _is_channel_first(config) else lambda table: for_fitting(table, is_camera)
    table = read_file(data.observations, view, **read_options(data) | _labels(config))
    if isinstance(held_out, str):
        held_out = read_like_training(held_out, config)
    else:
        require_between(0, 1, "[)", **{"data.held_out": held_out})
    facts = {role: read_fact(data[role], role, table) for role in FACTS}
    used = [name for given in facts.values() for name in column_names(given)]
    if table.columns and len(table.fields) > len(signal := table.without(used).columns or ()):
        _LOG.info("The columns to restore are %s.", listing(signal, 20))
    shape, kind = data.signal_shape or None, {"signal_dtype": data.signal_dtype or None}
    return {"y": table, **facts, "held_out": held_out, "signal_shape": shape} | kind


def scoring_set(
    config: ConfigDict, channel: Channel, schema: Schema, shape: Shape | None
) -> TestSet:
    """The config's clean test examples, for a model of that schema and signal shape, or of any."""
    if schema.pairings.x:
        raise InputError("data.path scores real values only. Leave it out, and score in Python.")
    if shape and len(shape) == 1 and is_only_for_scoring(config):
        return _table_test_set(config, channel, schema, shape)
    truth = clean_splits(config).test
    _require_shape(truth.shape[1:], shape or truth.shape[1:])
    return make_test_set(config, truth, channel)


def _table_test_set(config: ConfigDict, channel: Channel, schema: Schema, shape: Shape) -> TestSet:
    """The clean rows of ``data.path``, matched by name, and observed as the real rows were.

    Rows that the simulator does not detect are left out.
    """
    require_integer(1, **{"evaluate.count": config.evaluate.count})
    table = read_file(config.data.path, **_labels(config))[: config.evaluate.count]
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
    signal = in_codes(signal, schema.categories) if schema.categories else signal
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
    table = read_quietly(config.data.observations, **read_options(config.data))
    facts = {role: read_fact(config.data[role], role, table) for role in FACTS}
    real = read_observations(schema, table, **facts).spread(_MOST_LENDERS).all()
    if schema.has_limits:
        is_measured = ~real.known["limit"].reshape(len(real.y), -1).any(axis=1)
        real = real.rows(is_measured) if is_measured.any() else real
        real.known["limit"][...] = 0
    if covariates is None:
        return real.rows(rng.integers(len(real.y), size=count)).known
    scale = np.where((spread := real.covariates.std(axis=0)) > 0, spread, 1)
    own, theirs = (rng.normal(c / scale, _JITTER) for c in (covariates, real.covariates))
    return real.rows(KDTree(theirs).query(own)[1]).known


def _require_shape(found: Shape, shape: Shape) -> None:
    if found != shape:
        raise InputError(
            f"Examples have shape {found} in data.path, but signals have {shape}. Give clean "
            "examples of that shape, or no data.path."
        )


def load_run_data(config: ConfigDict, channel: Channel) -> RunData:
    """The keywords of `fit` that a config describes, and any truth to score against."""
    require_channels_last(config)
    clean = read_file(config.data.clean, **_labels(config)) if config.data.clean else None
    if config.data.observations:
        data = RunData({"channel": channel, "seed": config.seed, **_observed(config)})
    else:
        _require_data(config)
        data = simulated_data(config, channel)
        if clean:
            data = data._replace(fingerprint=data.fingerprint + fingerprint(clean.values))
    data.arguments.update(
        axes=config.data.axes or None,
        clean=clean,
        bounds=read_bounds(config.bounds),
        replicas=config.replicas,
        categories=parse_categories(config.categories),
        symmetry=read_symmetries(config.symmetry),
        max_simulations=config.max_simulations,
    )
    if config.data.observations and config.data.path:
        problem = data.problem()
        test = scoring_set(config, problem.channel, problem.schema, problem.shape)
        return data._replace(test=test)
    return data


def _is_channel_first(config: ConfigDict) -> bool:
    return bool(config.data.axes) and is_rearranged(read_axes(config.data.axes))


def require_channels_last(config: ConfigDict) -> None:
    """Clean data to corrupt or to score against is always read with its channels last."""
    if _is_channel_first(config) and (config.data.path or config.data.name):
        raise InputError(
            f"data.axes is {config.data.axes}, but data.path and data.name hold examples with "
            "an axis of channels last, even if there is only one. Leave out the clean data, or "
            f"store all files as {read_axes(config.data.axes).replace('C', '')}C."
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
