"""The examples of the README, the manual and the docstrings, run as a reader would run them."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax import main
from scsi_jax.channels import registry
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.evaluation import perceptual
from scsi_jax.flows.recipe import Recipe

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page, languages):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(code):
    """The words of each ``scsi`` command, wherever it stands in a line."""
    found = re.findall(r"\bscsi ((?:train|restore|evaluate|generate|posterior|inspect) .*)", code)
    return [shlex.split(line.rstrip('"& ').replace("$id", "0").replace('"', "")) for line in found]


def run(page, names):
    for language, code in blocks(page, "python|sh"):
        if language == "python":
            exec(code, names)
        else:
            assert all(main.main(words) == 0 for words in commands(code))
    return names


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "FACTORIES", dict(registry.FACTORIES))


def test_your_data_reaches_the_result_that_it_asserts():
    assert "same" in run(DOCS / "your-data.md", {})


def test_the_readme(tiny_budget, image_folder):
    y = np.random.default_rng(0).normal(size=(1200, 2))
    masked = np.load(image_folder / "test.npy") / 255
    masked[:, ::2] = np.nan
    np.save("masked.npy", masked)
    names = run(ROOT / "README.md", {"y": y, "simulate": lambda rng, x: rng.normal(x, 0.5)})
    assert names["restored"].shape == y.shape
    assert np.isfinite(np.load("restored.npy")).all()
    assert Path("runs/two_moons-small/pictures/restored.png").is_file()


RESULTS = {
    "channels.md": lambda n: np.allclose(n["y"], np.minimum(n["images"], 0.9)),
    "configs.md": lambda n: build_channel(n["get_config"]()),
    "contributing.md": lambda n: scsi.observe(jax.random.key(0), n["speckle"](0), [[2.0]]).y == 2,
    "generation.md": lambda n: n["draws"].shape == (100, 10, 2),
    "method.md": lambda n: n["info"].finite,
    "metrics.md": lambda n: n["distance"] > 0,
    "tables.md": lambda n: scsi.read("stars.ecsv").limits[1, 0] == n["flux"].errors["limit"][1] < 0,
    "scaling.md": lambda n: scsi.load("model"),
}


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if blocks(p, "python|sh") and p.name != "your-data.md"],
    ids=lambda page: page.name,
)
def test_a_page_runs_from_top_to_bottom(page, tiny_budget, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    monkeypatch.setattr(perceptual, "load_metric", lambda name: lambda a, b: np.std(a - b))
    y = np.random.default_rng(0).normal(size=(100, 2))
    given = {"jax": jax, "scsi": scsi, "y": y, "channel": scsi.channels.gaussian_noise(0.5)}
    assert RESULTS[page.name](run(page, given if page.name == "scaling.md" else {}))


def test_commands_too_long_to_run_are_valid():
    texts = [code for page in PAGES for _, code in blocks(page, "console")]
    found = commands("\n".join([*texts, *(example for _, example in main._VERBS.values())]))
    assert found
    for words in found:
        others, overrides = main._split_overrides(words)
        name = getattr(main._parser().parse_args(others), "config", "")
        config = load_config(name) if name else default_config()
        apply_overrides(config, overrides)
        if "study" not in config:
            Recipe().override(recipe_overrides(config))


def test_the_examples_in_docstrings():
    files = [f for f in (ROOT / "scsi_jax").rglob("*.py") if ">>> " in f.read_text("utf-8")]
    assert files
    for file in files:
        module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        assert not doctest.testmod(module).failed


def test_every_config_key_is_documented():
    text = (DOCS / "configs.md").read_text(encoding="utf-8")
    for key in flatten(default_config()):
        assert f"`{key}`" in text or f"`{key.rpartition('.')[2]}`" in text, key
