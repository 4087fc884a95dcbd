"""The config of a run that starts again: what was typed must agree, and the rest is the run's."""

import logging
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from scsi_jax.config.loading import from_values, is_shipped, symmetry_items
from scsi_jax.config.schema import default_config, flatten
from scsi_jax.store.identity import as_json, require_same
from scsi_jax.store.workdir import MEMORY_KEYS, STEPS, Record

_LOG = logging.getLogger(__name__)
_DATA = ("data.path", "data.observations", "data.tfds_dir", "data.clean")
_FACTS = ("data.latents", "data.known", "data.covariates", "data.weights")
_FILES = (*_DATA, "warm_start", "channel.pairs")
_FILES_OR_COLUMNS = (
    *_FACTS,
    "channel.pairs_x",
    "channel.pairs_y",
    "channel.pairs_weights",
    "channel.psf",
)
_HELD_OUT = "data.held_out"
_SIMULATOR, _SYMMETRY = "channel.simulator", "symmetry"
# These may change between starts of one run. Its fingerprint stands for the data.
_PLACES = (*_FILES, *_FILES_OR_COLUMNS)
_FREE = ("checkpoint_minutes", "cpu_devices", "channel.workers", "channel.executor", "evaluate.")
LOCAL = (*_PLACES, *_FREE, _SIMULATOR, _SYMMETRY)
# What tells two configs apart where their names cannot.
_TELLING = ("channel.name", "data.name", "network.name")


def typed_keys(name: str, values: Mapping[str, Any], overrides: Collection[str]) -> set[str]:
    """The overrides, and all that a config file of the user's own sets."""
    defaults = {} if is_shipped(name) else flatten(default_config())
    return {*overrides, *(key for key, value in defaults.items() if values[key] != value)}


def _places(values: Mapping[str, Any]) -> tuple[str, ...]:
    return (*_PLACES, _HELD_OUT) if isinstance(values[_HELD_OUT], str) else _PLACES


def files_of(values: Mapping[str, Any]) -> list[str]:
    """All that may name a file which the run reads."""
    return [values[key] for key in _places(values)]


def with_absolute_paths(values: Mapping[str, Any]) -> dict[str, Any]:
    """So that later verbs find the data from any folder."""
    values = dict(values)
    for key in _places(values):
        path = Path(values[key]).expanduser()
        if values[key] and (key in _FILES or path.is_file()):
            values[key] = str(path.resolve())
    values[_SIMULATOR] = _absolute(values[_SIMULATOR])
    values[_SYMMETRY] = ",".join(map(_absolute, symmetry_items(values[_SYMMETRY])))
    return values


def _absolute(code: str) -> str:
    file, colon, function = code.rpartition(":")
    return f"{Path(file).expanduser().resolve()}{colon}{function}" if file.endswith(".py") else code


def resumed(
    folder: Path, earlier: Record, name: str, values: Mapping[str, Any], typed: set[str]
) -> dict[str, Any]:
    """The values with which to go on. Refuses a command that asks for another run."""
    earlier.require_same_caller(folder, name)
    old = flatten(from_values(earlier.config))
    compared = typed | set(earlier.typed or ())
    if earlier.name and is_shipped(earlier.name) and is_shipped(name):
        require_same(folder, {"--config": earlier.name}, {"--config": name})
    else:
        compared |= {key for key in _TELLING if values[key] is not None}
    if values["warm_start"] and not old["warm_start"]:
        require_same(folder, {}, {"warm_start": values["warm_start"]})
    free = (*_places(values), *_FREE, STEPS, *MEMORY_KEYS, _SYMMETRY)  # which fit compares
    if earlier.simulator and old[_SIMULATOR] and values[_SIMULATOR]:  # fit compares what they do
        free += (_SIMULATOR,)
    sides = [{**side, _SIMULATOR: Path(side[_SIMULATOR]).name} for side in (old, values)]
    asked = {key: sides[1][key] for key in sorted(compared) if not key.startswith(free)}
    require_same(folder, sides[0], asked)

    kept = {k: v for k, v in old.items() if k not in typed and not k.startswith(_FREE)}
    for key, value in kept.items():
        if values[key] not in (None, "") and as_json(values[key]) != as_json(value):
            _LOG.info("The run keeps its own %s=%r.", key, value)
    return {**values, **kept}
