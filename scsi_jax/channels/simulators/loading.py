"""Importing a simulator that is named on the command line."""

import hashlib
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from scsi_jax.channels.simulators.user_code import locate
from scsi_jax.errors import InputError

_FORMS = "Write path/to/file.py:function or package.module:function."


def _run_file(path: Path) -> ModuleType:
    # The folder stays on the path, since the function may import its siblings when it is called.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    # A name of its own, so that a file called signal.py replaces no other module.
    name = f"_scsi_simulator_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    cloudpickle.register_pickle_by_value(module)  # No other process could import that name.
    return module


def _import(source: str, kind: str) -> ModuleType:
    path = Path(source).expanduser().resolve()
    is_file = source.endswith(".py") or not all(map(str.isidentifier, source.split(".")))
    if is_file and not path.is_file():
        raise InputError(f"The {kind}'s file {path} does not exist. {_FORMS}")
    if not is_file and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # As under python -m, which the scsi script must match.
    importlib.invalidate_caches()
    try:
        return _run_file(path) if is_file else importlib.import_module(source)
    except SyntaxError as error:
        raise InputError(f"{error.filename}:{error.lineno}: SyntaxError: {error.msg}") from error
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{source}.".startswith(f"{error.name}."):
            raise InputError(f"There is no module {source}. {_FORMS}") from error
        raise InputError(f"Importing {source} raised {locate(error, str(path))}") from error


def load_simulator(name: str, kind: str = "simulator") -> Callable[..., Any]:
    """The function that ``path/to/file.py:function`` or ``package.module:function`` names.

    This runs the file. The file can import the modules beside it. Messages call the
    function ``kind``.
    """
    source, _, attribute = name.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(f"The {kind} {name!r} names no function. {_FORMS}")
    module = _import(source, kind)
    function = getattr(module, attribute, None)
    if not callable(function):
        defined = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise InputError(
            f"{source} has no function {attribute}. It defines: {', '.join(defined) or 'none'}."
        )
    return function
