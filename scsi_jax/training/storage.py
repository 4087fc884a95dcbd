"""A model on disk: a folder with one file, ``model.npz``, replaced in a single rename.

The archive holds plain arrays: ``header`` is JSON text, and the rest are the weights by their
paths. Opening it runs no code.
"""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from scsi_jax.channels.registry import describe, rebuild
from scsi_jax.core.channel import Channel, require_channel
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.io.atomic import replacing
from scsi_jax.shapes import Shape
from scsi_jax.training.drift import Drift
from scsi_jax.training.generative import UNCORRUPTED, GenerativeDrift
from scsi_jax.training.lifted import LiftedDrift
from scsi_jax.training.observations import Layout, layout_of
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.scaling import Units

FORMAT_VERSION = 2
MODEL_FILE = "model.npz"
CONFIG_FILE = "config.json"

_MOST_BYTES = 64 * 2**30


def require_readable(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scsi-jax."
        )


def write_model(folder: Path, drift: Drift, params: Params) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "kind": drift.kind,
        "recipe": drift.recipe.flatten(),
        "channel": describe(drift.channel),
        "layout": dataclasses.asdict(drift.layout),
        "units": [[a.tolist() for a in units] for units in (drift.units, *drift.latent_units)],
        "drift_scale": drift.drift_scale,
        "residual_scale": drift.residual_scale,
        "signal_shape": drift.shape,
        "observed_units": [a.tolist() for a in drift.observed_units],
        "clean_examples": drift.clean_examples,
    }
    text = json.dumps(header, default=lambda number: number.item())
    with replacing(folder / MODEL_FILE) as file:
        np.savez(file, header=text, **flatten_dict(jax.device_get(params), sep="/"))


def save(path: str | os.PathLike[str], drift: Drift, params: Params) -> None:
    folder = Path(path).expanduser()
    if folder.is_file() or (folder / CONFIG_FILE).exists():
        kind = "a file" if folder.is_file() else "a work directory"
        raise InputError(f"{folder} is {kind}. Save the model into a folder of its own.")
    try:
        write_model(folder, drift, params)
    except OSError as error:
        raise InputError(f"Cannot save into {folder}: {error}. Choose another folder.") from error


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held only restorers, and its motion blur ended the interpolant at ``y``."""
    if header["format_version"] > 1:
        return header
    for stage in header["channel"]:
        if stage["name"] == "motion_blur":
            stage["arguments"].setdefault("deconvolve", False)
    return {**header, "kind": "restorer", "clean_examples": 0}


def require_same_layout(channel: Channel, layout: Layout, signal_shape: Shape | None) -> None:
    require_channel(channel)
    if layout_of(channel, layout.shape, signal_shape) != layout:
        raise InputError("This channel's latents differ from those the model was trained with.")


def _drift_from(header: dict[str, Any], channel: Channel | None) -> Drift:
    saved, kind = header["layout"], header["kind"]
    latents = tuple((tuple(shape), dtype) for shape, dtype in saved["latents"])
    layout = Layout(tuple(saved["shape"]), latents, saved["masked"])
    signal_shape = tuple(header["signal_shape"]) if kind == "posterior" else None
    if kind == "generator":
        channel = UNCORRUPTED
    elif channel is not None:
        require_same_layout(channel, layout, signal_shape)
    units, *latent_units = (Units(*map(np.array, pair)) for pair in header["units"])
    fields: tuple[Any, ...] = (
        Recipe().override(header["recipe"]),
        channel or rebuild(header["channel"]),
        layout,
        units,
        tuple(latent_units),
        *(header[key] for key in ("drift_scale", "residual_scale", "clean_examples")),
    )
    if signal_shape:
        y_units = Units(*map(np.array, header["observed_units"]))
        return LiftedDrift(*fields, lifted_shape=signal_shape, y_units=y_units)
    return {"restorer": Drift, "generator": GenerativeDrift}[kind](*fields)


def load(
    path: str | os.PathLike[str], channel: Channel | None = None, weights_only: bool = False
) -> tuple[Drift, Params]:
    """With ``weights_only``, a model that needs its user's code opens, but cannot run."""
    folder = Path(path).expanduser()
    file = folder if folder.is_file() else folder / MODEL_FILE
    if not file.is_file():
        if (folder / CONFIG_FILE).is_file():
            raise InputError(f"{folder} holds no model yet. Run its scsi train command again.")
        raise InputError(f"There is no model in {folder}. Give a work directory or a saved model.")
    try:
        with np.load(file, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > _MOST_BYTES:
                raise InputError(f"{file} unpacks to more than 64 GiB, so it is not a model.")
            header = json.loads(str(archive["header"]))
            require_readable(header["format_version"], file)
            header = _upgraded(header)
            for stage in header["channel"] if weights_only else ():
                stage["needed_to_restore"] = False
            drift = _drift_from(header, channel)
            weights = {name: archive[name] for name in archive if name != "header"}
        expected = flatten_dict(jax.eval_shape(drift.init, jax.random.key(0)), sep="/")
        shapes = [{k: v.shape for k, v in arrays.items()} for arrays in (expected, weights)]
        if shapes[0] != shapes[1] and not weights_only:
            raise ValueError("its weights do not fit its network")
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{file} is damaged or is not a model ({error}). Copy it again, or run its "
            "training command again to write it from the checkpoints."
        ) from error
    return drift, unflatten_dict(weights, sep="/")
