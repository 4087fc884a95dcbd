"""Finding a config file, and applying ``--config.key=value`` to it."""

import inspect
import json
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.config.schema import default_config, flatten
from scsi_jax.errors import InputError
from scsi_jax.io.options import words
from scsi_jax.methods.scsi.recipe import require_known_keys
from scsi_jax.store.workdir import split_name

_PACKAGE = Path(__file__).parents[1]
_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_AS_JSON = str.maketrans("()", "[]")
_BOUNDS = "Write 0,500 for all columns, 0:500,-1:1 for each, or flux=0:500,colour=-1:1 by name."
_KINDS = {int: "a whole number", float: "a number", bool: "true or false"}


def shipped_configs() -> dict[str, Path]:
    """A wheel holds the configs inside the package, and a checkout beside it."""
    folder = (
        _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    )
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def is_shipped(name: str) -> bool:
    """Whether this names one of our configs, by its bare name or by its file."""
    path = Path(split_name(name)[0]).expanduser()
    if (ours := shipped_configs().get(path.stem)) is None:
        return False
    return path.samefile(ours) if path.is_file() else path.parent in (Path(), Path("configs"))


def canonical_name(name: str) -> str:
    """A shipped config's bare name, or any other's whole path, with the size."""
    file, size = split_name(name)
    file = Path(file).stem if is_shipped(name) else str(Path(file).expanduser().resolve())
    return file + (size and f":{size}")


def load_config(name: str) -> ConfigDict:
    """The config in a file, or shipped under a bare name, at the size after the colon."""
    file, size = split_name(name)
    path, shipped = Path(file).expanduser(), shipped_configs()
    if not path.is_file():
        if not is_shipped(name):
            raise InputError(
                f"There is no config {file}. Give a Python file, or one of: {', '.join(shipped)}."
            )
        path = shipped[path.stem]
    try:
        get_config = runpy.run_path(str(path)).get("get_config")
        if not callable(get_config):
            raise InputError(f"{path} defines no get_config(). See docs/configs.md.")
        if size and not inspect.signature(get_config).parameters:
            raise InputError(f"{path} has one size only. Leave out :{size}.")
        config = get_config(size) if size else get_config()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The config {path} failed: {error!r}. Correct that file.") from error
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} must return a ConfigDict. See docs/configs.md.")
    return config if "study" in config else from_values(flatten(config))


def _locate(config: ConfigDict, key: str) -> tuple[Any, str]:
    group, _, field = key.rpartition(".")
    return config[group] if group else config, field


def from_values(values: Mapping[str, Any]) -> ConfigDict:
    """The default config with these values by dotted key, as a work directory stores them."""
    config = default_config()
    require_known_keys(values, flatten(config))
    for key, value in values.items():
        try:
            group, field = _locate(config, key)
            group[field] = tuple(value) if isinstance(value, list) else value
        except TypeError as error:
            raise InputError(f"{key} is {value!r}, which is of the wrong type: {error}") from error
    return config


def _parse_item(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text.strip("'\"")


def _parse(key: str, text: str, kind: type, optional: bool) -> Any:
    if optional and text.lower() == "none":
        return None
    if kind is str:
        return text
    if kind is object:
        return _parse_item(text)
    if kind is tuple and sum(map(text.count, "([")) > 1:
        try:
            nested = re.sub(r",\s*]", "]", text.translate(_AS_JSON))  # as in ((1, 2),)
            return tuple(json.loads(nested.replace("inf", "Infinity")))
        except ValueError:
            remedy = _BOUNDS if key == "bounds" else "Write rows of numbers as in ((8,2),(12,3))."
            raise InputError(f"{key} is {text!r}. {remedy}") from None
    if kind is tuple:
        return tuple(_parse_item(item) for item in text.strip("()[]").replace(",", " ").split())
    value = _BOOLEANS.get(text.lower()) if kind is bool else _parse_item(text)
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, (int, float) if kind is float else kind):
        raise InputError(f"{key} is {text!r}. Give {_KINDS[kind]}.")
    return kind(value)


def apply_overrides(config: ConfigDict, overrides: Mapping[str, str]) -> None:
    """Set dotted keys from the text that was typed for them."""
    require_known_keys(overrides, flatten(config))
    defaults = flatten(default_config())
    for key, text in overrides.items():
        group, field = _locate(config, key)
        optional = defaults.get(key, "") is None
        group[field] = _parse(key, text, group.get_type(field), optional)


def symmetry_items(given: Any) -> list[str]:
    """The key ``symmetry`` as a list of names and of ``file.py:function``."""
    items = words(given) if isinstance(given, str | tuple) else [given]
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"symmetry is {given!r}. Write shift,flip or file.py:function.")
    return items


def read_symmetries(given: Any) -> list[Any]:
    """The key ``symmetry`` as `fit` takes it. This runs the files that it names."""
    return [load_simulator(s, "symmetry") if ":" in s else s for s in symmetry_items(given)]


def read_bounds(items: tuple[Any, ...]) -> Any:
    """The key ``bounds`` as `fit` takes it. An empty side of a colon is open."""
    if not any(isinstance(item, str) for item in items):
        return items or None
    names, pairs = [], []
    try:
        for item in items:
            name, _, sides = str(item).rpartition("=")
            low, high = sides.split(":")
            names.append(name)
            pairs.append((float(low or "-inf"), float(high or "inf")))
    except ValueError:
        raise InputError(f"bounds is {','.join(map(str, items))}. {_BOUNDS}") from None
    if any(names):
        return dict(zip(names, pairs, strict=True))
    return pairs[0] if len(pairs) == 1 else tuple(zip(*pairs, strict=True))
