"""Shifting and rescaling the data and the simulator together shifts and rescales the answer."""

import numpy as np
from numpy.testing import assert_allclose

import scsi_jax as scsi

JULIAN = 2_460_000.0


def noise(scale):
    return lambda rng, x: x + 0.5 * scale * rng.normal(size=x.shape)


def answers(model, y, shift, scale):
    """The means and the samples, back in the units of the clusters."""
    return [(estimate(y) - shift) / scale for estimate in (model.posterior_mean, model.restore)]


def test_a_mixture_follows_the_units(clusters):
    found = []
    for offset, scale in ((JULIAN, 1e-25), (-1e8, 1e25)):
        y = scale * (clusters[1] + offset)
        model = scsi.fit(y, noise(scale), progress=False)
        found.append(answers(model, y, scale * offset, scale))
        # Under one cluster alone it would be 0.447, and a row between the two has more doubt.
        assert 0.44 < model.posterior_std(y).mean() / scale < 0.47
    assert_allclose(*found, atol=0.01)
    assert np.std(found[0][0] - clusters[0]) < 0.49


def test_a_network_follows_the_units_and_keeps_its_bounds(clusters, short_training, no_report):
    found = []
    for shift, scale in ((0, 1), (JULIAN * 1e-20, 1e-20)):
        y, (low, high) = shift + scale * clusters[1], shift + scale * np.array([-4, 7])

        def simulate(rng, x, low=low, high=high, scale=scale):
            assert np.all((low <= x) & (x <= high))
            return noise(scale)(rng, x)

        model = scsi.fit(y, simulate, bounds=(low, high), **short_training)
        found.append(answers(model, y, shift, scale))
    assert_allclose(*found, atol=0.01)
    assert np.std(found[1][0] - clusters[0]) < 0.49
