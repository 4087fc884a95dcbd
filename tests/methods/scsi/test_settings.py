"""The recipe's settings act and are saved, and a network follows the axes that it is given."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax.methods.scsi.defaults import default_recipe
from scsi_jax.methods.scsi.flows.flow import Flow, measure_signal
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.augmentation import augmentation
from scsi_jax.methods.scsi.training.looks import checks
from scsi_jax.methods.scsi.training.optimizers import learning_rate, make_optimizer
from scsi_jax.observations.schema import trace_schema
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units

pytestmark = pytest.mark.brief

NOISE = scsi.channels.gaussian_noise(1.0)


def flow_of(recipe, shape):
    return Flow(recipe, NOISE, trace_schema(NOISE, shape), Units(np.array(3.0), np.array(2.0)), ())


@pytest.mark.usefixtures("two_cpu_devices")
@pytest.mark.parametrize("shape", [(2,), (64,), (8, 8, 1), (32, 32, 3)], ids=str)
def test_only_a_training_far_shorter_than_the_default_gives_up_speed_for_compiling(shape):
    recipe = default_recipe(Space(shape), 2)
    assert not flow_of(recipe, shape).is_brief
    assert flow_of(recipe.override({"train.steps": 20}), shape).is_brief
    assert not flow_of(recipe.override({"train.steps": 20, "network.width": 4096}), shape).is_brief


def test_a_line_of_many_channels_is_no_image_and_each_channel_has_its_units():
    line, scale = Space((100, 12), "XC"), np.geomspace(1, 1e6, 12)
    recipe = default_recipe(line, 50)
    assert recipe == default_recipe(Space((100,)), 50) != default_recipe(Space((100, 12)), 50)
    x = scale * np.random.default_rng(0).normal(5, 1, (50, 100, 12))
    assert_allclose(measure_signal(x, line, recipe), [5 * scale, scale], rtol=4 / 10_000**0.5)


def test_the_optimisers_decays_are_adams():
    train = Recipe().override({"train.beta1": 0.5, "train.beta2": 0.7, "train.clip": 9}).train

    def steps(optimizer):
        def step(state, gradient):
            return optimizer.update(gradient, state, gradient)[::-1]

        return jax.lax.scan(step, optimizer.init(np.float32(0)), np.float32([1, -3, 2]))[1]

    assert_allclose(steps(make_optimizer(train)), steps(optax.adam(learning_rate(train), 0.5, 0.7)))


def test_checks_fall_where_a_compiled_call_ends():
    given = {"train.first_check": 90, "train.check_growth": 1.0, "train.steps": 1000}
    assert checks(Recipe().override(given).train) == [100, 200, 350, 700]
    assert checks(Recipe().train) == [1000, 1500, 2250, 3400, 5050, 7600]


def test_the_share_of_clean_examples_fades_and_they_come_in_standard_units():
    given = {"train.steps": 100, "schedule.clean_fade": 0.5, "schedule.clean_share": 0.2}
    flow, x = flow_of(Recipe().override(given), (1,)), np.zeros((10_000, 1), np.float32)
    mixed = jax.jit(lambda step: augmentation(flow, np.array([[5.0]]), step)(jax.random.key(0), x))
    shares = [np.mean(np.asarray(mixed(step)) == 1) for step in (0, 25, 90)]
    assert_allclose(shares, [1, 0.5, 0.2], atol=4 * 0.5 / 10_000**0.5)


def test_a_setting_of_the_start_acts_and_is_saved(unchecked_fit, tmp_path):
    """An untrained lifted model keeps the spread that it assumes for the error of its guess."""
    y = np.random.default_rng(0).normal(0, 3, (2000, 1))
    given = {"start.guess_error": 0.25, "network.width": 2, "train.optimizer": "adam"}
    unchecked_fit(y, NOISE, steps=0, signal_shape=1, overrides=given).save(tmp_path)
    model = scsi.load(tmp_path)
    assert model.method.overrides["start.guess_error"] == 0.25
    assert np.std(model.restore(y) - y) == pytest.approx(0.25 * y.std(), rel=4 / 4000**0.5)
