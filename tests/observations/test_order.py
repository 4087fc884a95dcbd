import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from scsi_jax.observations.order import shuffled_rows


@given(size=st.integers(1, 3000), seed=st.integers(0, 2**32 - 1), cut=st.integers(0, 3000))
def test_each_epoch_visits_every_row_once_wherever_it_is_cut(size, seed, cut):
    rows = shuffled_rows(seed, size, 0, 3 * size)
    assert_array_equal(np.sort(rows.reshape(3, size)), np.tile(np.arange(size), (3, 1)))
    cut %= size
    assert_array_equal(shuffled_rows(seed, size, cut, size), rows[cut : cut + size])


def test_neighbours_epochs_and_seeds_are_uncorrelated():
    n = 10_000
    first, second = shuffled_rows(0, n, 0, 2 * n).reshape(2, n)
    orders = [np.arange(n), first, np.roll(first, 1), second, shuffled_rows(1, n, 0, n)]
    assert np.abs(np.corrcoef(orders) - np.eye(5)).max() < 4 / np.sqrt(n)
