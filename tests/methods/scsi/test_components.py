"""What the sampler of a factor network learns from, and the curve that all values share."""

import numpy as np
import pytest

from scsi_jax.methods.scsi.flows import curve
from scsi_jax.methods.scsi.flows.embedding import Coordinates
from scsi_jax.methods.scsi.start.components import without_false_components
from scsi_jax.methods.scsi.start.gaussian import with_residual
from scsi_jax.methods.scsi.start.linearisation import Linearisation
from scsi_jax.spaces.units import Units

COUNT, SIZE = 2000, 40  # False components then have a strength of 0.09 to 0.3.
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0].T
UNIT_NOISE = Linearisation(None, None, [np.eye(SIZE)], None, np.ones((1, SIZE)))


def cleaned(x, most=16, excess=0.0):
    u = (x - x.mean(axis=0)).astype("f")
    return without_false_components(u, UNIT_NOISE, (SIZE,), most, COUNT, excess)


def test_a_weak_component_stays_only_if_it_bends_with_a_strong_one():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, COUNT, 1))
    x = 4 * a * AXES[0] + 0.3 * (a**2 - 1) * AXES[1] + 0.5 * b * AXES[2]
    u, law = cleaned(x + rng.normal(0, 0.1, x.shape))
    assert law.loadings.shape[1] == 2
    assert np.corrcoef(u @ AXES[1], a[:, 0] ** 2)[0, 1] > 0.9
    assert np.var(u @ AXES[2]) < 0.05  # of 0.26
    assert u.var(axis=0) == pytest.approx(x.var(axis=0) + 0.01, rel=0.15)


@pytest.mark.parametrize(("excess", "variance"), [(0.2, 0.005), (9.0, 0.0025)])
def test_the_residual_loses_its_excess_but_not_all(excess, variance):
    rng = np.random.default_rng(4)
    x = rng.normal(4 * rng.normal(size=(COUNT, 1)) * AXES[0], 0.1)
    assert np.var(cleaned(x, excess=excess)[0] @ AXES[1:].T) == pytest.approx(variance, rel=0.15)


def test_a_floor_outlasts_the_shuffle():
    rng = np.random.default_rng(2)
    x = 0.3 * np.maximum(rng.normal(size=(COUNT, 3)) @ rng.normal(size=(3, SIZE)), 0)
    u, law = cleaned(x, most=3)
    residual = Coordinates(law).split(x - x.mean(axis=0))[1]
    # A shuffle of the whole residual would make an error of twice its variance.
    assert np.var(u - x + x.mean(axis=0)) < 1 * np.var(residual)


def test_the_curve_is_one_function_of_the_level_that_the_factors_give():
    rng = np.random.default_rng(3)
    a, shift = rng.normal(size=(8, 1)), rng.normal(size=SIZE)
    law = with_residual(AXES[:1].T, rng.normal(size=(100, SIZE)), (SIZE,))
    about, t = (Coordinates(law), Units(shift, np.full(SIZE, 2.0))), np.full((8, 1), 0.5)
    x, knots = a * AXES[0], np.tile([1.0, 0, 0, 0], (8, 1))
    found = curve.bent(0 * x, x, t, knots, *about)
    unit = np.sqrt(np.mean(((shift - np.median(shift)) / 2) ** 2) + 1 / SIZE)
    z = ((shift + 2 * x - np.median(shift)) / (2 * unit) + 1) / 0.45
    np.testing.assert_allclose(found, unit * z / (1 + z**2), atol=1e-5)
    np.testing.assert_allclose(curve.bent(0 * x, x + AXES[1], t, knots, *about), found, atol=1e-5)
    np.testing.assert_allclose(curve.bent(x, x, t, 0 * knots, *about), x, atol=1e-6)
