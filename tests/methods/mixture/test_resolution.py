"""What a mixture says that its rows cannot decide, and its intervals there."""

import copy

import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax.methods.mixture import resolution


def fit(x, std, **settings):
    y = np.random.default_rng(1).normal(x, std)[:, None]
    return scsi.fit(y, scsi.channels.gaussian_noise(std), progress=False, **settings)


def two_peaks(count=3000):
    rng = np.random.default_rng(0)
    return rng.normal(rng.choice([-1, 1], count), 0.3)


def valley(x):
    return np.mean(abs(x) < 0.4)


def test_nothing_is_said_where_the_rows_decide():
    assert fit(two_peaks(), 0.4).verdict.undecided == ()


def test_a_shape_under_heavy_noise_is_undecided_and_its_interval_widens():
    with pytest.warns(scsi.VerdictWarning, match="cannot decide the shape of the law of x"):
        model = copy.deepcopy(fit(two_peaks(), 2.5, replicas=8))  # which saves and loads it
    assert model.verdict.grade == "consistent"

    def widths():
        return np.ptp(model.interval(lambda x: [valley(x), np.mean(x)]), axis=0)

    wide, model.law.tilts = widths(), None
    assert wide[0] > widths()[0] + 0.03
    assert wide[1] < 1.15 * widths()[1]  # The rows do decide the mean.


def test_the_width_of_a_spike_is_undecided():
    rng = np.random.default_rng(0)
    with pytest.warns(scsi.VerdictWarning, match="the width of the peak of x near"):
        fit(rng.normal(0, 2, 3000) * (rng.random(3000) < 0.3), 0.8)


def test_without_noise_the_information_on_each_cosine_is_the_number_of_rows():
    bins = resolution._BINS
    scores = np.sqrt(40 / bins) * (np.eye(bins) - 1 / bins)  # 40 rows, each of which tells its bin
    expected = sum(40 / (40 + k**2) for k in range(1, 13))
    assert resolution._open_modes(scores)[0] == pytest.approx(expected)
