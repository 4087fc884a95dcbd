"""Shortcuts, levels, prototypes and stopping, on drifts and laws that are known exactly."""

import dataclasses
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, stats

import scsi_jax as scsi
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.generative import find_prototypes
from scsi_jax.methods.scsi.histograms import match_levels, piles_up
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.resuming import resumed_settings
from scsi_jax.methods.scsi.training import early_stopping as stopping
from scsi_jax.methods.scsi.training.looks import Looks
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.schema import trace_schema
from scsi_jax.spaces.units import Units
from scsi_jax.store.workdir import Record

pytestmark = pytest.mark.brief

NOISE, SIDE = scsi.channels.gaussian_noise(1.0), 16
COSINES = fft.dct(np.eye(SIDE), norm="ortho")


class Exact(Flow):
    """The drift under unit noise of a Gaussian signal, whose weights are its spectrum."""

    def apply(self, params, x, t, batch, dropout_key=None):
        return (t[:, None] * (x @ COSINES) / (params + t[:, None] ** 2)) @ COSINES.T


def exact(variances, overrides):
    recipe, units = Recipe().override(overrides), Units(np.zeros(()), np.ones(()))
    y = np.random.default_rng(0).normal(size=(2048, SIDE)) * np.sqrt(variances + 1) @ COSINES.T
    flow = Exact(recipe, NOISE, trace_schema(NOISE, (SIDE,)), units, ())
    return Network(flow, variances), read_examples(y, "y")


def test_a_shortcut_keeps_the_law_where_one_midpoint_step_narrows_it():
    variances = np.geomspace(0.3, 0.15, SIDE)
    network, y = exact(variances, {"transport.shortcut": True})
    network = finished(network, SimpleNamespace(data=y, restores=True))
    wanted = (y.all().y @ COSINES) * np.sqrt(variances / (variances + 1))
    plain = dataclasses.replace(network, shortcut=network.shortcut._make((0.5, 1, 0)))
    found, narrow = (net.sample(y.all(), (0, 0)) @ COSINES for net in (network, plain))
    assert_allclose(found.std(axis=0), wanted.std(axis=0), rtol=0.03)
    assert narrow.std() < 0.93 * wanted.std()


def test_there_is_no_shortcut_where_two_calls_cannot_keep_the_law():
    network, y = exact(np.geomspace(1, 0.002, SIDE), {"transport.shortcut": True})
    assert finished(network, SimpleNamespace(data=y, restores=True)).shortcut is None


def test_levels_take_the_grain_off_a_background_and_leave_the_tail_alone():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(2, 400, 8, 8, 1)) * (rng.random((2, 400, 8, 8, 1)) < 0.3)
    is_open = rng.random(x[0].shape) < 0.5
    reference, grainy = np.where(is_open, np.nan, x[0]), x[1] + rng.normal(0, 0.01, x[1].shape)
    assert piles_up(reference, 0.05)
    assert not piles_up(grainy, 0.05)
    levels = match_levels(grainy, is_open, reference)
    found = levels.apply(grainy)
    assert np.mean(found == 0) == pytest.approx(0.7, abs=0.02)
    assert stats.kstest(found[found > 0], "expon").statistic < 0.04
    assert_allclose(levels.apply(np.array([[[[-5.0]]], [[[100.0]]]])).ravel(), [0, 100], atol=1)


def test_levels_allow_for_a_mask_that_favours_the_bright_places():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random((2000, 2, 1)) < [[0.2], [0.8]])
    is_open = rng.random(x.shape) < [[0.1], [0.9]]
    grainy = x + rng.normal(0, 0.01, x.shape)
    found = match_levels(grainy, is_open, np.where(is_open, np.nan, x)).apply(grainy)
    assert np.mean(abs(found - x)[is_open]) < 0.06  # pooled as they were seen, half would be wrong


def test_prototypes_have_the_shares_of_their_clusters_and_none_is_a_single_example():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(-9, 1, (300, 4, 4)), rng.normal(9, 1, (700, 4, 4)), np.full((1, 4, 4), 30)]
    centres, shares = find_prototypes(x, 20, members=8, seed=0)
    assert shares[centres.mean(axis=(1, 2)) < 0].sum() == pytest.approx(300 / 1001)
    assert centres.max() < 20


def test_a_generator_with_prototypes_keeps_shares_and_levels_and_can_be_saved(tmp_path):
    x = np.zeros((400, 8, 8, 1), np.float32)
    x[:100, :4], x[100:, 4:] = 1, 1
    tiny = {"network.width": 4, "network.depth": 1, "transport.steps": 2, "train.optimizer": "adam"}
    tiny |= {"train.learning_rate": 0.03, "network.patch": 1}
    generator = scsi.fit_generator(x, 150, overrides=tiny, progress=False)
    generator.save(tmp_path)
    new = generator.sample(256)
    assert_array_equal(scsi.load(tmp_path).sample(256), new)
    assert np.mean(new[:, :4].mean(axis=(1, 2, 3)) > 0.9) == pytest.approx(0.25, abs=0.08)
    assert np.isin(new, (0, 1)).mean() > 0.98


def test_prototypes_are_refused_where_their_shares_would_be_wrong():
    x = np.random.default_rng(0).random((64, 8, 8, 1))
    with pytest.raises(scsi.InputError, match=r"network\.prototypes=0"):
        scsi.fit_generator(x, latents=x[:, 0, 0], overrides={"network.prototypes": 4})


@pytest.mark.parametrize(("earlier", "stops"), [(0.1, False), (0.49, True)])
def test_training_stops_once_the_law_stands_still_and_so_does_a_resumed_one(
    earlier, stops, tmp_path
):
    network, y = exact(np.full(SIDE, 0.5), {"train.min_gain": 0.005, "train.steps": 5000})
    first, second = Looks(network.flow, None).steps[:2]
    assert (first, second) == (1000, 1500)
    unbroken, resumed = (
        stopping.EarlyStopping(network, y, Looks(network.flow, tmp_path)) for _ in range(2)
    )
    assert not unbroken(first, SimpleNamespace(ema=jnp.full(SIDE, earlier)))
    for watcher in (unbroken, resumed):
        assert not watcher(second - 1, None)
        assert watcher(second, SimpleNamespace(ema=network.params)) == stops


def test_a_fit_that_has_stopped_stays_so_and_reports_its_steps(unchecked_fit, tmp_path):
    y = np.random.default_rng(0).normal(0, 2**0.5, (3000, 2))
    tiny = {"network.width": 8, "network.depth": 1, "transport.steps": 1, "train.batch_size": 64}
    tiny |= {"train.min_gain": 0.5, "train.first_check": 100, "train.optimizer": "adam"}
    for _ in range(2):
        model = unchecked_fit(y, NOISE, steps=400, overrides=tiny, workdir=tmp_path, held_out=0.3)
        assert " 150 steps" in repr(model)


def test_a_run_lacks_the_settings_that_came_after_it():
    earlier = SimpleNamespace(resumed=Record({"network.name": "gated", "train.steps": 5}, ""))
    found = resumed_settings(earlier, {"train.steps": 9})
    assert Recipe().override(found) == Recipe().override(
        {"network.name": "gated", "train.steps": 9}
    )
    assert (found["network.adaptive"], found["start.rounds"]) == (False, 16)


def test_levels_serve_a_sampler_whose_observations_have_another_shape():
    x = np.maximum(np.random.default_rng(0).normal(size=(64, 8, 8, 1)), 0)
    tiny = {"network.width": 2, "network.depth": 1, "transport.steps": 1, "train.optimizer": "adam"}
    sampler = scsi.fit_posterior(x, scsi.channels.downsample(2), 0, overrides=tiny, progress=False)
    draws = sampler.restore(x.reshape(64, 4, 2, 4, 2, 1).mean(axis=(2, 4)))
    assert np.mean(draws == 0) == pytest.approx(0.5, abs=0.05)
