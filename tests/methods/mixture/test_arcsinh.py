"""A mixture on a scale like a logarithm, against SciPy's log-normal and Johnson laws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from scsi_jax.methods.mixture import storing
from scsi_jax.methods.mixture.additive import plain
from scsi_jax.methods.mixture.arcsinh import try_arcsinh
from scsi_jax.methods.mixture.cross_validation import Trainer
from scsi_jax.methods.mixture.em import Fit
from scsi_jax.methods.mixture.encoding import fit_covariate_encoder
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.initialisation import Draws
from scsi_jax.methods.mixture.particles import Particles
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.methods.mixture.settings import Settings

ROWS, SETTINGS = 1000, Settings(components=(1, 2, 3), adam_steps=300)
pytestmark = pytest.mark.brief


def fitted(x, log_density):
    """The law of rows without noise, so that each is its own posterior."""
    rng, c, weight = np.random.default_rng(0), np.zeros((ROWS, 0), np.float32), np.ones(ROWS)
    scaling = Scaling(np.zeros(3), np.ones(3), np.full(3, -np.inf), np.full(3, np.inf)).around(x)
    draws = Draws(scaling.standard(x)[:, None].astype(np.float32), c)
    reference = (log_density + np.log(scaling.scale).sum())[:, None].astype(np.float32)
    evidence = Particles(draws.x, reference, c, scaling.box, None)
    trainer = Trainer(SETTINGS, evidence, draws, weight)
    scaling, choice, _ = try_arcsinh(rng, Fit(scaling, trainer.cross_validate(rng), trainer))
    others = plain(np.ones(3)), fit_covariate_encoder(None), np.zeros((0, 0)), SETTINGS
    law = FittedMixture(scaling, choice.law, True, *others)
    return storing.from_arrays(storing.to_arrays(law, None), SETTINGS)[0]


@pytest.mark.parametrize("column", [stats.lognorm(0.7, scale=50), stats.johnsonsu(0, 1.2, loc=3)])
def test_skewed_or_heavy_columns_get_their_law_and_its_density(column):
    x, fresh = column.rvs((2, ROWS, 3), random_state=0)
    law = fitted(x, column.logpdf(x).sum(axis=1))
    assert law.scaling.arcsinh is not None
    assert abs(np.mean(law.log_density(fresh, None) - column.logpdf(fresh).sum(axis=1))) < 0.04
    assert stats.kstest(law.sample(np.random.default_rng(1), 20_000).ravel(), column.cdf)[0] < 0.03


def test_clusters_that_only_look_skewed_keep_their_scale():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 3)) + 6 * (rng.random((ROWS, 1)) < 0.15)
    assert fitted(x, np.zeros(ROWS)).scaling.arcsinh is None


def test_an_arcsinh_scaling_is_undone_and_keeps_its_bounds():
    x = np.random.default_rng(0).lognormal(size=(100, 2))
    scaling = Scaling(
        np.zeros(2), np.ones(2), np.zeros(2), np.full(2, np.inf), np.full((2, 2), 0.1)
    )
    scaling = scaling.around(x)
    assert_allclose(scaling.user(scaling.standard(x)), x)
    assert_allclose(scaling.unclipped(scaling.box[0]), 0, atol=1e-6)
