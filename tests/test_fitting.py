"""What `fit` does around any training: facts, tables, the verdict and the work directory."""

import json
import signal

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import scsi_jax as scsi
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.training.job import Job

TINY = {"network.width": 8, "network.depth": 1, "train.batch_size": 32, "train.optimizer": "adam"}
TINY |= {"transport.steps": 1, "schedule.turnover": 8}
NOISE = scsi.channels.gaussian_noise(0.5)
Y = np.random.default_rng(0).normal([3, -20], [1, 2], (400, 2))
FRAME = pd.DataFrame({"name": [f"s{i}" for i in range(400)], "flux": Y[:, 0], "colour": Y[:, 1]})

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]


def fit(y=Y, channel=NOISE, steps=100, **others):
    return scsi.fit(y, channel, steps=steps, overrides=TINY, progress=False, **others)


def weights(folder):
    with np.load(folder / "model.npz") as archive:
        return {name: archive[name] for name in archive if name != "header"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    table = QTable({"flux": Y[:, 0] * units.Jy, "colour": Y[:, 1] * units.mag})
    return folder, fit(table, held_out=0.25, workdir=folder)


def test_a_work_directory_holds_the_model_its_verdict_and_pictures(run):
    folder, model = run
    loaded = scsi.load(folder)
    assert model.verdict.consistent
    assert (loaded.verdict, loaded.simulations) == (model.verdict, 100 * 32)
    assert (
        json.loads((folder / "metrics.json").read_text())["check"]["score"] == model.verdict.score
    )
    assert {"restored.png", "check.png"} <= {file.name for file in (folder / "pictures").iterdir()}
    for line in ("columns: flux, colour", "network: mlp", "simulations: 3,200", "verdict: Consis"):
        assert line in repr(loaded)


def test_columns_are_matched_by_name_and_units_are_converted(run):
    model, expected = run[1], run[1].restore(Y)
    swapped = QTable({"colour": Y[:, 1] * units.mag, "flux": 1e3 * Y[:, 0] * units.mJy})
    assert_allclose(model.restore(swapped), expected[:, ::-1] * [1, 1e3], rtol=1e-5)
    assert model.restore(swapped, as_table=True)["flux"].unit == units.mJy
    frame = model.restore(FRAME, as_table=True)
    assert list(frame["name"]) == list(FRAME["name"])
    assert_allclose(frame[["flux", "colour"]], expected, rtol=1e-6)
    with pytest.raises(scsi.InputError, match="no multiple of the Jy"):
        model.restore(QTable({"flux": Y[:, 0] * units.m, "colour": Y[:, 1] * units.mag}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"y": Y + 1}, "other data"),
        ({"weights": np.arange(400)}, "other data"),
        ({"channel": scsi.channels.gaussian_noise(0.4)}, "its channel is"),
        ({"bounds": (-50, 50)}, "its bounds is left to the default"),
        ({"steps": 50}, "already trained for 100 steps"),
        ({"overrides": {**TINY, "network.width": 4}}, "network.width is 8, not 4"),
        ({"overrides": {}}, "not left to the default"),
    ],
)
def test_another_call_is_refused_and_changes_nothing(run, change, message):
    before = weights(run[0])
    same = {"y": Y, "channel": NOISE, "held_out": 0.25, "overrides": TINY, "workdir": run[0]}
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(**same | change)
    assert_equal(weights(run[0]), before)


@pytest.mark.usefixtures("no_pictures")
def test_an_interrupted_fit_resumes_to_the_same_weights(run, tmp_path, monkeypatch):
    advance, steps = Job.advance, []

    def interrupted(job, state, step, count):
        steps.append(step)
        if len(steps) == 1:
            signal.raise_signal(signal.SIGINT)
        return advance(job, state, step, count)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Job, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(held_out=0.25, workdir=tmp_path)
    fit(held_out=0.25, workdir=tmp_path)
    assert steps == [0, 50]
    assert_equal(weights(tmp_path), weights(run[0]))


@pytest.mark.usefixtures("no_pictures")
def test_a_mended_simulator_ends_with_the_weights_of_an_unbroken_run(tmp_path):
    left = [np.inf]

    def simulate(rng, x):
        left[0] -= 1
        if left[0] < 0:
            raise RuntimeError("the lamp is off")
        return rng.normal(x, 0.5)

    fit(channel=simulate, steps=200, workdir=tmp_path / "unbroken")
    left[0] = 5000
    with pytest.raises(scsi.InputError, match="the lamp is off"):
        fit(channel=simulate, steps=200, workdir=tmp_path / "mended")
    assert [path.name for path in (tmp_path / "mended/checkpoints").iterdir()] == ["100"]
    left[0] = np.inf
    fit(channel=simulate, steps=200, workdir=tmp_path / "mended")
    assert_equal(weights(tmp_path / "mended"), weights(tmp_path / "unbroken"))


def test_a_wrong_simulator_is_warned_of_and_the_model_is_kept():
    with pytest.warns(scsi.VerdictWarning, match="matches the instrument.*was trained on"):
        model = fit(channel=scsi.channels.gaussian_noise(5.0))
    assert not model.verdict.consistent
    assert model.restore(Y).shape == Y.shape


def test_new_rows_have_the_names_and_the_units(run, tiny_budget):
    new = run[1].generate(7, as_table=True)
    assert (new.columns, new.units) == (("flux", "colour"), ("Jy", "mag"))


def test_facts_come_from_named_columns_and_whole_numbers_stay_whole():
    given = []

    def simulate(rng, x, known):
        given.append(known)
        return rng.binomial(known, x.clip(0, 1))

    frame = pd.DataFrame(
        {"hits": [1, 2, 3], "trials": [5, 6, 7], "age": [0.5, 1, 2], "w": [1, 2, 0]}
    )
    facts = {"known": "trials", "covariates": ["age"], "weights": "w"}
    problem = read_problem(frame, simulate, bounds={"hits": (0, 1)}, held_out=frame[:2], **facts)
    batch = problem.observations.all()
    assert_equal(
        [batch.y, batch.known, batch.covariates, batch.weight],
        [[[1], [2], [3]], [5, 6, 7], [[0.5], [1], [2]], [1, 2, 0]],
    )
    assert {np.asarray(known).dtype.kind for known in given} == {"i"}
    assert_array_equal(problem.held_out.all().known, [5, 6])


def test_a_network_returns_exact_values_as_they_are():
    std = np.random.default_rng(1).choice([0, 0.5], Y.shape)
    model = fit(channel=scsi.channels.error_bars(), known=std)
    for found in (model.restore(Y, known=std), model.posterior_mean(Y, known=std)):
        assert_array_equal(found == Y, std == 0)


def test_a_dict_of_latents_is_matched_by_name():
    def simulate(rng, x):
        return x, {"gain": rng.uniform(), "angle": rng.uniform()}

    latents = {"gain": np.ones(400), "angle": np.zeros(400)}
    found = read_problem(Y, simulate, latents=latents).observations.all().latents
    assert_equal(dict(found), latents)
    with pytest.raises(scsi.InputError, match="the channel's are angle, gain"):
        read_problem(Y, simulate, latents={"gain": Y[:, 0], "tilt": Y[:, 0]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": {"mass": (0, 1)}}, "not a column of x"),
        ({"known": Y}, "takes no known="),
        ({"channel": lambda rng, x, known: x}, "Give them as known="),
        ({"covariates": Y[:5]}, "has 5 rows, where 400 are needed"),
        ({"covariates": np.full(400, np.nan)}, "is nan in row 0"),
        ({"weights": -np.ones(400)}, "weight of row 0 is -1"),
        ({"weights": "w"}, "no column named w"),
        ({"held_out": 1.5}, "held_out is 1.5"),
        ({"held_out": Y[:, :1]}, "In held_out"),
        ({"replicas": 20}, "no replicas"),
        (
            {"channel": scsi.channels.error_bars(), "known": {"std": Y**2, "limit": -1 * (Y < 0)}},
            "cannot use the limits",
        ),
        ({"max_simulations": 100}, "max_simulations=5,000 at the least"),
        ({"max_simulations": 5000, "steps": 10**6}, "lower train.steps"),
        ({"channel": lambda rng, x: x if x[0] > 3 else None}, "undetected"),
        ({"workdir": __file__}, "is a file"),
    ],
)
def test_bad_input_is_refused_before_training(arguments, message, monkeypatch):
    monkeypatch.delattr(Job, "advance")
    with pytest.raises(scsi.InputError, match=message):
        fit(**arguments)
