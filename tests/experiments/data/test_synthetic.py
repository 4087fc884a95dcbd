import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import spatial, stats
from sklearn.datasets import make_moons

from scsi_jax.experiments.data.synthetic import moons_width, synthetic_spectra, two_moons

pytestmark = pytest.mark.brief


@pytest.mark.parametrize("angle", np.linspace(0, np.pi, 6, endpoint=False))
def test_moons_have_the_law_of_scikit_learn(angle):
    theirs = 4 * (make_moons(20_000, noise=0.1, random_state=0)[0] - 0.5)
    direction = np.cos(angle), np.sin(angle)
    # The first half alone, which has the same law only if the points are shuffled.
    ours = two_moons(40_000, 0)[:20_000]
    assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


def test_width_is_the_distance_to_the_arcs():
    arcs = 4 * (make_moons(20_000)[0] - 0.5)
    points = np.random.default_rng(0).uniform(-9, 9, (500, 2))
    distance = spatial.KDTree(arcs).query(points)[0]
    assert moons_width(points) == pytest.approx(np.sqrt(np.mean(distance**2)), rel=1e-5)
    assert moons_width(two_moons(20_000, 1)) == pytest.approx(0.4, rel=0.03)


def test_spectra_peak_at_lyman_alpha():
    spectra = synthetic_spectra(1100, 0)
    assert spectra.shape == (1100, 1024)
    assert spectra.min() >= 0
    assert_allclose(spectra.mean(axis=1), 1, rtol=1e-5)
    redshift = np.geomspace(4000, 6500, 1024)[spectra.argmax(axis=1)] / 1215.7 - 1
    assert_allclose(np.quantile(redshift, [0.1, 0.5, 0.9]), [2.8, 3, 3.2], atol=0.04)


@pytest.mark.parametrize("draw", [two_moons, synthetic_spectra])
def test_the_seed_fixes_the_draw(draw):
    assert_array_equal(draw(5, 1), draw(5, 1))
    assert not np.allclose(draw(5, 1), draw(5, 2))
    assert draw(5, 1).dtype == np.float32
