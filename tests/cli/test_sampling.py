"""``scsi generate`` and ``scsi posterior``."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax
from scsi_jax.runs import draws as posterior
from scsi_jax.store.identity import sealed

pytestmark = pytest.mark.brief

TINY = [
    f"--config.{setting}"
    for setting in (
        "train.steps=50",
        "network.width=8",
        "network.depth=1",
        "train.optimizer=adam",
        "transport.solver=euler",
        "transport.match_levels=false",
    )
]


@pytest.fixture(scope="module")
def table(scsi, tmp_path_factory):
    """A short run on a table with IDs, named columns and gaps."""
    folder, rng = tmp_path_factory.mktemp("table"), np.random.default_rng(0)
    y = np.where(rng.random((400, 2)) < 0.2, np.nan, rng.normal([10, -5], 1, (400, 2)))
    lines = ["name,flux,colour", *(f"s{i},{a},{b}" for i, (a, b) in enumerate(y))]
    (folder / "y.csv").write_text("\n".join(lines))
    (folder / "few.csv").write_text("\n".join(lines[:4]))
    np.save(folder / "clean.npy", rng.normal([10, -5], 1, (5, 2)))
    command = [
        "--config=custom",
        f"--config.data.observations={folder / 'y.csv'}",
        f"--config.data.clean={folder / 'clean.npy'}",
        "--config.channel.noise=0.3",
        "--config.channel.missing=0.2",
        *TINY,
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scsi_jax.report._pictures", lambda *_: None)
        result = scsi(*command, f"--workdir={folder / 'run'}")
    assert "saw 5 clean examples" in result.out, result.err
    return SimpleNamespace(folder=folder, run=folder / "run", command=command)


def test_generate_trains_once_and_then_only_samples(scsi, refused, table, tmp_path):
    command = "generate", f"--workdir={table.run}", "--count=5000"
    first = scsi(*command, f"--output={tmp_path / 'a.csv'}", *TINY)
    assert "nearest training example" in first.out, first.err
    assert (tmp_path / "a.csv").read_text().startswith("flux,colour\n")
    x = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    assert_allclose([x.mean(axis=0), x.std(axis=0)], [[10, -5], [1, 1]], atol=0.3)
    assert json.loads((table.run / "generator/metrics.json").read_text())["report"]["ratio"] > 0.5

    moved = shutil.copytree(table.run, tmp_path / "moved run")
    again = scsi("generate", f"--workdir={moved}", "--count=5000", f"--output={tmp_path / 'b.npy'}")
    assert "Training" not in again.err
    assert_allclose(np.load(tmp_path / "b.npy"), x, rtol=1e-6)
    assert "clean_examples=5" in repr(scsi_jax.load(moved / "generator"))

    output = f"--output={tmp_path / 'b.npy'}"
    assert "network.width is 8, not 16" in refused(*command, output, "--config.network.width=16")
    assert "seed is 0, not 1" in refused(*command, output, "--config.seed=1")
    stage = moved / "generator/stage.json"
    stage.write_text(json.dumps(sealed({**json.loads(stage.read_text()), "model": "another"})))
    assert "earlier state" in refused("generate", f"--workdir={moved}", "--count=1", output)
    assert_allclose(np.load(tmp_path / "b.npy"), x, rtol=1e-6)


def test_the_other_route_restores_new_observations(scsi, table, tmp_path):
    words = f"--workdir={table.run}", "--count=1000", f"--output={tmp_path / 'x.npy'}", *TINY
    result = scsi("generate", "--route=observations", "--config=edm:small", *words)
    assert result.status == 0, result.err
    assert_allclose(np.median(np.load(tmp_path / "x.npy"), axis=0), [10, -5], atol=1)
    assert (table.run / "generator-edm-small-observations/pictures/generated.png").is_file()


def test_posterior_writes_draws_with_their_summaries(scsi, table, tmp_path):
    words = f"--workdir={table.run}", f"--input={table.folder / 'few.csv'}", "--count=50"
    result = scsi("posterior", *words, f"--output={tmp_path / 'd.csv'}", "--quantiles=0.025", *TINY)
    assert "90% intervals" in result.out, result.err
    draws = np.loadtxt(tmp_path / "d.csv", delimiter=",", skiprows=1).reshape(50, 3, 2)
    expected = {
        "mean": draws.mean(axis=0),
        "std": draws.std(axis=0, ddof=1),
        "q2.5": np.quantile(draws, 0.025, axis=0),
    }
    for label, values in expected.items():
        rows = np.loadtxt(tmp_path / f"d-{label}.csv", str, delimiter=",")
        assert list(rows[:, 0]) == ["name", "s0", "s1", "s2"]
        assert_allclose(rows[1:, 1:].astype(float), values, atol=1e-4)
    assert (tmp_path / "d-picture.png").is_file()
    assert (table.run / "posterior/pictures/calibration.png").is_file()

    saved = f"--workdir={table.run / 'posterior'}", *words[1:]
    assert scsi("posterior", *saved, f"--output={tmp_path / 'd.npy'}").status == 0
    assert_allclose(np.load(tmp_path / "d.npy"), draws, atol=1e-5)


@pytest.mark.parametrize("budget", [1, 30, 200])
def test_summaries_are_the_same_in_any_blocks(monkeypatch, budget):
    monkeypatch.setattr(posterior, "_VALUES_PER_SUMMARY", budget)
    draws = np.random.default_rng(0).normal(size=(7, 5, 3, 4))
    assert_array_equal(np.concatenate(list(posterior._summary(draws, np.max))), draws.max(axis=0))


def test_bad_requests_are_refused_before_any_training(refused, table, tmp_path):
    run = shutil.copytree(table.run, tmp_path / "run", ignore=shutil.ignore_patterns("gen*", "po*"))
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1-table", tmp_path / "saved")
    np.save(tmp_path / "wide.npy", np.ones((4, 3)))
    few, out = f"--input={table.folder / 'few.csv'}", f"--output={tmp_path / 'out.npy'}"
    whole = f"--input={table.folder / 'clean.npy'}"
    generate, draw = ((verb, f"--workdir={run}", "--count=3") for verb in ("generate", "posterior"))
    for words, message in [
        ((*generate, out, "--count=0"), "--count is 0"),
        ((*generate, out, "--config.channel.noise=1"), "fixed by training"),
        ((*generate, out, "--config.train.step=1"), "Did you mean train.steps"),
        ((*generate, out, "--config=two_moons"), "is an experiment"),
        ((*generate, out, "--config.data.observations=gone.csv"), "If it has moved"),
        ((*generate, f"--output={table.folder / 'y.csv'}"), "would overwrite"),
        ((*generate, out, f"--workdir={tmp_path / 'saved'}"), "scsi.fit_generator"),
        ((*draw, out, f"--input={tmp_path / 'wide.npy'}"), "needs (N, 2)"),
        ((*draw, out, few, "--quantiles=5"), "An entry of --quantiles"),
        ((*draw, out, whole, f"--workdir={tmp_path / 'saved'}"), "scsi.fit_posterior"),
        (("train", "--config=edm"), "scsi generate --config=edm"),
    ]:
        assert message in refused(*words)
    (run / "model.npz").unlink()
    assert "scsi train" in refused(*generate, out)
    assert not [*run.glob("gen*"), *run.glob("post*"), *tmp_path.glob("out*")]


@pytest.mark.usefixtures("no_report")
def test_a_warm_start_is_recorded_and_not_needed_to_resume(scsi, refused, table, tmp_path):
    start = shutil.copytree(table.run, tmp_path / "start")
    command = *table.command, f"--workdir={tmp_path / 'run'}", f"--config.warm_start={start}"
    assert "network.width=8, not 9" in refused(*command, "--config.network.width=9")
    assert not (tmp_path / "run").exists()
    assert scsi(*command, "--config.train.steps=0").status == 0
    y = np.array([[9.0, -4.0]])
    means = [scsi_jax.load(folder).posterior_mean(y) for folder in (start, tmp_path / "run")]
    assert_array_equal(*means)
    assert str(start) in (tmp_path / "run/config.json").read_text()
    shutil.rmtree(start)
    assert scsi(*command, "--config.train.steps=0").status == 0


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_lifted_run_is_its_own_posterior(scsi, smooth_images, tmp_path):
    run, y, offsets = tmp_path / "run", tmp_path / "y.npy", tmp_path / "offsets.npy"
    settings = "train.steps=2", "train.batch_size=2", "network.multipliers=1", "transport.steps=1"
    result = scsi(
        "--config=mnist_tomography:small",
        f"--config.data.path={smooth_images}",
        f"--workdir={run}",
        *TINY,
        *(f"--config.{setting}" for setting in settings),
    )
    assert "90% intervals" in result.out, result.err
    assert scsi("evaluate", f"--workdir={run}", "--config.evaluate.baselines=fbp").status == 0
    scores = json.loads((run / "evaluation/metrics.json").read_text())["scores"]
    assert min(scores["mean"]["psnr"], scores["fbp"]["psnr"]) > 18

    np.save(y, np.ones((3, 8, 15, 3)))
    np.save(offsets, np.full(3, 0.1))
    files = f"--input={y}", f"--latents={offsets}", f"--output={tmp_path / 'd.npy'}"
    result = scsi("posterior", f"--workdir={run}", *files, "--count=4")
    assert "Training" not in result.err
    assert np.load(tmp_path / "d.npy").shape == (4, 3, 9, 10, 3)
    assert np.load(tmp_path / "d-std.npy").min() > 0
