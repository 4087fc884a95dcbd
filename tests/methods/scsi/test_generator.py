import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi

SMALL = {"network.width": 32, "train.batch_size": 256, "train.optimizer": "adam"}
SMALL |= {"train.learning_rate": 0.012}
SHIFT, SCALE = np.array([1e6, 0.0]), np.array([1.0, 1e-3])


def clusters(count, seed):
    rng = np.random.default_rng(seed)
    right = rng.random(count) < 0.7
    return (0.4 * rng.normal(size=(count, 2)) + np.where(right, 1.5, -1.5)[:, None]), right


@pytest.fixture(scope="module")
def generator():
    x = clusters(4000, 0)[0] * SCALE + SHIFT
    return scsi.fit_generator(x, steps=490, overrides=SMALL, progress=False)


def test_it_learns_weights_and_widths_in_awkward_units(generator):
    x = (generator.sample(4000) - SHIFT) / SCALE
    right = x.sum(axis=1) > 0
    assert_allclose(right.mean(), 0.7, atol=0.04)
    assert_allclose([x[right].mean(axis=0), x[~right].mean(axis=0)], [[1.5] * 2, [-1.5] * 2], 0.07)
    assert_allclose([x[right].std(axis=0), x[~right].std(axis=0)], 0.4, rtol=0.15)


def test_seeds_batches_and_saving(generator, tmp_path):
    generator.save(tmp_path)
    x = scsi.load(tmp_path).sample(9000, seed=1)
    assert len(np.unique(x, axis=0)) == 9000
    assert_array_equal(x, generator.sample(9000, seed=1))
    assert not np.isin(generator.sample(9000, seed=2)[:, 1], x[:, 1]).all()


def test_it_does_not_copy_its_training_set(generator):
    sets = (clusters(count, seed)[0] * SCALE + SHIFT for count, seed in ((4000, 0), (1000, 1)))
    found = generator.nearness(*sets)
    assert 0.8 < found.ratio < 1.25
    assert "No sign of memorisation" in str(found)


def test_edm_follows_its_latents():
    x, right = clusters(2000, 0)
    edm = {
        **SMALL,
        "transport.interpolant": "edm",
        "transport.solver": "heun",
        "transport.steps": 18,
    }
    model = scsi.fit_generator(x, 490, latents=right, overrides=edm, progress=False)
    new = model.sample(2000, latents=right)
    assert_allclose([new[right].mean(), new[~right].mean()], [1.5, -1.5], atol=0.1)
    assert_allclose([new[right].std(), new[~right].std()], 0.4, rtol=0.2)
    with pytest.raises(scsi.InputError, match=r"latents of shape \(3,\), but got none"):
        model.sample(3)


@pytest.mark.parametrize("n", [0, -1, 2.5, True])
def test_a_bad_count_is_refused(generator, n):
    with pytest.raises(scsi.InputError, match="whole number that is 1 or more"):
        generator.sample(n)


@pytest.mark.parametrize(
    ("x", "overrides", "message"),
    [
        (np.ones((1, 2)), {}, "from one example"),
        ([[0, 1], [np.nan, 2]], {}, "NaN or infinite values, first in row 1"),
        (np.eye(3), {"transport.dynamics": "sde"}, "transport.dynamics=ode"),
        (np.eye(3), {"schedule.shrink": 0.1}, "belongs to self-consistent training"),
    ],
)
def test_bad_input_is_refused(x, overrides, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit_generator(x, overrides=overrides)
