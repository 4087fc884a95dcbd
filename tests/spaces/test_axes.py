"""`axes=` on `fit`: a method sees the channels last, and the user sees their own order."""

import dataclasses
import pickle
from typing import ClassVar

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.preparation import prepare
from scsi_jax.methods.selection import auto
from scsi_jax.store.storage import Archive

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]

NOISE = channels.gaussian_noise(0.1)
RNG = np.random.default_rng(0)
GAINS = np.array([1.0, 2.0, 3.0])[:, None, None]
X = RNG.random((12, 3, 8, 10))
WHITE = RNG.normal(size=(60, 200))


def last(values):
    return np.moveaxis(values, 1, -1)


def amplify(rng, x):
    """It fails to broadcast unless the channels come first."""
    return GAINS * x + 0.1 * rng.normal(size=x.shape)


class Halving(scsi.methods.Law):
    """Halves its observations, so that each result shows where it came from."""

    def posterior(self, rows, n, seed):
        return np.stack([rows.y / (2 + i) for i in range(n)])

    def generate(self, n, seed, covariates):
        return last(X[:n])

    def state(self):
        return Archive({}, {})

    @classmethod
    def from_state(cls, state, setup):
        return cls(setup)


@dataclasses.dataclass(frozen=True)
class Halve:
    name: ClassVar = "halve"
    law: ClassVar = Halving

    def fit(self, problem):
        assert (problem.space.shape, problem.space.axes) == ((8, 10, 3), "YXC")
        return Halving(problem.setup)


def test_results_bounds_and_files_are_in_the_users_order(tmp_path, no_pictures):
    call = {"method": Halve(), "bounds": (0, GAINS / 4), "workdir": tmp_path / "run"}
    model, expected = scsi.fit(X, amplify, axes="CYX", **call), np.minimum(X / 2, GAINS / 4)
    assert model.space == scsi.Space((3, 8, 10), "CYX", bounds=(0, GAINS / 4))
    loaded = scsi.load(tmp_path / "run", amplify, method=Halve())
    for each in (model, loaded, pickle.loads(pickle.dumps(model))):
        assert each.space == model.space
        assert_allclose(each.restore(X), expected)
        assert each.check(X).floor > 0
    assert_allclose(model.posterior(X, 2)[0], expected)
    assert_allclose(model.generate(2), np.minimum(X[:2], GAINS / 4))
    model.restore_to(tmp_path / "x.npy", X)
    assert_allclose(np.load(tmp_path / "x.npy"), expected)
    model.calibrate(X, 2)
    with pytest.raises(scsi.InputError, match=r"needs \(N, 3, 8, 10\).*along the second"):
        model.restore(last(X))
    assert scsi.fit(X, amplify, axes="cyx", **call).verdict == model.verdict
    with pytest.raises(scsi.InputError, match="axes"):
        scsi.fit(X, amplify, axes="CTX", **call)


@pytest.mark.parametrize("wrap", [channels.from_numpy, channels.from_jax])
def test_a_users_stage_gets_the_channels_first_and_a_built_in_one_last(wrap):
    own, blur = wrap(lambda _, x: (GAINS * x, 2 * x)), channels.gaussian_blur(1.0)
    problem = read_problem(X, channels.chain(own, blur), latents=X, clean=X, axes="CYX")
    found = simulate_rows(problem.channel, last(X), 0)
    assert_allclose(found.y, simulate_rows(blur, last(GAINS * X), 0).y, rtol=1e-5)
    assert_allclose(found.latents["latent"], last(2 * X), rtol=1e-5)
    assert_array_equal(problem.observations.all().y, last(X))
    assert_allclose(problem.observations.all().latents["latent"], last(X), rtol=1e-6)
    assert_array_equal(problem.clean.all().y, last(X))


def test_masks_error_bars_and_bad_values_follow_the_axes():
    mask = RNG.random((12, 1, 8, 10)) < 0.8
    held_out = {"y": X, "latents": mask}
    problem = read_problem(
        X, channels.random_mask(0.2), latents=mask, held_out=held_out, axes="CYX"
    )
    for observations in (problem.observations, problem.held_out):
        assert_array_equal(observations.all().y, last(np.where(mask, X, np.nan)))
    lines = read_problem(X[..., 0], channels.error_bars(), known=X[..., 1], axes="CX").observations
    assert_array_equal(lines.all().known, last(X[..., 1]))
    with pytest.raises(scsi.InputError, match=r"example 5, index \[2, 3, 4\]"):
        read_problem(np.where(X[5, 2, 3, 4] == X, np.inf, X), NOISE, axes="CYX")


def test_a_network_and_its_pure_functions_take_the_channels_first(tiny_budget, no_report):
    model = scsi.fit(GAINS * X, amplify, axes="CYX", progress=False)
    pure, y = model.functional(generator=False), (GAINS * X)[:2]
    mean = model.posterior_mean(y)
    assert np.corrcoef(mean.ravel(), y.ravel())[0, 1] > 0.9  # It has hardly been trained.
    assert_allclose(jax.device_get(pure.posterior_mean(pure.params, y)), mean, atol=1e-4)
    assert_allclose(pure.scale, GAINS * 12**-0.5, rtol=0.1)


@pytest.mark.parametrize(
    ("y", "given", "axes"),
    [
        (WHITE, None, "C"),
        (WHITE, "T", "T"),
        (WHITE.cumsum(axis=1), None, "X"),
        (WHITE.cumsum(axis=1), "C", "C"),
        (np.where(WHITE[3, 50] == WHITE, 1e20, WHITE.cumsum(axis=1)), None, "X"),
        (WHITE.reshape(2, -1), None, "X"),
        (last(X), None, "YXC"),
        (WHITE.reshape(6, 200, 10), "XC", "XC"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*stands apart")
def test_the_axes_are_those_given_or_else_guessed(y, given, axes):
    assert read_problem(y, NOISE, axes=given).space.axes == axes


@pytest.mark.parametrize(
    ("y", "axes", "method"),
    [
        (WHITE[:, :20], None, "mixture"),
        (WHITE[:, :20], "X", "scsi"),
        (WHITE.reshape(2, -1), "C", "scsi"),
    ],
)
def test_the_axes_choose_the_method(y, axes, method):
    found, problem = auto(read_problem(y, NOISE, axes=axes))
    assert (found.name, problem.is_cut) == (method, False)


@pytest.mark.parametrize(
    ("y", "channel", "axes", "message"),
    [
        (X, NOISE, "NCYX", "first axis of y"),
        (X, NOISE, "YX", r"one example has shape \(3, 8, 10\)"),
        (last(X), NOISE, "CYX", "only 3 pixels across"),
        (X[:, 0], channels.gaussian_blur(1.0), "XC", "up to 4 channels"),
    ],
)
def test_axes_that_cannot_be_served_are_refused(y, channel, axes, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(y, channel, axes=axes)


def test_a_line_of_many_channels_is_convolved_along_its_length_alone():
    y = WHITE.reshape(20, 50, 12) * np.arange(1, 13)
    flow = prepare(read_problem(y, NOISE, axes="XC").observations, NOISE, {}, 0)
    assert flow.grid == (50,)
    assert_allclose(flow.units.scale, np.arange(1, 13), rtol=0.1)
