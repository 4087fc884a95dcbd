"""The examples of the README, the manual and the docstrings, run as a reader would run them."""

import doctest
import importlib
import re
import tomllib
from inspect import getdoc
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import stats

import scsi_jax as scsi
from docs import draw
from scsi_jax import main
from scsi_jax.channels import registry
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.methods import GaussianMixture, Patches
from scsi_jax.methods.scsi.recipe import Recipe

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
VERDICT = re.compile(r"(Consistent|Close|Not consistent) \(")
SMALLER = {
    "tutorial-table.md": {"count = 3000": "count = 1000", "replicas=20,": "replicas=4,"},
    "tutorial-image.md": {"[60:316, 140:396]": "[80:176, 200:296]"},
    "tutorial-simulator.md": {"4000": "1000", "bounds=(0, ": "max_simulations=20_000, bounds=(0, "},
}


def blocks(page, languages):
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run(page, names):
    """Every verdict that the page shows must come out on the same side."""
    text = page.read_text("utf-8")
    for large, small in SMALLER.get(page.name, {}).items():
        assert large in text
        text = text.replace(large, small)
    for step, printed in draw.run(text, names):
        if step[3] is not None:
            assert printed.strip()
            assert VERDICT.findall(printed) == VERDICT.findall(step[3]), printed
    return names


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "FACTORIES", dict(registry.FACTORIES))


def asserts(page):
    return any(re.search(r"^\s*assert ", code, re.MULTILINE) for _, code in blocks(page, "python"))


def test_the_readme(tiny_budget):
    y = np.random.default_rng(0).normal(size=(1200, 2))
    given = {"y": y, "simulate": lambda rng, x: rng.normal(x, 0.5)}
    given |= {"apply": lambda params, x, t, condition: params * x, "params": np.float32(0)}
    names = run(ROOT / "README.md", given)
    assert names["restored"].shape == y.shape
    # Under the prior N(0, 0.75), the score is linear.
    assert_allclose(
        np.polyfit(names["best"][:, 0], names["score"][:, 0], 1), [-4 / 3, 0], atol=0.15
    )
    assert names["state"].step == 1
    assert np.isfinite(names["info"].loss)
    assert Path("runs/two_moons-small/pictures/restored.png").is_file()


def write_batting():
    """A stand-in for the download, in which the rate rises with the at-bats."""
    rng = np.random.default_rng(0)
    at_bats = np.exp(rng.uniform(0, 8, 1000)).astype(int)
    rate = rng.beta(*batting_law(at_bats))
    rows = [
        np.c_[np.arange(1000), np.full(1000, year), rng.binomial(at_bats, rate), at_bats]
        for year in (1971, 1972)
    ]
    np.savetxt(
        "Batting.csv", np.vstack(rows), "%d", ",", header="playerID,yearID,H,AB", comments=""
    )


def batting_law(at_bats):
    return 25 + 5 * np.log(at_bats), 180


def batting_page(names):
    odd = names["odd"]
    a, b = batting_law(odd.AB)
    assert abs(odd.rate - (odd.H + a) / (odd.AB + a + b)).mean() < 0.01
    assert_allclose(names["regulars"].mean(), stats.beta(*batting_law(2000)).mean(), atol=0.015)
    assert names["model"].verdict.consistent
    assert Path("batting.png").is_file()


def categories_page(names):
    """The start alone has the shares, which the answers do not."""
    shares = [np.mean(np.equal(rows, 0)) for rows in names["panels"].values()]
    assert abs(shares[1] - shares[2]) < 0.02 < 0.1 < abs(shares[0] - shares[2])
    assert set(names["new"].ravel()) == set(names["words"])


def catalogues_page(names):
    """The law is N(0, 1)."""
    assert_allclose(names["best"], names["y"] / (1 + names["std"] ** 2), atol=0.15)
    assert_allclose(names["log_density"], stats.norm.logpdf(np.linspace(-3, 3, 50)), atol=0.5)


def tutorial_table_page(names):
    truth, share = names["truth"], names["in_the_gap"]
    assert share(names["restored"]) < 0.03 < 0.1 < share(names["measured"])
    assert names["low"] < share(truth) < names["high"]
    errors = (names["best"] - truth) / names["std"]
    assert_allclose(errors.std(axis=0), 1, atol=0.15)
    assert_allclose(scsi.read("best.csv"), names["best"], atol=1e-4)


def tutorial_image_page(names):
    error = names["error"]
    assert error(names["clean"]) < 0.9 * min(map(error, names["blurs"]))
    assert 0.8 < np.mean(abs(names["clean"] - names["truth"]) < 1.645 * names["std"]) < 0.98


def tutorial_simulator_page(names):
    """Diameters scatter by 0.75, and the same count means a larger one under a weaker laser."""
    assert stats.wasserstein_distance(names["learnt"][:, 0], names["truth"][:, 0]) < 0.15
    weak, strong = names["draws"].mean(axis=0)
    assert weak > strong + 0.5
    assert names["mistaken"].verdict.grade == "wrong"
    assert "bound 3" in names["mistaken"].verdict.advice


def configs_page(names):
    """An impulse comes out with the blur's variance, under the noise that the page gives."""
    impulse, channel = np.zeros((400, 21, 21, 1)), build_channel(names["get_config"]())
    impulse[:, 10, 10] = 1000
    y = np.asarray(scsi.observe(jax.random.key(0), channel, impulse).y)
    assert_allclose(y.mean(axis=0).sum(axis=(1, 2)) @ np.arange(-10, 11) ** 2 / 1000, 4, rtol=0.03)
    assert_allclose(y.std(axis=0).mean(), 0.05, rtol=0.02)


def generation_page(names):
    """Barely trained samplers are those of a Gaussian with the right means and spreads."""
    new, spread = names["new"], names["restored"].std(axis=0)
    assert_allclose([new.mean(axis=0), new.std(axis=0)], [[0, 0], spread], atol=0.2)
    assert_allclose(names["log_p"].mean(), -np.log(2 * np.pi * np.e * spread.prod()), atol=0.3)
    assert names["draws"].shape == names["unseen"].shape == (100, 10, 2)
    assert np.corrcoef(names["draws"].mean(axis=0).ravel(), names["y"][:10].ravel())[0, 1] > 0.9
    assert np.all(names["low"] < names["high"])


def wide_page(names):
    low, high = np.quantile(names["draws"], [0.01, 0.99], axis=0)
    assert np.mean((low < names["x"][:5]) & (names["x"][:5] < high)) > 0.85


def scaling_page(names):
    assert_array_equal(scsi.load("model").restore(names["y"]), names["model"].restore(names["y"]))


MARKS = dict.fromkeys(("channels", "extending", "generation"), pytest.mark.brief)
MARKS |= dict.fromkeys(("batting", "tutorial-simulator", "your-data"), pytest.mark.slow)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=MARKS.get(p.stem, ())) for p in PAGES[1:] if blocks(p, "python|sh")],
    ids=lambda page: page.name,
)
def test_a_page_runs_from_top_to_bottom_and_is_right(page, request, monkeypatch):
    """A page asserts its own results at full budget, or has a judge above with its name."""
    judge = globals().get(f"{page.stem.replace('-', '_')}_page")
    assert judge or asserts(page)
    if not asserts(page):
        request.getfixturevalue("tiny_budget")["transport.steps"] = 16  # one step gives the mean
    if page.name in ("batting.md", "your-data.md"):  # The tutorials draw those of the same routes.
        request.getfixturevalue("no_pictures")
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    y = np.random.default_rng(0).normal(size=(100, 2))
    given = {"jax": jax, "scsi": scsi, "y": y, "channel": scsi.channels.gaussian_noise(0.5)}
    if page.name == "batting.md":
        write_batting()
    names = run(page, given if page.name == "scaling.md" else {})
    if judge:
        judge(names)
    if page.stem in draw.PAGES:
        assert all(Path(name).with_suffix(".png").is_file() for name in pictures(page))


def pictures(page):
    return re.findall(r"\]\((?:docs/)?pictures/(.*?)\)", page.read_text("utf-8"))


def test_each_picture_is_shown_small_and_drawn_by_the_one_script():
    stored = {file.name: file.stat().st_size for file in (DOCS / "pictures").iterdir()}
    of_pages = {name for stem in draw.PAGES for name in pictures(DOCS / f"{stem}.md")}
    assert {name for page in PAGES for name in pictures(page)} == set(stored)
    assert of_pages | set(draw.PICTURES) == set(stored)
    assert max(stored.values()) < 300_000


def test_drawing_a_page_renews_its_outputs_and_its_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(draw, "DOCS", tmp_path)
    (tmp_path / "pictures").mkdir()
    code = "from PIL import Image\nImage.new('L', (2200, 40)).save('wide.png')\nprint(6 * 7)\n"
    text = f"![](pictures/wide.jpg)\n\n```python\n{code}```\n\n```text\nstale\n```\n\nThe end.\n"
    (tmp_path / "own.md").write_text(text)
    draw.page("own")
    assert (tmp_path / "own.md").read_text() == text.replace("stale", "42")
    assert Image.open(tmp_path / "pictures" / "wide.jpg").size == (draw.WIDEST, 20)


def test_the_sign_that_no_data_can_tell_is_explained_on_one_page():
    pages = [page.name for page in PAGES if "`y = |x|`" in page.read_text("utf-8")]
    assert pages == ["troubleshooting.md"]


def test_commands_too_long_to_run_are_valid():
    texts = [code for page in PAGES for _, code in blocks(page, "console")]
    text = "\n".join([*texts, *(example for _, example in main.VERBS.values())])
    found = draw.commands(
        text.replace("python -m scsi_jax.main --config=", f"scsi train --config={ROOT}/")
    )
    assert found
    for words in found:
        others, overrides = main._split_overrides(words)
        name = getattr(main._parser().parse_args(others), "config", "")
        config = load_config(name) if name else default_config()
        apply_overrides(config, overrides)
        if "study" not in config:
            Recipe().override(recipe_overrides(config))


def test_the_command_and_the_module_give_the_version_of_the_package(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    with pytest.raises(SystemExit, match="0"):
        main.main(["--version"])
    assert capsys.readouterr().out == f"scsi-jax {version}\n"
    assert scsi.__version__ == version


@pytest.mark.brief
def test_the_examples_in_docstrings():
    files = [f for f in (ROOT / "scsi_jax").rglob("*.py") if ">>> " in f.read_text("utf-8")]
    assert files
    for file in files:
        module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        assert not doctest.testmod(module, extraglobs={"__name__": "__main__"}).failed


def test_the_manual_has_each_key_once_and_no_other():
    """The settings of the mixtures are explained in the API reference."""
    section = (
        (DOCS / "configs.md").read_text("utf-8").partition("\n## Keys")[2].partition("\n## ")[0]
    )
    cells = re.findall(r"^\| (`.*?) \| \S", section, re.MULTILINE)
    listed = re.findall(r"`(.*?)`", " ".join(cells))
    for group, method in {"mixture": GaussianMixture, "patches": Patches}.items():
        settings = next(base for base in method.__mro__ if base.__name__ == "Settings")
        listed += [f"{group}.{key}" for key in re.findall(r"(?m)^    (\w+): ", getdoc(settings))]
    assert sorted(listed) == sorted(flatten(default_config()))


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text("utf-8")):
            assert (ROOT / name).is_file() or (ROOT / "scsi_jax" / name).is_file(), (page, name)


def test_the_links_of_the_readme_lead_somewhere():
    """The manual's build checks its own."""
    links = re.findall(r"\]\((?!http)([^#)]+)#?(.*?)\)", PAGES[0].read_text("utf-8"))
    assert links
    for name, anchor in links:
        assert (ROOT / name).exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / name).read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
