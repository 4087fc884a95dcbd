"""Each notebook, from top to bottom, on a reduced budget."""

import importlib.util
import json
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from scsi_jax.methods.mixture import cross_validation, settings
from scsi_jax.methods.scsi.training.job import Job

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# This one uses Flax, Optax and Diffrax most directly.
MARKS = {"1": "slow", "3": "brief slow", "4": "brief slow", "5": "brief versions", "6": "slow"}
MARKS |= {"8": "brief slow"}
each_notebook = pytest.mark.parametrize(
    "notebook",
    [
        pytest.param(p, marks=[getattr(pytest.mark, m) for m in MARKS.get(p.stem[0], "").split()])
        for p in NOTEBOOKS
    ],
    ids=lambda path: path.stem,
)

SMALLER = {
    "1": {"COUNT = 10_000": "COUNT = 1_000"},
    "3": {"size=32": "size=16"},
    "4": {"(1_000, 600)": "(100, 600)"},
}


def code_cells(notebook):
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def tiny_laws(monkeypatch):
    """What `tiny_budget` is to a network: mixtures stay at their starts, emulators are brief."""
    tiny = {"components": (1, 2), "warped_margin": 0.0, "emulator_rounds": 1, "emulator_steps": 200}
    monkeypatch.setattr(settings.Settings, "__post_init__", lambda self: vars(self).update(tiny))
    monkeypatch.setattr(cross_validation, "maximise", lambda rng, _, evidence, start, *__: start)


@each_notebook
def test_it_runs_and_draws(notebook, tiny_budget, tiny_laws, image_folder, monkeypatch):
    monkeypatch.chdir(image_folder.parent)
    plt.switch_backend("agg")
    drawn = []

    def show():
        plt.gcf().canvas.draw()
        drawn.extend(plt.gcf().axes)
        plt.close()

    monkeypatch.setattr(plt, "show", show)
    smaller = {"2": {"COUNT": 500}, "3": {"DATA": str(image_folder)}, "5": {"STEPS": 20}}
    smaller |= {"6": {"COUNT": 500}, "7": {"SIDE": 96}, "8": {"COUNT": 300}}
    settings = smaller.get(notebook.name[0], {})
    names, cells = {}, code_cells(notebook)
    sources = ["".join(cell["source"]) for cell in cells]
    for large, small in SMALLER.get(notebook.name[0], {}).items():
        assert any(large in source for source in sources)
        sources = [source.replace(large, small) for source in sources]
    for cell, source in zip(cells, sources, strict=True):
        exec(source, names)
        if "parameters" in cell["metadata"].get("tags", ()):
            names |= settings
    assert drawn
    assert all(axis.has_data() for axis in drawn)
    assert np.isfinite(names.get("restored", names.get("mean"))).all()


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_holds_the_outputs_of_one_whole_run_and_no_local_path(notebook):
    cells = code_cells(notebook)
    if not any(cell["execution_count"] or cell["outputs"] for cell in cells):
        pytest.skip("It has no stored outputs. notebooks/execute.py makes them.")
    assert notebook.stat().st_size < 500_000
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    for output in outputs:
        output.get("data", {}).pop("image/png", None)
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"[\s\"'(]/\w+/|[A-Z]:\\\\[A-Z]", json.dumps(output))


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


@pytest.mark.brief
@pytest.mark.slow
def test_the_images_ask_for_a_gpu_and_train_nothing_twice(tiny_budget, no_report, image_folder):
    notebook = NOTEBOOKS[2]
    assert json.loads(notebook.read_text("utf-8"))["metadata"]["accelerator"] == "GPU"
    sources = [
        "".join(cell["source"]).replace("size=32", "size=16") for cell in code_cells(notebook)
    ]

    def run():
        names = {"DATA": str(image_folder), "WORKDIR": str(image_folder.parent / "work")}
        for source in sources[1:]:
            exec(source, names)
        plt.close("all")
        return names["draws"]

    plt.switch_backend("agg")
    first = run()
    with mock.patch.object(Job, "advance", side_effect=AssertionError):
        np.testing.assert_array_equal(run(), first)
