"""A network through the front door, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.defaults import default_recipe
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.spaces.axes import guess_axes
from scsi_jax.spaces.space import Space

COV, NOISE = np.array([[2.0, 0.8], [0.8, 1.0]]), 0.8
CHANNEL = scsi.channels.gaussian_noise(NOISE)
TINY = {"network.width": 8, "network.depth": 1, "train.batch_size": 32, "train.optimizer": "adam"}


def draw(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([5.0, -3.0], COV, n)
    return x, x + NOISE * rng.normal(size=x.shape)


@pytest.fixture(scope="module")
def model():
    return scsi.fit(draw(20_000, 0)[1], CHANNEL, steps=2000, progress=False)


def test_it_recovers_a_gaussian_and_its_bayes_estimate(model):
    x, y = draw(20_000, 1)
    # Two samples of 20,000 give each covariance of y a standard error of 0.04 at most.
    assert_allclose(np.cov(model.restore(y).T), COV, atol=0.12)
    centre = np.array([5.0, -3.0])
    bayes = centre + (y - centre) @ np.linalg.solve(COV + NOISE**2 * np.eye(2), COV)
    assert np.mean((model.posterior_mean(y) - x) ** 2) < 1.02 * np.mean((bayes - x) ** 2)


def test_the_check_accepts_the_training_law_and_rejects_another(model):
    x, y = draw(2000, 2)
    assert model.check(y).consistent
    verdict = model.check(x)
    assert not verdict.consistent
    assert verdict.score > verdict.floor


def test_a_saved_model_gives_the_same_results(model, tmp_path):
    model.save(tmp_path / "a model")
    (tmp_path / "a model").rename(tmp_path / "moved")
    loaded, y = scsi.load(tmp_path / "moved"), draw(100, 3)[1]
    assert_array_equal(loaded.restore(y), model.restore(y))
    assert loaded.check(y) == model.check(y)


def test_any_number_of_examples_restores_alike(model):
    y = draw(4099, 4)[1]
    everything = model.restore(y)
    assert_allclose(model.restore(y[-1:]), everything[-1:], atol=1e-4)
    assert_allclose(model.restore(y[:3].tolist()), everything[:3], atol=1e-4)


@pytest.mark.brief
def test_the_result_does_not_depend_on_units():
    y, scale, shift = draw(500, 0)[1], np.array([1e-17, 1e-2]), np.array([0, 1e6])

    def restored(scale, shift):
        channel = scsi.channels.from_numpy(lambda rng, x: x + scale * rng.laplace(size=2))
        model = scsi.fit(y * scale + shift, channel, steps=100, overrides=TINY, progress=False)
        return (model.restore(y * scale + shift) - shift) / scale

    plain = restored(np.ones(2), np.zeros(2))
    assert np.abs(plain - y).mean() > 0.1
    assert_allclose(restored(scale, shift), plain, atol=1e-2)


@pytest.mark.brief
@pytest.mark.usefixtures("two_cpu_devices")
def test_the_step_compiles_once_donates_its_state_and_splits_the_pool():
    job = plan(read_problem(draw(500, 0)[1], CHANNEL, overrides={**TINY, "train.steps": 120}))
    state = train(job, progress=False)
    assert state.step == 120
    first, second = (shard.data for shard in state.pool.x.addressable_shards)
    assert len(first) == len(second) == len(state.pool.x) // 2
    assert not np.intersect1d(first, second).size
    for leaf in jax.tree.leaves(state.params):
        assert_array_equal(*(shard.data for shard in leaf.addressable_shards))
    job.advance(state, 120, 1)
    assert state.pool.x.is_deleted()
    assert job.compiled._cache_size() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {"transport.dynamics": "sde", "transport.gamma": 1.0},
        {"transport.dynamics": "sde_separate", "transport.gamma": 1.0, "transport.epsilon": 0.1},
        {"transport.interpolant": "square_root"},
    ],
    ids=["combined", "separate", "square root"],
)
def test_each_transport_removes_the_noises_variance(overrides):
    y = draw(20_000, 0)[1]
    overrides = {**overrides, "network.width": 32, "network.depth": 2, "transport.steps": 16}
    model = scsi.fit(y, CHANNEL, steps=1500, overrides=overrides, progress=False)
    assert_allclose(np.cov(model.restore(y).T), COV, atol=NOISE**2 / 4)


@pytest.mark.brief
@pytest.mark.slow
def test_the_papers_unet_trains_with_dropout_and_both_kinds_of_latent():
    channel = scsi.channels.chain(scsi.channels.motion_blur(3), scsi.channels.random_mask(0.3))
    x = np.random.default_rng(0).random((8, 9, 11, 1))
    y, (angle, mask) = scsi.observe(jax.random.key(0), channel, x)
    network = {"name": "unet", "width": 4, "depth": 1, "multipliers": (1,), "dropout": 0.5}
    overrides = {f"network.{key}": value for key, value in network.items()}
    overrides |= {"network.precondition": False, "train.batch_size": 2, "train.optimizer": "adam"}
    overrides |= {"transport.solver": "euler", "transport.steps": 1}
    model = scsi.fit(y, channel, (angle, mask), steps=5, overrides=overrides, progress=False)
    mean = model.posterior_mean(y, (angle, mask))
    assert_array_equal(model.posterior_mean(np.where(mask, y, np.nan), angle), mean)
    assert not np.array_equal(model.posterior_mean(y, (angle + 1, mask)), mean)
    with pytest.raises(scsi.InputError, match="radians"):
        model.restore(y, (angle + 180, mask))


@pytest.mark.brief
def test_persistent_nan_stops_training_with_its_likely_cause():
    y = draw(500, 0)[1]
    with pytest.raises(scsi.InputError, match="learning_rate is too high"):
        scsi.fit(y, CHANNEL, steps=500, overrides={**TINY, "train.learning_rate": 1e30})


@pytest.mark.parametrize(
    ("shape", "network"),
    [
        ((2,), "mlp"),
        ((40,), "mlp"),
        ((1024,), "compact"),
        ((28, 28), "gated"),
        ((4, 4, 3), "mlp"),
    ],
)
def test_the_network_follows_from_the_shape(shape, network):
    sample = np.random.default_rng(0).normal(size=(50, *shape)).cumsum(axis=1)
    assert default_recipe(space_of(sample), 50).network.name == network


def space_of(sample):
    return Space(sample.shape[1:], guess_axes(sample.shape[1:], sample))


def test_a_wide_table_is_not_taken_for_a_signal():
    independent = np.random.default_rng(0).normal(size=(50, 100))
    smooth = independent.cumsum(axis=1)
    for sample in (independent, smooth * np.tile([1e-17, 1e6], 50), smooth + np.tile([0, 1e4], 50)):
        assert default_recipe(space_of(sample), 50).network.name == "mlp"
    assert default_recipe(space_of(smooth), 50, {"network.name": "mlp"}) == default_recipe(
        space_of(independent), 50
    )


@pytest.mark.brief
def test_a_simulator_that_spoils_most_steps_stops_training():
    def rarely_nan(key, x):
        return jax.numpy.where(jax.random.uniform(key) < 0.003, np.nan, x + 1)

    channel, overrides = scsi.channels.from_jax(rarely_nan), {**TINY, "train.batch_size": 1024}
    with pytest.raises(scsi.InputError, match="of the 50 steps up to step 50 met NaN"):
        scsi.fit(draw(500, 0)[1], channel, steps=100, overrides=overrides)


ROWS = np.random.default_rng(0).normal(size=(20, 2))
IMAGES = np.random.default_rng(0).random((4, 8, 8, 3))


@pytest.mark.brief
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.zeros((0, 2))}, "no examples"),
        ({"y": ROWS[:1]}, "one observation"),
        ({"y": [[1, 2], [3]]}, "differ in shape"),
        ({"signal_dtype": int}, '"real" or "complex"'),
        ({"y": ROWS + np.inf}, "infinite"),
        ({"y": ROWS + np.nan}, "random_mask"),
        ({"y": np.ma.masked_greater(ROWS, 1)}, "random_mask"),
        ({"y": ROWS + np.nan, "channel": scsi.channels.random_mask(0.5)}, "never seen"),
        ({"y": ROWS + np.nan, "channel": scsi.channels.random_mask(0.5), "steps": 1}, "Every val"),
        ({"y": ROWS + 1e9, "steps": 1}, "lost in float32"),
        ({"y": scsi.Observation(ROWS)}, "Pass its y"),
        ({"channel": "noise"}, "from_numpy"),
        ({"channel": scsi.channels.jpeg(10, 30)}, "image"),
        ({"latents": np.ones(20)}, "has none"),
        ({"y": IMAGES, "channel": scsi.channels.motion_blur(3)}, r"shape \(4,\).*got none"),
        ({"y": IMAGES, "channel": scsi.channels.motion_blur(3), "latents": [1, 2]}, r"got \(2,\)"),
        ({"channel": scsi.channels.random_mask(0.5), "latents": ROWS}, "other values than 1"),
        ({"y": ROWS * (ROWS > 0), "channel": scsi.channels.random_mask(0.5)}, "mask seems to be"),
        ({"y": IMAGES, "channel": scsi.channels.random_mask(0.5)}, "the channel hides 50%"),
        ({"y": IMAGES, "channel": scsi.channels.motion_blur(3), "latents": [90] * 4}, "radians"),
        (
            {
                "overrides": {
                    "transport.dynamics": "sde",
                    "transport.epsilon": 0.1,
                    "schedule.shrink": 0.1,
                }
            },
            "shrink=0",
        ),
        ({"steps": -1}, "train.steps is -1"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"overrides": {"network.widht": 3}}, "Did you mean network.width"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(**{"y": ROWS, "channel": CHANNEL, **arguments})


def test_an_sde_on_a_table_takes_more_steps_and_is_not_shrunk():
    sample = np.random.default_rng(0).normal(size=(50, 2))
    assert default_recipe(space_of(sample), 50).schedule.shrink > 0
    recipe = default_recipe(space_of(sample), 50, {"transport.dynamics": "sde"})
    assert (recipe.transport.steps, recipe.schedule.shrink, recipe.schedule.jitter) == (16, 0, 0)


@pytest.mark.parametrize(
    "given", [{"transport.solver": "euler"}, {"transport.steps": 16}, {"transport.dynamics": "sde"}]
)
def test_a_solver_that_was_asked_for_serves_training_and_restoring(given):
    sample = np.random.default_rng(0).normal(size=(50, 16, 16))
    assert default_recipe(space_of(sample), 50, {}, mask="exact").pool_transport.calls == 2
    recipe = default_recipe(space_of(sample), 50, given, mask="exact").override(given)
    assert recipe.pool_transport == recipe.transport
    assert not recipe.transport.shortcut
