"""A simulator that hides each example's pose is found out, and aligned or warned of."""

import json
import pickle
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.config.loading import read_symmetries
from scsi_jax.core.channel import draw_batch
from scsi_jax.methods.pose import with_pose_settled
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.selection import auto
from scsi_jax.spaces.units import Units, standardised

pytestmark = pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")

STD = 0.2
LINE, IMAGE, CLOUD = (16,), (8, 8), (6, 3)


def roll(rng, x):
    return np.roll(x, rng.integers(len(x)))


def roll_by_fourier(rng, x):
    """The same, but rounding keeps it from being tabulated."""
    return np.fft.ifft(ndimage.fourier_shift(np.fft.fft(x), rng.integers(len(x)))).real


def problem_of(move, shape, **keywords):
    def simulate(rng, x):
        return rng.normal(move(rng, x), STD)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, *shape))
    y = np.stack([simulate(rng, each) for each in x])
    return x, read_problem(y, channels.from_numpy(simulate, workers=1), **keywords)


POSES = {
    '"shift"': (roll, LINE),
    '"flip"': (lambda rng, x: x[:, :: rng.choice([-1, 1])], IMAGE),
    '"rotation"': (lambda rng, x: x @ stats.special_ortho_group.rvs(3, random_state=rng), CLOUD),
    '["shift", "rotation"]': (
        lambda rng, x: np.rot90(np.roll(x, rng.integers(8, size=2), (0, 1)), rng.integers(4)),
        IMAGE,
    ),
}


@pytest.mark.parametrize("remedy", POSES)
def test_a_hidden_pose_is_warned_of_and_the_remedy_leaves_only_the_noise(remedy):
    x, problem = problem_of(*POSES[remedy], max_simulations=10_000)
    before = problem.channel.runner.calls
    with pytest.warns(UserWarning, match="unknown") as caught:
        left = with_pose_settled(problem).max_simulations
    assert f"symmetry={remedy} " in str(caught[0].message)
    assert problem.max_simulations - left == problem.channel.runner.calls - before > 0

    channel = with_pose_settled(problem_of(*POSES[remedy], symmetry=json.loads(remedy))[1]).channel
    assert_allclose((simulate_rows(channel, x, 0).y - x).std(), STD, rtol=0.15)


@pytest.mark.brief
@pytest.mark.parametrize("symmetry", ["shift", roll, roll_by_fourier])
def test_training_sees_the_aligned_channel_in_its_own_units(symmetry):
    """Among 32 random draws of 16 shifts, the right one is missing for an eighth of the rows."""
    x, problem = problem_of(roll, LINE, symmetry=symmetry)
    of_x, of_y = Units(np.arange(16.0), np.full(16, 2.0)), Units(np.ones(()), np.arange(1.0, 17))
    draw = standardised(with_pose_settled(problem).channel, of_x, of_y)
    y = of_y.unstandardise(np.asarray(draw_batch(jax.random.key(0), draw, of_x.standardise(x)).y))
    assert np.mean((y - x).std(axis=1) < 2 * STD) > (0.7 if symmetry is roll_by_fourier else 0.99)


def test_a_mask_moves_with_its_example():
    x, problem = problem_of(roll, LINE)
    channel = channels.chain(problem.channel, channels.random_mask(0.25))
    y = simulate_rows(channel, x, 0).seen
    channel = with_pose_settled(read_problem(y, channel, symmetry="shift")).channel
    gaps = simulate_rows(channel, x, 1).seen - x
    assert_allclose([np.isnan(gaps).mean(), np.nanstd(gaps)], [0.25, STD], rtol=0.15)


def black_box(channel):
    """It keeps its latents and its structure to itself."""
    return lambda rng, x: simulate_rows(channel, x, rng).y


KEEPERS = {
    "strong noise": lambda rng, x: rng.normal(x, 10),
    "counts": lambda rng, x: rng.poisson(np.exp(x.clip(None, 5) - 2)),
    "a random sign": lambda rng, x: rng.normal(x * rng.choice([-1, 1], (len(x), 1, 1)), STD),
    "a random gain": lambda rng, x: rng.normal(x * rng.gamma(1, size=(len(x), 1, 1)), STD),
    "a fixed shift": lambda rng, x: rng.normal(np.roll(x, 3, axis=1), 1),
    "a wide blur": lambda rng, x: rng.normal(ndimage.gaussian_filter(x, (0, 2, 2)), 1),
    "a mask": black_box(channels.random_mask(0.8)),
    "motion": black_box(channels.motion_blur(5)),
}


@pytest.mark.brief
@pytest.mark.parametrize("symmetry", [None, ["shift", "flip", "rotation"]])
@pytest.mark.parametrize("simulate", KEEPERS.values(), ids=KEEPERS)
def test_a_simulator_that_keeps_the_pose_is_left_alone(simulate, symmetry):
    rng = np.random.default_rng(0)
    x = 3 * ndimage.gaussian_filter(rng.normal(size=(64, *IMAGE)), (0, 1, 1))
    channel = channels.from_numpy(simulate, batched=True)
    with warnings.catch_warnings(action="ignore"):
        problem = read_problem(1.0 * simulate(rng, x), channel, symmetry=symmetry)
    with warnings.catch_warnings(action="error"):
        assert with_pose_settled(problem).channel is problem.channel


def test_a_small_jitter_is_not_aligned_since_the_pose_is_nearly_known():
    _, problem = problem_of(lambda rng, x: np.roll(x, rng.integers(-1, 2)), LINE, symmetry="shift")
    assert with_pose_settled(problem).channel is problem.channel


@pytest.mark.parametrize(
    ("shape", "symmetry", "method", "trained_with"),
    [
        ((500, 2), "rotation", "scsi", ["rotation"]),
        ((1, 256, 256), "shift", "patches", ["shift"]),
        ((1, 256, 256), ["shift", "flip"], "scsi", ["flip"]),
    ],
)
def test_auto_picks_a_method_that_follows_it(shape, symmetry, method, trained_with):
    y = np.random.default_rng(0).normal(size=shape)
    chosen, problem = auto(read_problem(y, channels.gaussian_noise(0.5), symmetry=symmetry))
    assert (chosen.name, problem.symmetry.identity()) == (method, trained_with)


PULSE = np.array([3.0, 1.5, 0, 0, -1.5, 0])
POSED = np.stack([np.roll(PULSE, k) for k in range(6)])


def hidden_shift(rng, x):
    places = (np.arange(6) + rng.integers(6, size=(len(x), 1))) % 6
    return rng.normal(np.take_along_axis(x, places, axis=1), 0.5)


def nearest_pose(x):
    distances = np.sqrt(((x[:, None] - POSED) ** 2).mean(axis=2))
    return distances.argmin(axis=1), distances.min(axis=1).mean()


def test_a_fit_through_a_hidden_shift_is_sharp_and_is_saved(no_pictures, tmp_path):
    channel = channels.from_numpy(hidden_shift, batched=True)
    y = hidden_shift(np.random.default_rng(0), np.tile(PULSE, (1000, 1)))
    small = {"network.width": 32, "network.depth": 2, "train.batch_size": 128}
    keywords = {"overrides": small, "steps": 600, "workdir": tmp_path, "progress": False}
    model = scsi.fit(y, channel, symmetry=roll, **keywords)
    (pose, distance), (observed, noise) = nearest_pose(model.restore(y)), nearest_pose(y)
    assert distance < noise / 2
    assert np.mean(pose == observed) > 0.98

    for twin in (scsi.load(tmp_path), pickle.loads(pickle.dumps(model))):
        assert repr(twin) == repr(model)
        assert_array_equal(twin.restore(y), model.restore(y))
    with pytest.raises(scsi.InputError, match="symmetry=your_function"):
        scsi.load(tmp_path, channel).check(y)
    assert scsi.load(tmp_path, channel, symmetry=roll).check(y) == model.check(y)
    for other in (None, "shift", lambda rng, x: x[::-1]):
        with pytest.raises(scsi.InputError, match="its symmetry is"):
            scsi.fit(y, channel, symmetry=other, **keywords)
    with pytest.raises(scsi.InputError, match="fitted with the symmetry"):
        scsi.load(tmp_path, symmetry=lambda rng, x: x[::-1])


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize("symmetry", ["flip", lambda rng, x: x[::-1]], ids=["name", "function"])
def test_the_samplers_learn_the_symmetry_though_the_rows_lack_it(symmetry, tiny_budget, no_report):
    """So only the symmetry can have put examples on the other side."""
    y = np.random.default_rng(0).normal([2, -2], 0.5, (500, 2))
    model = scsi.fit(y, channels.gaussian_noise(0.1), symmetry=symmetry, progress=False)
    tiny_budget |= {"train.steps": 300, "network.width": 16, "transport.steps": 8}
    tiny_budget |= {"train.batch_size": 64, "train.learning_rate": 1e-2}
    x = model.generate(1000)
    assert 0.35 < np.mean(x[:, 0] > x[:, 1]) < 0.65
    assert model.log_density(np.array([[-2.0, 2.0]])) > model.log_density(np.array([[2.0, 2.0]]))


def test_a_config_gives_names_and_functions(tmp_path):
    (path := tmp_path / "moves.py").write_text("def negate(rng, x):\n    return -x\n")
    name, function = read_symmetries(f"flip,{path}:negate")
    assert (name, function(None, 2)) == ("flip", -2)
    with pytest.raises(scsi.InputError, match="Write shift,flip"):
        read_symmetries(3)
