"""Posterior samplers, against the closed form for a Gaussian prior and a linear channel."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax.core.batch import Batch
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.start.moment_matching import signal_units

MEAN, COVARIANCE = np.array([3.0, -2.0]), np.array([[1.0, 0.6], [0.6, 0.8]])
MATRIX, NOISE = np.array([[1.0, 0.3], [-0.4, 0.9], [0.5, 0.5]]), 0.7
SMALL = {"network.width": 32, "train.batch_size": 256, "train.optimizer": "adam"}
SHORT = SMALL | {"train.learning_rate": 0.012, "schedule.renewal": 0.25, "schedule.turnover": 8}
TINY = {"network.width": 4, "network.multipliers": (1,), "network.depth": 1}


def project(rng, x):
    return x @ MATRIX.T + NOISE * rng.normal(size=(*x.shape[:-1], 3))


CHANNEL = scsi.channels.from_numpy(project, batched=True)


def draw(count, seed):
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(MEAN, COVARIANCE, count)
    return x, project(rng, x)


@pytest.fixture(scope="module")
def lifted(unchecked_fit):
    y = draw(5000, 0)[1]
    return unchecked_fit(y, CHANNEL, steps=490, signal_shape=(2,), overrides=SHORT)


def test_lifted_training_finds_the_exact_posterior(lifted):
    y = draw(200, 1)[1]
    draws = lifted.sample(y, 200)
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + MATRIX.T @ MATRIX / NOISE**2)
    mean = (y @ MATRIX / NOISE**2 + np.linalg.solve(COVARIANCE, MEAN)) @ covariance
    assert draws.shape == (200, 200, 2)
    assert_allclose(np.cov((draws - mean).reshape(-1, 2).T), covariance, atol=0.03)
    assert np.std(lifted.posterior_mean(y) - mean) < 0.08


def test_a_lifted_model_checks_and_calibrates_without_clean_data(lifted):
    y = draw(1000, 2)[1]
    assert lifted.check(y).consistent
    found = lifted.calibrate(lifted.restore(y))
    assert_allclose(found.coverage, found.levels, atol=0.05)
    assert lifted.calibrate(3 * lifted.restore(y)).coverage[-2] < 0.6  # another prior


def test_a_saved_posterior_samples_without_its_simulator(lifted, tmp_path):
    lifted.save(tmp_path)
    loaded, y = scsi.load(tmp_path), draw(1000, 3)[1]
    assert_array_equal(loaded.sample(y, 1, seed=4)[0], lifted.restore(y, seed=4))
    assert not np.allclose(loaded.restore(y, seed=5), lifted.restore(y, seed=4), atol=0.1)
    with pytest.raises(scsi.InputError, match="channel=your_channel"):
        loaded.calibrate(np.eye(2))


def test_fit_posterior_keeps_what_a_mask_shows_and_infers_the_rest():
    channel, x = scsi.channels.random_mask(0.5), draw(4000, 0)[0]
    model = scsi.fit_posterior(x, channel, steps=480, overrides=SMALL, progress=False)
    draws = model.sample([[4.0, np.nan]], 4000)[:, 0]
    assert_allclose(draws[:, 0], 4, atol=1e-5)
    assert_allclose([draws[:, 1].mean(), draws[:, 1].std()], [-1.4, 0.44**0.5], atol=0.08)


@pytest.mark.parametrize(("shift", "scale"), [(0.0, 1.0), (5e3, 20.0), (2e-6, 1e-7)])
def test_the_units_of_unseen_signals_come_from_the_simulator(shift, scale):
    def simulate(rng, x):
        return 30 * (x @ MATRIX.T + 0.1 * scale * rng.normal(size=(len(x), 3)))

    rng = np.random.default_rng(0)
    y = simulate(rng, shift + scale * ([0, 2] + [1, 0.5] * rng.normal(size=(1000, 2))))
    channel = scsi.channels.from_numpy(simulate, batched=True)
    units = signal_units(channel, (2,), Batch(y), per_value=True, pull=0.02)
    assert_allclose((units.shift - shift) / scale, [0, 2], atol=0.3)
    assert_allclose(units.scale / scale, [1, 0.5], rtol=0.3)


@pytest.mark.brief
@pytest.mark.parametrize("reduce", [lambda x: x[:, ::2, ::2], lambda x: x.sum(axis=1)])
def test_a_black_box_may_turn_images_into_any_shape(reduce):
    channel = scsi.channels.from_numpy(lambda rng, x: reduce(x), batched=True)
    y = reduce(np.random.default_rng(0).random((40, 8, 12)))
    flow = plan(read_problem(y, channel, signal_shape=(8, 12), overrides=TINY)).flow
    shapes = jax.eval_shape(flow.init, jax.random.key(0))
    untrained = Network(flow, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))
    assert_allclose(untrained.mean(Batch(y[:2]), (0, 0)), np.full((2, 8, 12), 0.5), atol=0.06)


def test_bad_input_is_refused(lifted):
    y = draw(20, 0)[1]
    for call, message in [
        (lambda: lifted.sample(y[:, :2], 5), r"needs \(N, 3\)"),
        (lambda: lifted.sample(y, 0), "n is 0"),
        (lambda: lifted.calibrate(y), r"signals have \(2,\)"),
        (lambda: scsi.fit(y, CHANNEL, signal_shape=(0,)), "whole numbers above zero"),
        (lambda: scsi.fit(y[:, :2], CHANNEL, signal_shape=2), "Correct signal_shape"),
        (lambda: scsi.fit(y[:, :2], CHANNEL), "signal_shape="),
        (lambda: scsi.fit(y, scsi.channels.tomography(4)), "signal_shape="),
        (lambda: scsi.fit_posterior(y, "noise"), "Expected a channel"),
    ]:
        with pytest.raises(scsi.InputError, match=message):
            call()
