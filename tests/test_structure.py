"""Imports point one way, and there is one training loop and one regression."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "scsi_jax"
# Each part may import only those in later rows. A module belongs to the longest name that it has.
ORDER = """
main
cli
__init__ cache
runs
experiments
config choosing
fitting
loading report
generation pictures
model
saved
methods.__init__ methods.selection
methods.scsi methods.mixture methods.patches methods.protocol
methods
functional
diagnostics
plots store channels.identification.compatibility
observations
channels
spaces
io
networks
core store.ledger store.hosts
devices
spaces.pairing
compiling internals stencils store.atomic spaces.axes
arrays spaces.shapes spaces.precision
errors exports _released
"""
ROWS = {part: row for row, parts in enumerate(ORDER.splitlines()) for part in parts.split()}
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


def part_of(name):
    return max((part for part in ROWS if f"{name}.".startswith(f"{part}.")), key=len)


def test_imports_point_one_way():
    """So the three methods know nothing of each other, and nothing below knows any of them."""
    wrong = [
        f"{name} imports {other}"
        for name, tree in TREES.items()
        for other in imports(tree)
        if part_of(name) != part_of(other) and ROWS[part_of(name)] >= ROWS[part_of(other)]
    ]
    assert not wrong


def test_no_private_name_is_imported():
    """Ruff refuses the reading of a private member."""
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not [alias for alias in node.names if alias.name.startswith("_")], name


def test_no_method_reads_a_channels_name():
    """A network's job describes its channel only to tell its checkpoints from another run's."""
    methods = "methods.scsi.", "methods.mixture.", "methods.patches."
    assert not [name for name in users_of("spec") if name.startswith(methods)]
    describing = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if name.startswith(methods) and getattr(node, "id", "") == "describe"
    }
    assert describing == {"methods.scsi.training.job"}


def test_no_modules_import_each_other():
    graph = {name: set(imports(tree)) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_core_knows_no_files_configs_or_networks():
    for name, tree in TREES.items():
        if name.startswith("core."):
            assert {other.split(".")[0] for other in imports(tree)} <= {
                "core",
                "arrays",
                "spaces",
                "errors",
                "exports",
            }


def users_of(attribute):
    return [
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == attribute
    ]


def test_there_is_one_regression_and_one_loop():
    assert sorted(users_of("apply_updates")) == ["core.regression", "methods.mixture.ascent"]
    assert sorted(users_of("advance")) == [f"methods.scsi.training.{m}" for m in ("loop", "timing")]


@pytest.mark.parametrize("name", sorted(name for name in TREES if name.startswith("cli.")))
def test_a_command_is_short_and_uses_public_names_alone(name):
    public = (Path(__file__).with_name("interface.txt")).read_text("utf-8").splitlines()
    public = {line.partition("(")[0] for line in public}
    tree, used = TREES[name], []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("scsi_jax"):
            used += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            assert not [alias for alias in node.names if alias.name.startswith("scsi_jax.")]
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_"), f"line {node.lineno} uses {node.attr}"
            used += [f"scsi_jax.{node.attr}"] * (getattr(node.value, "id", "") == "scsi")
    assert set(used) <= public
    assert tree.body[-1].end_lineno <= 80
