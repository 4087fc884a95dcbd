"""From a config, one of its channel's keys and some values to a choice among them."""

import ast
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.choosing.choice import Choice
from scsi_jax.choosing.search import CANDIDATES, HELD_OUT, folder_name, require_free, search
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import default_config, flatten
from scsi_jax.errors import InputError
from scsi_jax.io.options import listing
from scsi_jax.runs.resuming import with_absolute_paths
from scsi_jax.runs.training import Training
from scsi_jax.store.workdir import ledger

_SIMULATOR, _HELD_OUT = "channel.simulator", "data.held_out"
_KEYWORD = "simulator."
_BOUND = '''"""Written by scsi choose: a simulator with one of its keywords set."""

import functools

from scsi_jax.channels.simulators.loading import load_simulator

simulate = functools.partial(load_simulator({name!r}), {keyword}={value!r})
'''


def _value(text: str) -> Any:
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return text.strip()


def _require_keyword(simulator: str, keyword: str) -> None:
    if not simulator:
        raise InputError(
            f"--key={_KEYWORD}{keyword} is a keyword of your own simulator, which is not set. "
            "Name it with --config.channel.simulator=file.py:function."
        )
    parameters = list(inspect.signature(load_simulator(simulator)).parameters.values())[2:]
    names = [p.name for p in parameters]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    if not (keyword in names or (takes_any and keyword.isidentifier())):
        raise InputError(
            f"{simulator} takes no keyword {keyword}. After rng and x it takes: "
            f"{listing(names) or 'nothing'}. Add it, or correct --key."
        )


def choose_key(
    name: str,
    overrides: Mapping[str, str],
    key: str,
    values: str | None,
    between: str | None,
    folder: str,
) -> Choice:
    """What ``scsi choose`` does: `choose` among the runs that differ in one key of a config.

    Args:
        name: A config file or a shipped name, with any size.
        overrides: The text that was typed for some of its other keys.
        key: A key of the group ``channel``, or ``simulator.NAME`` for a keyword of
            ``channel.simulator``.
        values: The candidates, with commas between.
        between: Or the two ends of a range.
        folder: The work directory, which is left with the chosen model.
    """
    config, root = load_config(name), Path(folder).expanduser()
    apply_overrides(config, overrides)
    if "study" in config or not config.data.observations:
        raise InputError(
            "scsi choose needs measurements, which stay the same for every value. Give them as "
            "--config.data.observations=FILE."
        )
    simulator = with_absolute_paths(flatten(config))[_SIMULATOR]
    if is_keyword := key.startswith(_KEYWORD):
        _require_keyword(simulator, key.removeprefix(_KEYWORD))
    elif not key.startswith("channel.") or key not in flatten(config):
        raise InputError(
            f"--key is {key!r}. Give a key of the channel, such as channel.noise, or "
            "simulator.NAME for a keyword of your own simulator. See docs/configs.md."
        )
    elif key in overrides:
        raise InputError(f"{key} is to be chosen. Leave out --config.{key}.")
    elif between is not None and config.channel.get_type(key.partition(".")[2]) not in (
        float,
        tuple,
    ):
        raise InputError(f"{key} does not take every number of a range. Give --values.")
    if config.data.held_out == default_config().data.held_out:
        overrides = {_HELD_OUT: str(HELD_OUT), **overrides}
    require_free(root)

    def arguments(value: Any) -> dict[str, Any]:
        own = root / CANDIDATES / folder_name({key: value})
        setting = {key: str(value)}
        if is_keyword:  # The run names this file, so that later verbs simulate with the value too.
            file, keyword = own.with_name(f"{own.name}.py"), key.removeprefix(_KEYWORD)
            with ledger(root).replacing(file) as draft:
                draft.write_text(
                    _BOUND.format(name=simulator, keyword=keyword, value=value), "utf-8"
                )
            setting = {_SIMULATOR: f"{file}:simulate"}
        return Training(name, {**overrides, **setting}, str(own)).arguments()

    lists = (
        None if text is None else list(map(_value, text.split(","))) for text in (values, between)
    )
    return search(arguments, next(lists), next(lists), root)
