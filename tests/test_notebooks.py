"""Each notebook, from top to bottom, on a reduced budget."""

import importlib.util
import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)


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
    settings = {"3": {"DATA": str(image_folder)}, "5": {"STEPS": 20}}.get(notebook.name[0], {})
    names = {}
    for cell in code_cells(notebook):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", ()):
            names |= settings
    assert drawn
    assert all(axis.has_data() for axis in drawn)
    assert np.isfinite(names.get("restored", names.get("mean"))).all()


@each_notebook
def test_it_installs_a_missing_package_from_the_source(notebook, monkeypatch):
    commands = []

    def pip(command, **_):
        commands.append(command)
        return SimpleNamespace(returncode=1, stderr="no such file")

    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "run", pip)
    with pytest.raises(RuntimeError, match="Set SOURCE above"):
        exec("".join(code_cells(notebook)[1]["source"]), {"SOURCE": "mine.whl"})
    assert "mine.whl" in commands[0]
