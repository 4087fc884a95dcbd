import dataclasses
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from scsi_jax.diagnostics.calibration import calibration
from scsi_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


def gaussian(n, m, values=1, width=1.0, bias=0.0, seed=0):
    """For y = x + z with standard normal x and z, the posterior is N(y / 2, 1 / 2)."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, m, values))
    return x, (x + z) / 2 + np.sqrt(0.5) * (bias + width * rng.normal(size=(n, m, values)))


def assert_shares(found, expected, count, slack=0.0):
    expected = np.broadcast_to(expected, len(found))
    tolerance = 4 * np.sqrt(expected * (1 - expected) / count) + slack
    np.testing.assert_array_less(abs(found - expected), tolerance)


@pytest.mark.parametrize("n", [2, 7, 50])
def test_an_exact_sampler_is_uniform_however_few_its_draws(n):
    result = calibration(*gaussian(n, 2000, 10))
    assert_shares(result.ranks, 0.05, 20_000)
    assert_shares(result.coverage, result.levels, 20_000)
    assert "in line" in str(result)


@pytest.mark.parametrize(
    ("width", "bias", "words"), [(0.6, 0, "too narrow"), (1.6, 0, "too wide"), (1, 1, "off centre")]
)
def test_a_faulty_sampler_matches_the_closed_form(width, bias, words):
    n, count = 400, 5000
    result = calibration(*gaussian(n, count // 5, 5, width, bias))
    z = norm.ppf(0.5 + np.array(result.levels) / 2)
    coverage = norm.cdf(bias + width * z) - norm.cdf(bias - width * z)
    ranks = np.diff(norm.cdf(bias + width * norm.ppf(np.linspace(0, 1, 21))))
    assert_shares(result.coverage, coverage, count, slack=1 / n)
    assert_shares(result.ranks, ranks, count, slack=1 / n)
    assert words in str(result)


def test_ties_are_broken_at_random():
    x = np.random.default_rng(0).integers(3, size=(21, 2000, 5))
    assert_shares(calibration(x[0], x[1:]).ranks, 0.05, 10_000)


def test_repeating_a_value_does_not_shrink_the_error():
    x, draws = gaussian(199, 400)
    result = calibration(np.repeat(x, 30, axis=-1), np.repeat(draws, 30, axis=-1))
    p = np.array(result.coverage)
    np.testing.assert_allclose(result.standard_error, np.sqrt(p * (1 - p) / 400), rtol=0.25)


def test_few_examples_of_correlated_values_rarely_raise_an_alarm():
    samples = (gaussian(19, 12, seed=seed) for seed in range(200))
    results = (calibration(*(np.repeat(x, 40, axis=-1) for x in pair)) for pair in samples)
    assert sum("in line" not in str(result) for result in results) <= 2 + 4 * np.sqrt(2)


def test_fixed_values_are_left_out_in_any_units():
    x, draws = (np.float32(a * [1e-17, 1, 1e6]) for a in gaussian(30, 2000, 3, width=0.5))
    kept = np.random.default_rng(1).random(x.shape) < 0.5
    kept[:, 1:] |= np.arange(2000)[:, None] < 1000
    rounded = np.stack([x, np.nextafter(x, np.float32(np.inf))] * 15)
    result = calibration(x, np.where(kept, rounded, draws))
    assert result.examples == np.sum(~kept.all(axis=1))
    assert_shares(result.coverage, calibration(x, draws).coverage, np.sum(~kept))


def test_the_result_is_json_and_says_what_it_tests():
    result = calibration(*gaussian(9, 50))
    stored = json.loads(json.dumps(dataclasses.asdict(result)))
    assert (stored["examples"], stored["draws"], len(stored["ranks"])) == (50, 9, 20)
    assert {0.5, 0.8, 0.9, 0.95} <= set(stored["levels"])
    assert f"90% intervals {result.coverage[result.levels.index(0.9)]:.1%} ±" in str(result)
    assert "learnt prior" in str(result)
    assert result == calibration(*gaussian(9, 50)) != calibration(*gaussian(9, 50), seed=1)


def test_the_picture_shows_the_ranks_and_the_coverage(monkeypatch, tmp_path):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    result = calibration(*gaussian(9, 50, width=0.5))
    result.plot(tmp_path / "calibration.png")
    left, right = figures[0].axes
    np.testing.assert_allclose(left.containers[0].datavalues, result.ranks)
    np.testing.assert_allclose(right.lines[0].get_data(), (result.levels, result.coverage))


def test_bad_input():
    x, draws = gaussian(5, 8)
    for pair in ((x, draws[0]), (x, draws[:1]), (x[:1], draws[:, :1]), (x[:4], draws)):
        with pytest.raises(InputError, match="Give shapes"):
            calibration(*pair)
    with pytest.raises(InputError, match="nothing to calibrate"):
        calibration(x, draws[[0, 0, 0]])
    with pytest.raises(InputError, match="draws are not finite"):
        calibration(x, np.where(draws > 0, np.nan, draws))
