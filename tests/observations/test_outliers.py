"""One wild row is named, and the others get the answers that they would get without it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.methods.problem import read_problem
from scsi_jax.observations.outliers import about_extrapolation, without_outliers
from scsi_jax.observations.reading import read_examples

NOISE = channels.gaussian_noise(0.5)

pytestmark = pytest.mark.filterwarnings("ignore:.*stands apart")


def outliers_of(values):
    with warnings.catch_warnings(action="ignore"):
        return without_outliers(read_examples(values, "y"), "this")[1].rows.tolist()


def spoilt(y, value=1e20):
    y = y.copy()
    y[3, 0] = value
    return y


@pytest.mark.parametrize("value", [100, -3e6, 1e9, 1e20, -1e300])
@pytest.mark.parametrize("shape", [(30, 1), (600, 2), (200, 100), (100, 8, 8, 3)])
def test_a_wild_value_is_found_in_examples_of_any_shape(shape, value):
    y = np.random.default_rng(0).normal(size=shape)
    y[7].flat[-1] = value if len(y) > 30 else 10 * value
    assert outliers_of(y) == [7]


def test_wild_rows_do_not_hide_each_other():
    y = np.random.default_rng(0).normal(size=(600, 2))
    y[10:30, 0] = [1e20, -3e6, 1e9, 9e9] * 5
    assert outliers_of(y) == list(range(10, 30))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.lognormal(0, 3, size),
        lambda rng, size: rng.standard_cauchy(size),
        lambda rng, size: rng.pareto(1.5, size),
        lambda rng, size: rng.poisson(0.02, size) * 1.0,
        lambda rng, size: rng.negative_binomial(0.2, 0.1, size) * 1.0,
        lambda rng, size: rng.normal(size=size) + 50 * (np.arange(size[0]) < 6)[:, None],
        lambda rng, size: np.ones(size),
    ],
    ids=["lognormal", "Cauchy", "Pareto", "rare counts", "counts", "a rare cluster", "constant"],
)
def test_a_heavy_tail_or_a_rare_kind_is_no_outlier(draw):
    """Under Cauchy's law, one table in a thousand has a gap of the largest ratio."""
    rng = np.random.default_rng(0)
    assert sum(bool(outliers_of(draw(rng, (600, 2)))) for _ in range(50)) <= 1


def test_wild_covariates_and_held_out_rows_are_left_out_too(clusters):
    y = clusters[1]
    held_out = {"y": spoilt(y[:100]), "covariates": y[:100, :1]}
    problem = read_problem(y, NOISE, covariates=spoilt(y[:, :1], 1e9), held_out=held_out)
    with pytest.warns(UserWarning, match="Row 3 lies far") as said:
        problem = problem.without_outliers()
    assert "the latent or covariate 1e+09" in str(said[0].message)
    assert "left out of the held-out rows" in str(said[1].message)
    assert (len(problem.observations), len(problem.held_out)) == (599, 99)
    whole = read_problem(y, NOISE, covariates=spoilt(y[:, :1], 1e9)).observations
    assert about_extrapolation(whole, problem.outliers.usual).startswith("Row 3 ")
    assert not about_extrapolation(problem.observations, problem.outliers.usual)


@pytest.fixture(scope="module")
def mixture(clusters, tmp_path_factory):
    with pytest.warns(UserWarning, match=r"Row 3 lies far beyond the others, with 1e\+20"):
        model = scsi.fit(spoilt(clusters[1]), NOISE, progress=False)
    model.save(folder := tmp_path_factory.mktemp("model"))
    return scsi.load(folder)


def test_a_mixture_is_that_of_the_other_rows(clusters, mixture):
    without = scsi.fit(np.delete(clusters[1], 3, axis=0), NOISE, progress=False)
    assert_array_equal(mixture.generate(9), without.generate(9))
    assert mixture.verdict.consistent
    assert "Row 3" in str(mixture.verdict)


@pytest.mark.parametrize("value", [-3e6, 1e20])
def test_a_wild_value_stays_as_it_is_and_moves_no_other(clusters, mixture, value):
    x, y = clusters
    with pytest.warns(UserWarning, match="Row 3 .* do not trust"):
        found = mixture.posterior_mean(spoilt(y, value))
    assert_allclose(np.delete(found, 3, 0), np.delete(mixture.posterior_mean(y), 3, 0), atol=1e-5)
    assert found[3, 0] == value
    assert abs(found[3, 1] - x[3, 1]) < 1.5


def test_a_network_is_that_of_the_other_rows_and_its_check_is_not_blinded(clusters, short_training):
    x, y = clusters
    with pytest.warns(UserWarning, match="Row 3 lies far"):
        model = scsi.fit(spoilt(y), NOISE, **short_training)
    with pytest.warns(UserWarning, match="do not trust"):
        assert np.std(np.delete(model.posterior_mean(spoilt(y)) - x, 3, axis=0)) < 0.49
    with pytest.warns(UserWarning, match="left out of the check"):
        assert not model.check(spoilt(y.round())).consistent
