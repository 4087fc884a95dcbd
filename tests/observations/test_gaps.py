"""What stands in a gap is never read, and what was measured is never dropped unsaid."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi import samplers
from scsi_jax.observations.latents import warn_of_new_gaps
from scsi_jax.spaces.units import measure_facts

BARS = channels.error_bars()
RNG = np.random.default_rng(0)
Y, GAPS = RNG.normal(size=(30, 3)), RNG.random((30, 3)) < 0.2
FORMS = {
    "std": lambda std: std,
    "sides": lambda std: {"minus": std, "plus": 2 * std},
    "limits": lambda std: {"std": std, "limit": np.zeros(std.shape)},
    "covariance": lambda std: np.where(np.eye(3), (std * abs(std))[:, None], 0.01),
    "columns": lambda std: pd.DataFrame(std, columns=["a", "b", "c"]),
}


def read(value, bar, form=FORMS["std"]):
    known = form(np.where(GAPS, bar, 0.3))
    return read_problem(np.where(GAPS, value, Y), BARS, known=known).observations


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("value", "bar"), [(np.nan, 0.3), (np.nan, -99), (np.nan, np.nan), (1e9, np.inf), (np.inf,) * 2]
)
@pytest.mark.filterwarnings("ignore:.*stands apart")
def test_every_way_to_mark_a_gap_reads_the_same(value, bar, form):
    observations, expected = read(value, bar, form), read(np.nan, np.inf, form).all()
    jax.tree.map(assert_array_equal, observations.all(), expected)
    assert_array_equal(expected.y, np.where(GAPS, np.nan, Y))
    examples = samplers._in_place_of(observations, Y)
    jax.tree.map(assert_array_equal, examples.all().known, expected.known)


def test_values_with_a_blank_error_bar_are_counted_and_the_first_is_named():
    row, column = np.argwhere(GAPS)[0]
    place = rf"example {row}, index \[{column}\]"
    with pytest.warns(UserWarning, match=f"{GAPS.sum()} measured .*{place}.* blank error bar"):
        read(1.0, np.nan)


@pytest.mark.filterwarnings("error")
def test_a_limit_needs_no_bar_and_a_marked_gap_no_warning():
    known = {"std": np.where(GAPS, np.nan, 0.3), "limit": -1.0 * GAPS}
    assert_array_equal(read_problem(Y, BARS, known=known).observations.all().y, Y)
    read(1.0, np.inf)


def test_colours_that_go_with_a_missing_one_are_counted():
    y = np.ones((4, 8, 8, 3))
    y[1, 2, 3, 0], y[0, :4] = np.nan, np.nan
    with pytest.warns(UserWarning, match=r"2 measured .*example 1, index \[2, 3, 1\].* colour"):
        read_problem(y, channels.random_mask(0.1))


def test_a_network_refuses_gaps_that_its_error_bars_cannot_mark():
    with pytest.raises(scsi.InputError, match="an error bar for each value"):
        scsi.fit(np.where(GAPS, np.nan, Y), BARS, known=np.full(30, 0.3), steps=1)


def test_gaps_get_a_warning_if_a_network_was_trained_without_any():
    observations = read(np.nan, np.inf)
    whole = read_problem(Y, BARS, known=np.ones(Y.shape)).observations
    with pytest.warns(UserWarning, match=f"Row {GAPS.any(axis=1).argmax()} has a gap"):
        warn_of_new_gaps(observations, measure_facts(whole.all(), (3,)))
    with warnings.catch_warnings(action="error"):
        warn_of_new_gaps(observations, measure_facts(observations.all(), (3,)))


def test_a_network_fills_gaps_from_the_rest_of_the_row():
    """The columns are copies of one value, so the column's mean would be off by 1."""
    rng = np.random.default_rng(0)
    x = 50 + rng.normal(size=(600, 1)) * np.ones(6)
    gaps, std = rng.random(x.shape) < 0.15, np.full(x.shape, 0.3)
    y = np.where(gaps, np.nan, x + std * rng.normal(size=x.shape))
    sizes = {"network.width": 32, "network.depth": 2, "train.batch_size": 128}
    model = scsi.fit(y, BARS, known=std, steps=1000, overrides=sizes, progress=False)
    error = model.posterior_mean(y, known=std) - x
    assert error[~gaps].std() < error[gaps].std() < 0.3
    assert model.verdict.consistent


@pytest.mark.slow
def test_draws_in_a_gap_are_as_wide_as_their_error():
    """A sampler that saw each restored row under its own gaps made them three times too narrow."""
    rng = np.random.default_rng(0)
    x = 50 + rng.normal(size=(2000, 1)) + 0.5 * rng.normal(size=(2000, 6))
    gaps, std = rng.random(x.shape) < 0.25, np.full(x.shape, 0.3)
    y = np.where(gaps, np.nan, x + std * rng.normal(size=x.shape))
    sizes = {"network.width": 32, "network.depth": 2, "train.batch_size": 128}
    model = scsi.fit(y[500:], BARS, known=std[500:], steps=1500, overrides=sizes, progress=False)
    draws, hidden = model.posterior(y[:500], 64, known=std[:500]), gaps[:500]
    error = (draws.mean(axis=0) - x[:500])[hidden].std()
    assert draws.std(axis=0)[hidden].mean() == pytest.approx(error, rel=0.35)
