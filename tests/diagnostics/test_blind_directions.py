"""Directions that a channel destroys, from two exact posterior draws of a Gaussian law."""

import numpy as np
import pytest

from scsi_jax.diagnostics.blind_directions import blind_directions
from scsi_jax.spaces.space import Space


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.eye(3), []),
        (np.eye(3)[:2], ["the law of c"]),
        ([[1, 1, 0], [0, 0, 1]], ["the law of a combination of a and b"]),
    ],
)
def test_only_the_null_space_of_the_channel_is_blind(matrix, words):
    rng, a = np.random.default_rng(0), np.array(matrix, float)
    x = rng.normal(size=(2000, 3))
    covariance = np.linalg.inv(np.eye(3) + a.T @ a)
    again = rng.normal(x @ a.T) @ a @ covariance + rng.multivariate_normal(
        [0] * 3, covariance, 2000
    )
    assert blind_directions(x, again, Space((3,), columns="abc")) == words


def test_a_flat_stretch_of_a_line_is_not_blind_but_such_columns_of_a_table_are():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(500, 80)) * (np.arange(80) > 1)
    x, again = signal + 0.01 * rng.normal(size=(2, 500, 80))
    assert blind_directions(x, again, Space((80,), "X")) == []
    assert "column 2 of x" in blind_directions(x, again, Space((80,), "C"))[0]
