"""Imports point one way, and there is one training loop and one regression."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "scsi_jax"
# Each part may import only those after it.
ORDER = """
__init__ main commands config fitting loading posterior generator model trained training
evaluation baselines data io channels simulators core networks stencils internals shapes errors
"""
TREES = {
    ".".join(file.relative_to(PACKAGE).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for file in PACKAGE.rglob("*.py")
}


def imports(tree):
    """The package's modules that a module imports, also inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("scsi_jax"):
            for alias in node.names:
                name = f"{node.module}.{alias.name}".removeprefix("scsi_jax.")
                parent = name.rpartition(".")[0]
                options = name, f"{name}.__init__", parent, f"{parent}.__init__", "__init__"
                yield next(option for option in options if option in TREES)


def test_imports_point_one_way():
    rank = ORDER.split().index
    for name, tree in TREES.items():
        for other in imports(tree):
            assert rank(name.split(".")[0]) <= rank(other.split(".")[0]), f"{name} imports {other}"


def test_no_modules_import_each_other():
    graph = {name: set(imports(tree)) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_core_knows_no_files_configs_or_networks():
    for name, tree in TREES.items():
        if name.startswith("core."):
            assert {other.split(".")[0] for other in imports(tree)} <= {
                "core",
                "shapes",
                "errors",
            }


def users_of(attribute):
    return [
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == attribute
    ]


def test_there_is_one_regression_and_one_loop():
    assert users_of("apply_updates") == ["core.regression"]
    assert users_of("advance") == ["training.loop"]
