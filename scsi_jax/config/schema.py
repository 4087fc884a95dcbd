"""Every key of a config, with its type and default. ``None`` is chosen from the data."""

import dataclasses
from typing import Any

from ml_collections import ConfigDict
from ml_collections.config_dict import FieldReference, placeholder

from scsi_jax.io.options import ReadOptions
from scsi_jax.methods.mixture import settings as mixture
from scsi_jax.methods.patches import settings as patches
from scsi_jax.methods.scsi.recipe import Recipe

SETTINGS = {"mixture": mixture.Settings, "patches": patches.Settings}
"""The group of keys for each shortcut, which has the method's name and a key for each field."""

CHANNEL_ARGUMENTS: dict[str, type] = {
    "std": float,
    "rate": float,
    "fill": str,
    "size": int,
    "count": int,
    "deconvolve": bool,
    "factor": int,
    "dither": bool,
    "rotate": bool,
    "rank": int,
    "peak": float,
    "min_quality": int,
    "max_quality": int,
    "subsampling": str,
    "resolution": float,
    "min_snr": float,
    "max_snr": float,
    "degrees_of_freedom": float,
    "gain": float,
    "read_std": float,
    "offset": float,
    "bits": int,
    "acceleration": float,
    "centre": float,
    "pattern": str,
    "row_std": float,
    "column_std": float,
    "matrix": tuple,
}


def default_config() -> ConfigDict:
    """A config with no data and no channel. docs/configs.md explains each key."""
    defaults = dataclasses.asdict(Recipe()) | {
        name: dataclasses.asdict(settings()) for name, settings in SETTINGS.items()
    }
    methods = {
        group: {key: placeholder(type(value)) for key, value in fields.items()}
        for group, fields in defaults.items()
    }
    data = {
        "name": "",
        "path": "",
        "tfds_dir": "",
        "count": 0,
        "crop": 0,
        "size": 0,
        "validation": 0,
        "observations": "",
        "latents": "",
        "known": "",
        "covariates": "",
        "weights": "",
        "held_out": FieldReference(0.1, object),  # a share, or a file
        "signal_shape": (),
        "signal_dtype": "",
        "axes": "",
        "clean": "",
        **dataclasses.asdict(ReadOptions()),
    }
    channel = {
        "name": "",
        **{name: placeholder(kind) for name, kind in CHANNEL_ARGUMENTS.items()},
        "psf": "",
        "simulator": "",
        "batched": False,
        "workers": placeholder(int),
        "executor": "",
        "pairs": "",
        "pairs_x": "",
        "pairs_y": "",
        "pairs_weights": "",
        "noise": 0.0,
        "poisson": 0.0,
        "noise_unit": (1.0,),
        "low": (),
        "high": (),
        "missing": 0.0,
    }
    evaluate = {
        "count": 10_000,
        "baselines": ("wiener", "biharmonic", "fbp", "bicubic", "oracle"),
        "metrics": (),
        "lpips_weights": "",
        "fid_weights": "",
        "fd_dinov2_weights": "",
        "fd_resnet_weights": "",
        "dps_width": placeholder(int),
        "dps_steps": 100,
        "dps_strengths": (0.1, 0.3, 1.0, 3.0, 10.0),
        "em_rounds": 2,
        "em_share": 0.25,
        "em_steps": 16,
        "em_iterations": 1,
        "ambient_share": 0.1,
        "restorer_share": 0.1,
    }
    groups: dict[str, Any] = {"data": data, "channel": channel, **methods, "evaluate": evaluate}
    run = {"seed": 0, "warm_start": "", "checkpoint_minutes": 2.0, "cpu_devices": 1}
    run |= {"method": "auto", "bounds": (), "replicas": 0, "max_simulations": placeholder(int)}
    run["symmetry"] = FieldReference("", object)  # text with commas, or a tuple of texts
    run["categories"] = FieldReference("", object)
    return ConfigDict(run | groups).lock()


def flatten(config: ConfigDict) -> dict[str, Any]:
    """The values by dotted key."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, ConfigDict):
            flat.update({f"{key}.{inner}": v for inner, v in flatten(value).items()})
        else:
            flat[key] = value
    return flat


def recipe_overrides(config: ConfigDict) -> dict[str, Any]:
    """The settings of a network that the config sets, by dotted key."""
    flat = flatten(config)
    return {key: flat[key] for key in Recipe().flatten() if flat[key] is not None}


def read_options(data: ConfigDict) -> dict[str, Any]:
    """The keywords of `io.read` among the keys of the group ``data``."""
    return {field.name: data[field.name] for field in dataclasses.fields(ReadOptions)}
