"""Negative weights cancel against their neighbours, and leave both ``Σw`` and ``Σw²``."""

import numpy as np
import pytest

from scsi_jax.channels.signed_weights import without_negative
from scsi_jax.errors import InputError


def with_background(columns, share=1.0):
    """A signal in a wide background, and an independent sample of that with weight -1."""
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(6000, columns)), *rng.uniform(-3, 3, (2, 4000, columns))
    return np.vstack(parts), np.r_[np.ones(10_000), np.full(4000, -share)]


@pytest.mark.parametrize("columns", [1, 2])
def test_each_region_keeps_its_sum_and_the_variance_of_that(columns):
    points, signed = with_background(columns)
    weight = without_negative(points, signed, "rows")
    assert weight.min() == 0
    assert not weight[signed < 0].any()

    def sums(values):
        return np.histogram(points[:, -1], [-9, -2, -1, 0, 1, 2, 9], weights=values)[0]

    assert np.all(abs(sums(weight) - sums(signed)) < 2 * np.sqrt(sums(signed**2)))
    assert sums(weight**2)[1:-1] == pytest.approx(sums(signed**2)[1:-1], rel=0.25)
    assert np.average(points**2, axis=0, weights=weight) == pytest.approx(1, abs=0.12)


def test_a_background_that_is_too_large_is_named():
    with pytest.warns(UserWarning, match="far outweigh the positive"):
        without_negative(*with_background(1, share=2.0), "rows")
    with pytest.raises(InputError, match="leaves nothing above their noise"):
        without_negative(*with_background(1, share=2.5), "rows")


def test_wide_rows_are_refused():
    with pytest.raises(InputError, match="Let the simulator add the background"):
        without_negative(*with_background(20), "rows")
