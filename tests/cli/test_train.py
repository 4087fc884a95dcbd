import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, load_config, read_bounds, shipped_configs
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.errors import InputError
from scsi_jax.methods import GaussianMixture, Patches
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training import job
from scsi_jax.runs import training
from scsi_jax.runs.resuming import resumed, typed_keys
from scsi_jax.store import workdir

pytestmark = pytest.mark.brief

MOONS = [
    "train",
    "--config=two_moons:small",
    "--config.train.steps=20",
    "--config.train.batch_size=32",
    "--config.network.width=8",
    "--config.train.optimizer=adam",
    "--config.network.depth=1",
    "--config.transport.solver=euler",
    "--config.data.count=200",
    "--config.evaluate.count=50",
]


def saved_model(folder):
    with np.load(folder / "model.npz") as archive:
        return dict(archive)


def contents(folder):
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}


def test_a_run_leaves_its_config_metrics_logs_and_pictures(masked_run):
    folder = masked_run.workdir
    config = json.loads((folder / "config.json").read_text())
    assert config["format_version"] == workdir.FORMAT_VERSION
    assert config["config"]["network.name"] == "gated"
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["scores"]["mean"]["psnr"] > metrics["scores"]["observed"]["psnr"] + 15
    assert 0 < metrics["check"]["p_value"] <= 1
    assert b"train/loss" in next((folder / "logs").iterdir()).read_bytes()
    pictures = ["restored", "check"] + ["differences"] * (not metrics["check"]["consistent"])
    assert {p.stem for p in (folder / "pictures").iterdir()} == set(pictures)
    warnings = [line for line in masked_run.result.err.splitlines() if "Warning" in line]
    rejection = "Warning: The model did not pass its check. See above."
    assert warnings == [rejection] * (not metrics["check"]["consistent"])


@pytest.mark.usefixtures("no_report")
def test_a_finished_run_that_was_moved_trains_no_further(scsi, masked_run, moved_run):
    """Its data is corrupted again, and gives the same units as before."""
    result = scsi(*masked_run.command, f"--workdir={moved_run}")
    assert result.status == 0
    assert "Training:" not in result.err
    models = (saved_model(folder) | {"header": None} for folder in (moved_run, masked_run.workdir))
    np.testing.assert_equal(*models)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--config.channel.rate=0.25", "channel.rate is 0.5, not 0.25"),
        ("--config.seed=1", "holds another run"),
        ("--config=two_moons", "holds another run"),
        ("--config.train.steps=5", "already trained for 60 steps"),
    ],
)
def test_another_run_is_not_overwritten(refused, masked_run, moved_run, change, message):
    before = contents(moved_run)
    assert message in refused(*masked_run.command, change, f"--workdir={moved_run}")
    assert contents(moved_run) == before


def test_a_dropped_override_is_another_run(refused, masked_run, moved_run):
    command = [word for word in masked_run.command if "network.width" not in word]
    message = refused(*command, f"--workdir={moved_run}")
    assert "network.width is 8, not left to the default" in message


def test_a_model_without_its_checkpoints_is_not_trained_over(refused, masked_run, moved_run):
    shutil.rmtree(moved_run / "checkpoints")
    assert "no checkpoints" in refused(*masked_run.command, f"--workdir={moved_run}")


def test_a_run_on_other_data_is_not_continued(refused, masked_run, moved_run, tmp_path):
    for split in ("train.npy", "test.npy"):
        np.save(tmp_path / split, 255 - np.load(masked_run.data / split))
    other = f"--config.data.path={tmp_path}"
    assert "other data" in refused(*masked_run.command, other, f"--workdir={moved_run}")


@pytest.mark.parametrize("name", ["config.json", "metrics.json"])
def test_a_strangers_files_are_not_overwritten(refused, tmp_path, name):
    (tmp_path / name).write_text("{}")
    assert "another --workdir" in refused(*MOONS, f"--workdir={tmp_path}")
    assert (tmp_path / name).read_text() == "{}"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--config.train.stpes=5", "Did you mean train.steps?"),
        ("--config.train.steps=many", "Give a whole number"),
        ("--config.train.steps", "has no value"),
        ("--config.train.batch_size=0", "train.batch_size is 0"),
        ("--config.channel.noise=-1", "channel.noise is -1.0"),
        ("--config.channel.noise=nan", "channel.noise is nan"),
        ("--config.channel.std=1", "does not use it"),
        ("--config.channel.name=jpeg", "needs channel.min_quality"),
        ("--config.transport.solver=rk4", "midpoint, euler, heun"),
        ("--config.data.axes=CX", "store all files as XC"),
        ("--config.mixture.folds=1", "In the config's mixture: folds is 1"),
        ("--config.mixture.folds=3", "trains no network"),
        ("--config.patches.image_scales=((8,2),", "Write rows of numbers"),
        ("--config.data.path=nowhere", "nowhere does not exist"),
        ("--config.data.observations=empty.npy", "empty.npy is empty"),
        ("--config.data.observations=infinite.npy", "example 3, index [1]: an infinite value"),
        ("--config.data.observations=missing.npy", "channel.missing"),
        ("--config.data.path=infinite.npy", "NaN or infinite"),
        ("--config.data.observations=volumes.npy", "(N, H, W, C)"),
        ("--config=two_moons:huge", "There is no size :huge"),
        ("--config=three_moons", "There is no config three_moons"),
        ("--wrokdir=x", "unrecognized arguments"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    refused, tmp_path, monkeypatch, change, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.npy").touch()
    np.save("volumes.npy", np.random.default_rng(0).random((20, 2, 2, 2, 2)))
    for name, value in (("infinite", np.inf), ("missing", np.nan)):
        np.save(f"{name}.npy", np.where(np.arange(40) == 7, value, 1.0).reshape(20, 2))
    assert message in refused(*MOONS, change, "--workdir=run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("size", ["", ":small", ":colab", ":paper"])
@pytest.mark.parametrize(
    "name", sorted(shipped_configs().keys() - {"gaussian", "custom", "camera", "edm", "mri"})
)
def test_every_experiment_has_every_size(name, size):
    config = load_config(name + size)
    build_channel(config)
    recipe = Recipe().override(recipe_overrides(config))
    if size == ":paper":
        assert (recipe.transport.solver, recipe.transport.steps) == ("euler", 64)
        plan = recipe.schedule
        assert (plan.turnover, plan.corruptions, plan.mixing, plan.jitter) == (0, 2, 0.9, 0)
        assert plan.shrink == 0
    if name != "two_moons":
        assert (recipe.network.name == "unet") == (size in ("", ":paper"))


def test_a_full_size_on_a_cpu_says_how_long_it_takes(scsi, masked_run, tmp_path, monkeypatch):
    def stop(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(job.Job, "initial_state", stop)
    smaller = "--config.network.depth=1", "--config.network.multipliers=1"
    data = f"--config.data.path={masked_run.data}"
    result = scsi("--config=cifar_mask", data, *smaller, "--workdir", tmp_path)
    assert "Expect it to take about" in result.err
    assert "--config=cifar_mask:small" in result.err


def test_the_gaussian_study_draws_both_figures(scsi, refused, tmp_path):
    sizes = ["--config.study.dimension=4", "--config.study.pairs=5"]
    assert scsi("--config=gaussian:small", *sizes, f"--workdir={tmp_path}").status == 0
    names = sorted(p.name for p in (tmp_path / "pictures").iterdir())
    assert_array_equal(names, ["contraction.png", "convergence.png"])
    assert "another run" in refused("--config=gaussian:small", f"--workdir={tmp_path}")


def test_help_needs_no_jax():
    code = "import sys, scsi_jax.main; assert 'jax' not in sys.modules; scsi_jax.main.main(['-h'])"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "restore" in result.stdout


@pytest.mark.usefixtures("no_report")
def test_scores_keep_to_their_budget_and_a_changed_default_does_not_stop_a_resume(
    scsi, tmp_path, monkeypatch
):
    monkeypatch.setattr("scsi_jax.methods.scsi.law.restorable", lambda flow, params, wanted: 20)
    assert "Scores on 20 of 50 examples" in scsi(*MOONS, f"--workdir={tmp_path}").out
    before = saved_model(tmp_path)

    def changed(name):
        config = load_config(name)
        config.channel.noise, config.train.clip = 0.7, 5.0
        return config

    monkeypatch.setattr(training, "load_config", changed)
    result = scsi(*MOONS, f"--workdir={tmp_path}")
    assert "keeps its own channel.noise=0.5" in result.err
    np.testing.assert_equal(saved_model(tmp_path), before)


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("cifar_motion", "channel.deconvolve", False), ("two_moons:paper", "transport.gamma", 1.0)],
)
def test_a_run_of_format_1_needs_no_override(tmp_path, name, key, value):
    now = flatten(load_config(name))
    then = {k: v for k, v in (now | {"transport.gamma": 1.0}).items() if k != "channel.deconvolve"}
    content = {"format_version": 1, "config": then, "fingerprint": "", "automatic": []}
    (tmp_path / "config.json").write_text(json.dumps(content))
    assert (
        resumed(tmp_path, workdir.read_record(tmp_path), name, now, set())[key] == value != now[key]
    )


def test_a_key_of_a_shortcut_asks_for_it_with_that_setting(tmp_path):
    def method(**keys):
        keys = {key.replace("__", "."): text for key, text in keys.items()}
        return training.Training("two_moons:small", keys, tmp_path).arguments()["method"]

    assert method() == "auto"
    assert method(mixture__components="1,3") == GaussianMixture(components=(1, 3))
    scales = ((8, 2, 64, 8),)
    assert method(patches__image_scales=str(scales)) == Patches(image_scales=scales)
    with pytest.raises(InputError, match='but the method is "scsi"'):
        method(method="scsi", mixture__folds="3")
    with pytest.raises(InputError, match='but the method is "mixture"'):
        method(mixture__folds="3", patches__rounds="2")


def test_every_value_in_a_config_of_your_own_counts_as_typed(tmp_path):
    (file := tmp_path / "mine.py").write_text("")
    values = flatten(default_config()) | {"channel.noise": 0.5}
    assert typed_keys(str(file), values, ["seed"]) == {"seed", "channel.noise"}
    assert typed_keys("configs/two_moons.py:small", values, ["seed"]) == {"seed"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,500", (0, 500)),
        ("(0, inf)", (0, np.inf)),
        ("0:5,-1:", ((0, -1), (5, np.inf))),
        ("([0,-inf],[5,1])", ([0, -np.inf], [5, 1])),
        ("flux=:5", {"flux": (-np.inf, 5)}),
    ],
)
def test_the_ways_to_type_bounds(text, expected):
    apply_overrides(config := default_config(), {"bounds": text})
    assert read_bounds(config.bounds) == expected
