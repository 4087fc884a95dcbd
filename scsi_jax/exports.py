"""A package's public names, imported on first use. JAX alone takes a second to import."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The package's ``__getattr__``.

    Args:
        homes: The names that each module of ``scsi_jax`` gives, with spaces between them. Those
            of ``""`` are subpackages.
    """
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    def get(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"scsi_jax.{home_of[name] or name}")
        return getattr(module, name) if home_of[name] else module

    return get
