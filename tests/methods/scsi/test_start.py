"""The Gaussian start finds what a black box does, and the law behind it."""

import numpy as np
import pytest
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax.channels.prober import Prober
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.start import gaussian
from scsi_jax.methods.scsi.start.slopes import dense, regress
from scsi_jax.methods.scsi.start.smoothness import Smoothness
from scsi_jax.spaces.units import robust_units

SIZE = 16
MEAN, *FACTORS = np.random.default_rng(0).normal(size=(3, SIZE))
COVARIANCE = np.transpose(FACTORS) @ FACTORS
PATTERNS = np.random.default_rng(1).normal(size=(8, 5, SIZE)) / 4


def start_of(simulate, known=None, budget=2**62, **given):
    rng = np.random.default_rng(2)
    x = MEAN + rng.normal(size=(3000, 2)) @ FACTORS
    y = simulate(rng, x, *([] if known is None else [known]))
    channel = scsi.channels.from_numpy(simulate, batched=True)
    problem = read_problem(y, channel, known=known, signal_shape=(SIZE,), **given)
    rows = problem.rows()
    prober = Prober(problem.channel, known=rows.known, budget=budget)
    about = problem.schema, (SIZE,), problem.bounds, robust_units(rows.y)
    return *gaussian.from_observations(gaussian.Trials(prober, *about), rows, 8), prober


def in_other_units(rng, x):
    return 500 - 40 * rng.normal(x, 1.0)[:, ::-1]


def projected(rng, x, pattern):
    return rng.normal(np.einsum("nij,nj->ni", PATTERNS[pattern[:, 0].astype(int)], x), 0.2)


def with_gaps(rng, x, std):
    return np.where(std > 0, rng.normal(x, std), 0)


def with_a_baseline(rng, x):
    return rng.normal(x, 0.5) + rng.normal(0, 2, (len(x), 1))


def bars():
    rng = np.random.default_rng(3)
    return rng.lognormal(-0.5, 0.6, (3000, SIZE)) * (rng.random((3000, SIZE)) > 0.3)


@pytest.mark.parametrize(
    ("simulate", "known"),
    [
        (in_other_units, None),
        (projected, np.arange(3000)[:, None] % 8),
        (with_gaps, bars()),
    ],
)
def test_it_finds_the_mean_and_the_covariance(simulate, known):
    units, law, _ = start_of(simulate, known, bounds=(-20, 20))
    loadings = units.scale[:, None] * law.loadings
    assert np.abs(units.shift - MEAN).mean() < 0.15
    assert np.linalg.norm(loadings @ loadings.T - COVARIANCE) < 0.2 * np.linalg.norm(COVARIANCE)


def test_noise_that_the_values_share_is_not_taken_for_signal():
    units, law, _ = start_of(with_a_baseline, bounds=(-20, 20))
    loadings, baseline = units.scale[:, None] * law.loadings, np.full((SIZE, SIZE), 2.0**2)
    assert law.linear.shared.shape == (SIZE, 1)
    assert np.linalg.norm(loadings @ loadings.T - COVARIANCE) < 0.1 * np.linalg.norm(baseline)


def test_it_learns_what_the_error_bars_mean_and_is_saved_whole():
    _, law, _ = start_of(with_gaps, bars())
    assert law.linear.features.gaps == [0]
    assert law.linear.features.powers == pytest.approx([2], abs=0.25)
    state = law.state()
    again = gaussian.Gaussian.from_state(state).state()
    assert again.arrays.keys() == state.arrays.keys()
    for name, values in state.arrays.items():
        np.testing.assert_array_equal(again.arrays[name], values)


def test_it_keeps_to_a_budget():
    units, _, prober = start_of(in_other_units, budget=4000, bounds=(-20, 20))
    assert prober.tally.calls <= 4000
    assert np.abs(units.shift - MEAN).mean() < 0.3


def test_it_gives_up_on_a_simulator_that_ignores_its_input():
    with pytest.raises(gaussian.UnseenError):
        start_of(lambda rng, x: rng.normal(size=x.shape))


@pytest.mark.parametrize("size", [40, 1100])
def test_a_blur_is_measured_from_fewer_simulations_than_it_has_slopes(size):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((400, size), "f")
    blur = ndimage.convolve1d(np.eye(size), [0.25, 0.5, 0.25], mode="wrap")
    y = np.float32(3 + z @ blur + 0.2 * rng.normal(size=z.shape))
    offset, slopes = regress(z, y, np.ones_like(y))
    assert np.abs(dense(slopes) - blur).max() < 0.06
    assert np.abs(offset - 3).max() < 0.06


def test_only_ordered_values_get_a_smooth_prior():
    white = np.random.default_rng(0).normal(size=(500, 64))
    smooth = ndimage.gaussian_filter1d(white, 3)
    assert Smoothness.of(white, (64,)).is_flat
    made = Smoothness.of(smooth, (64,)).times(white, 0.5)
    roughness = [np.diff(rows).std() / rows.std() for rows in (made, smooth)]
    assert made.std() == pytest.approx(1, abs=0.1)
    assert roughness[0] == pytest.approx(roughness[1], rel=0.2)
