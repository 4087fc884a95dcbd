"""The channels for categories, against their definitions."""

import jax
import numpy as np
import pandas as pd
import pytest

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.categorical import on_categories
from scsi_jax.channels.registry import describe, rebuild
from scsi_jax.spaces.categories import Categories

pytestmark = pytest.mark.brief

ROWS = 20_000
ERROR = 4 * 0.5 / ROWS**0.5
TWO, THREE = [[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5, 0.0], [0.0, 1.0, 0.0], [0.2, 0.1, 0.7]]


def observed(channel, row):
    return scsi.observe(jax.random.key(0), channel, np.tile(row, (ROWS, 1)))


def shares(column):
    return np.bincount(np.int64(column), minlength=3) / ROWS


def test_confusion_has_a_matrix_for_each_column_and_is_rebuilt():
    channel = c.confusion([TWO, THREE, None])
    y = observed(channel, [1, 0, 2.5]).y
    np.testing.assert_allclose(shares(y[:, 0]), [0.3, 0.7, 0], atol=ERROR)
    np.testing.assert_allclose(shares(y[:, 1]), THREE[0], atol=ERROR)
    assert y[:, :2].max() == 1
    assert (y[:, 2] == 2.5).all()
    np.testing.assert_array_equal(observed(rebuild(describe(channel)), [1, 0, 2.5]).y, y)


def test_randomised_response_takes_the_categories_of_the_fit():
    channel = on_categories(c.randomised_response(0.6), Categories(((0, 1), tuple("abc"), None)))
    y = observed(channel, [1, 0, 2.5]).y
    np.testing.assert_allclose(shares(y[:, 0]), [0.3, 0.7, 0], atol=ERROR)
    np.testing.assert_allclose(shares(y[:, 1]), [0.6, 0.2, 0.2], atol=ERROR)
    assert (y[:, 2] == 2.5).all()


def test_erasure_has_a_rate_for_each_column():
    y, mask = observed(c.erasure([0, 0.25]), [2, 1])
    np.testing.assert_allclose(mask.mean(axis=0), [1, 0.75], atol=ERROR)
    np.testing.assert_array_equal(y, mask * np.array([2, 1]))


def test_each_workers_matrix_is_found_from_labels_in_words_with_gaps(rng):
    matrices = 0.6 * np.eye(3) + 0.4 * rng.dirichlet(np.ones(3), (6, 3))
    x = rng.choice(3, (ROWS, 1), p=[0.5, 0.3, 0.2])
    y = scsi.observe(jax.random.key(0), c.confusion(matrices, workers=True), x).y
    words = np.array(["ant", "bee", "cat"], object)[np.int64(y)]
    found = c.estimate_confusion(pd.DataFrame(np.where(rng.random(y.shape) < 0.3, None, words)))
    assert found.structure.signal_shape == (1,)
    np.testing.assert_allclose(found.structure.confusion, matrices, atol=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: c.confusion(np.transpose(TWO)), "transpose it"),
        (lambda: c.confusion([TWO, [[2, -1], [0, 1]]]), r"matrix\[1\] is no confusion"),
        (lambda: c.confusion(0.3), "no confusion matrix"),
        (lambda: observed(c.confusion([TWO, TWO]), [0, 0, 0]), "2 entries, but an example has 3"),
        (lambda: observed(c.randomised_response(0.1), [0]), "needs the number of categories"),
        (lambda: c.erasure(1.5), "rate"),
        (lambda: c.estimate_confusion(np.eye(2), 2), "three workers"),
        (lambda: c.estimate_confusion(np.array([[0, 1, -1]]), 2), "unknown label -1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(scsi.InputError, match=message):
        make()
