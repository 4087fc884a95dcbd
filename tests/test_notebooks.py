"""Each notebook, from top to bottom, on a reduced budget."""

import importlib.util
import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# The last one uses Flax, Optax and Diffrax most directly.
each_notebook = pytest.mark.parametrize(
    "notebook",
    [*NOTEBOOKS[:-1], pytest.param(NOTEBOOKS[-1], marks=pytest.mark.versions)],
    ids=lambda path: path.stem,
)


def code_cells(notebook):
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each_notebook
def test_it_runs_and_draws(notebook, tiny_budget, image_folder, monkeypatch):
    monkeypatch.chdir(image_folder.parent)
    plt.switch_backend("agg")
    drawn = []

    def show():
        plt.gcf().canvas.draw()
        drawn.extend(plt.gcf().axes)
        plt.close()

    monkeypatch.setattr(plt, "show", show)
    smaller = {"2": {"COUNT": 500}, "3": {"DATA": str(image_folder)}, "5": {"STEPS": 20}}
    settings = smaller.get(notebook.name[0], {})
    names = {}
    for cell in code_cells(notebook):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", ()):
            names |= settings
    assert drawn
    assert all(axis.has_data() for axis in drawn)
    assert np.isfinite(names.get("restored", names.get("mean"))).all()


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def install(request, tmp_path, monkeypatch):
    """Run the install cell in an empty folder, and return what pip is asked for."""
    (tmp_path / "notebooks").mkdir()
    monkeypatch.chdir(tmp_path / "notebooks")

    def run(source, status=0):
        commands = []

        def pip(command, **_):
            commands.append(command)
            return SimpleNamespace(returncode=status, stderr="no such file")

        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda name: None)
            patch.setattr(subprocess, "run", pip)
            exec("".join(code_cells(request.param)[1]["source"]), {"SOURCE": source})
        return commands[0]

    return run


def test_it_installs_from_a_url_a_checkout_or_a_wheel_and_keeps_jax(install, tmp_path):
    url = "https://example.invalid/scsi-jax"
    for source in (url, f"git+{url}"):
        assert {f"git+{url}", f"jax=={jax.__version__}"} <= set(install(source))
    (tmp_path / "scsi_jax").mkdir()
    (tmp_path / "scsi_jax" / "main.py").touch()
    assert str(tmp_path.resolve()) in install("")
    (wheel := Path("scsi_jax-1-py3-none-any.whl")).touch()
    assert str(wheel.resolve()) in install("")
    assert str(tmp_path.resolve()) in install("..")


@pytest.mark.parametrize(("source", "status"), [("", 0), ("scsi-jax", 0), (".", 1)])
def test_a_failed_install_names_the_line_to_edit(install, source, status):
    with pytest.raises(RuntimeError, match="Edit the line SOURCE ="):
        install(source, status)
