"""Copies of each kind of model give the same numbers, and take the user's simulator along."""

import copy
import pickle
import runpy
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi

pytestmark = pytest.mark.brief

RUNS = Path(__file__).parent / "fixtures" / "format-3-runs"
INSTRUMENT = runpy.run_path(str(RUNS / "instrument.py"))

# Another machine's rounding may swap two patches, or turn a step of a Markov chain.
RMS_ERROR = {"frames": 2e-3, "mixture-posterior": 0.05}


def observed(name):
    return np.load(RUNS / name / "outputs.npz")["y"]


def pickled(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize("name", ["mixture", "mixture-posterior", "frames", "restorer", "lifted"])
def test_a_copy_of_each_kind_gives_the_same_numbers(name, tmp_path):
    model, y = scsi.load(RUNS / name / "saved"), observed(name)[:4]
    joblib.dump(copy.deepcopy(pickled(model)), tmp_path / "model")
    twin = joblib.load(tmp_path / "model")
    assert (type(twin), repr(twin)) == (type(model), repr(model))
    error = twin.posterior_mean(y) - np.load(RUNS / name / "outputs.npz")["mean"]
    assert np.sqrt(np.mean(error**2)) < RMS_ERROR.get(name, 1e-4)


def test_a_generator_and_the_samplers_of_a_work_directory_are_pickled():
    expected = np.load(RUNS / "commands" / "outputs.npz")
    generator = pickled(copy.deepcopy(scsi.load(RUNS / "commands" / "generator")))
    np.testing.assert_allclose(generator.sample(4), expected["generator"], atol=1e-4)
    model = pickled(scsi.load(RUNS / "commands" / "run"))
    np.testing.assert_allclose(model.generate(4), expected["own_generated"], atol=1e-4)


def test_a_simulator_travels_without_its_executor():
    add_noise, y = INSTRUMENT["add_noise"], observed("mixture")
    with ThreadPoolExecutor(1) as executor:
        channel = scsi.channels.from_numpy(
            lambda *a: add_noise(*a), batched=True, executor=executor
        )
        model = scsi.load(RUNS / "mixture" / "saved", channel)
        twin, verdict = pickled(model), model.check(y)
    assert twin.check(y) == verdict


def test_a_simulator_that_cannot_be_pickled_stays_behind_with_a_warning():
    lock, y = threading.Lock(), observed("mixture")

    def locked(rng, x):
        with lock:
            return INSTRUMENT["add_noise"](rng, x)

    model = scsi.load(RUNS / "mixture" / "saved", scsi.channels.from_numpy(locked, batched=True))
    with pytest.warns(UserWarning, match="simulator cannot be pickled"):
        twin = pickled(model)
    assert_array_equal(twin.posterior_mean(y), model.posterior_mean(y))
    with pytest.raises(scsi.InputError, match="needs the model's simulator"):
        twin.check(y)
    assert copy.deepcopy(model).check(y) == model.check(y)
