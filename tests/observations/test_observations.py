import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax.observations.reading import read_examples
from scsi_jax.spaces.units import measure_units


@given(size=st.integers(2, 200), share=st.floats(0, 0.99))
def test_holding_out_loses_and_repeats_nothing(size, share):
    values, count = np.arange(size), max(1, int(share * size))
    parts = read_examples(values[:, None], "x", -values).split(count)
    assert len(parts[1]) == count
    taken = [part.all() for part in parts]
    y = np.concatenate([batch.y[:, 0] for batch in taken])
    assert_array_equal(np.sort(y), values)
    assert_array_equal(np.concatenate([batch.latents["latent"] for batch in taken]), -y)


def test_holding_out_does_not_follow_a_period_in_the_rows():
    _, held = read_examples(np.arange(10_000)[:, None], "x").split(1000)
    assert abs(np.mean(held.y % 2) - 0.5) < 4 * np.sqrt(0.25 / 1000)


def test_bytes_of_images_are_read_as_value_over_255_and_other_integers_as_they_are():
    assert np.all(read_examples(np.full((1, 8, 8, 1), 51, np.uint8), "x").all().y == 0.2)
    assert np.all(read_examples(np.full((1, 8, 8, 1), 51, np.int16), "x").all().y == 51)
    assert read_examples(np.uint8([[51]]), "x").all().y == 51


def test_units_ignore_what_is_unseen_and_survive_constant_columns():
    sample = np.array([[1.0, 5.0, 0.0], [3.0, 5.0, 0.0], [np.nan, 5.0, np.nan]])
    assert_allclose(measure_units(sample, per_value=True), [[2, 5, 0], [1, 5, 1]])
