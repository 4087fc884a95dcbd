import dataclasses
import json
import tracemalloc

import numpy as np
import pytest
from scipy.spatial import cKDTree

from scsi_jax.diagnostics.memorisation import nearest, nearness
from scsi_jax.errors import InputError
from scsi_jax.io.lazy import LazyRows

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_matches_a_tree(found, queries, training):
    queries, training = (x.reshape(len(x), -1) for x in (queries, training))
    distances, rows = cKDTree(training).query(queries)
    np.testing.assert_allclose(found[0], distances / np.sqrt(queries.shape[1]), rtol=1e-9)
    np.testing.assert_array_equal(found[1], rows)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("shape", [(), (3, 2)])
def test_neighbours_match_a_tree_across_blocks_and_at_any_offset(rng, shape, offset):
    queries, training = (offset + rng.normal(size=(n, *shape)) for n in (1100, 2500))
    assert_matches_a_tree(nearest(queries, training), queries, training)


def test_scale_divides_the_columns(rng):
    units = np.array([1e-17, 1, 1e6])
    queries, training = rng.normal(size=(2, 200, 3))
    assert_matches_a_tree(nearest(queries * units, training * units, units), queries, training)
    scaled = nearness(queries[:99] * units, training * units, queries[99:] * units, scale=units)
    assert scaled.ratio == pytest.approx(nearness(queries[:99], training, queries[99:]).ratio)


def test_mapped_bytes_are_read_as_fractions(rng, tmp_path):
    pixels, queries = rng.integers(256, size=(300, 4, 4, 3), dtype=np.uint8), rng.random((9, 48))
    np.save(tmp_path / "pixels.npy", pixels)
    mapped = np.load(tmp_path / "pixels.npy", mmap_mode="r")
    assert_matches_a_tree(nearest(queries.reshape(9, 4, 4, 3), mapped), queries, pixels / 255)
    assert not nearest(pixels[:9], mapped)[0].any()


def test_memory_stays_far_below_the_size_of_the_training_set():
    shape = (100_000, 64)
    training = LazyRows(shape, np.dtype(float), lambda at: np.repeat(at[:, None], 64, axis=1))
    tracemalloc.start()
    distances, rows = nearest(np.full((50, 64), 98_765.25), training)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (distances[0], rows[0]) == (0.25, 98_765)
    assert peak < 8 * np.prod(shape) / 10


def test_an_honest_generator(rng):
    generated, training, held_out = rng.normal(size=(3, 2000, 8))
    result = nearness(generated, training, held_out)
    made, new = (cKDTree(training).query(x)[0] / np.sqrt(8) for x in (generated, held_out))
    assert (result.generated, result.held_out) == pytest.approx((np.median(made), np.median(new)))
    assert result.copies == np.mean(made < np.percentile(new, 1))
    assert result.copies == pytest.approx(0.01, abs=4 * np.sqrt(2 * 0.01 / 2000))
    assert str(result).startswith("No sign of memorisation")
    assert json.loads(json.dumps(dataclasses.asdict(result)))["ratio"] == result.ratio


@pytest.mark.parametrize("duplicates", [0, 30])
@pytest.mark.parametrize("share", [0.2, 1.0])
def test_a_copier_is_found_even_if_some_held_out_examples_are_duplicates(rng, share, duplicates):
    generated, training, held_out = rng.normal(size=(3, 1000, 8))
    count = int(1000 * share)
    generated[:count] = training[:count] + 0.01 * rng.normal(size=(count, 8))
    held_out[:duplicates] = training[:duplicates]
    result = nearness(generated, training, held_out)
    assert share <= result.copies <= share + 0.01 + 4 * np.sqrt(2 * 0.01 / 1000)
    assert (result.ratio < 0.1) == (share == 1)
    assert str(result).startswith("This looks like memorisation")


def test_small_sets_raise_no_false_alarm(rng):
    results = [nearness(*rng.normal(size=(3, 30, 4))) for _ in range(100)]
    assert max(result.copies for result in results) > 0.1
    assert sum(result.copies > result.chance for result in results) <= 1
    assert str(nearness(*rng.normal(size=(3, 3, 4)))).startswith("No verdict")


def test_bad_input(rng):
    x, y = rng.normal(size=(2, 5, 3))
    for sets in ((x[:, :2], x, y), (x, x[:0], y), (x, x, y[:0])):
        with pytest.raises(InputError, match="one shape"):
            nearness(*sets)
    with pytest.raises(InputError, match="training examples hold NaN"):
        nearest(x, y * np.nan)
    with pytest.raises(InputError, match="above zero"):
        nearest(x, y, 0)
    with pytest.raises(InputError, match="broadcasts"):
        nearest(x, y, np.ones(2))
    with pytest.raises(InputError, match="also a training example"):
        nearness(y, x, x)
