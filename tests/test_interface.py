"""The public interface, pinned. Run this file as a script to write ``interface.txt`` again."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from scsi_jax._released import MOVED
from scsi_jax.config.loading import load_config, shipped_configs
from scsi_jax.config.schema import default_config, flatten
from scsi_jax.main import _parser

PINNED = Path(__file__).with_name("interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = re.findall(r"^::: ([a-z_.]+)$", REFERENCE.read_text("utf-8"), re.MULTILINE)
# Of these classes, only the members that the reference lists are public.
LISTED = {
    name: members.split(", ")
    for name, members in re.findall(
        r"^::: (\S+\.[A-Z]\w+)\n.*\n +members: \[(.*)\]", REFERENCE.read_text("utf-8"), re.MULTILINE
    )
}


class _Named(str):
    __repr__ = str.__str__


def signature(function):
    def plain(parameter):
        default = parameter.default
        if inspect.isfunction(default):
            default = _Named("...")
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([plain(p) for p in parameters if not p.name.startswith("_")])


def describe(name, value):
    if inspect.ismodule(value):
        return
    is_record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
    is_record &= name not in LISTED  # Users are handed those, and do not make them.
    yield f"{name}{signature(value)}" if is_record or not inspect.isclass(value) else name
    if inspect.isclass(value):
        for key, method in inspect.getmembers(value, inspect.isfunction):
            if not key.startswith("_") and key in LISTED.get(name, [key]):
                yield f"{name}.{key}{signature(method)}"


def interface():
    for name in (*MODULES, *MOVED):
        module = importlib.import_module(name)
        for key in module.__all__:
            yield from describe(f"{name}.{key}", getattr(module, key))
    for verb, parser in _parser()._actions[-1].choices.items():
        for flag in parser._actions[1:]:
            choices = f"={'|'.join(flag.choices)}" if flag.choices else ""
            name = (*flag.option_strings, flag.metavar)[0]
            yield f"scsi {verb} {name}{choices}{' (required)' * flag.required}"
    yield from (f"--config={name}" for name in shipped_configs())
    keys = flatten(default_config()) | flatten(load_config("gaussian"))
    yield from (f"--config.{key}" for key in keys)


def test_released_import_paths_lead_to_the_same_modules():
    from scsi_jax.evaluation import nearness

    assert nearness is importlib.import_module("scsi_jax.diagnostics.memorisation")
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
        assert importlib.import_module(new).__spec__.name == new


def test_a_channel_is_still_registered_under_the_old_name():
    from scsi_jax.channels import register, registry

    assert registry.built_in is register


def test_the_interface_is_as_pinned():
    assert sorted(interface()) == PINNED.read_text("utf-8").splitlines()


def test_every_module_that_exports_names_is_in_the_reference():
    package = Path(importlib.import_module("scsi_jax").__file__).parent
    files = (f for f in package.rglob("*.py") if "\n__all__ = " in f.read_text("utf-8"))
    names = (".".join(f.relative_to(package.parent).with_suffix("").parts) for f in files)
    assert {name.removesuffix(".__init__") for name in names} == set(MODULES)


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(interface())) + "\n", "utf-8")
