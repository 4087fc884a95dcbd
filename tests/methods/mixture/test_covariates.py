"""Covariates must not blur a law that the rows resolve."""

import numpy as np

import scsi_jax as scsi
from benchmarks.catalogues import planets
from scsi_jax.methods.mixture.encoding import fit_covariate_encoder
from scsi_jax.methods.mixture.initialisation import starts


def test_idle_covariates_leave_the_start_to_the_peaks_of_x():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([-1, 1], (2000, 1)), 0.2)
    start = starts(rng, x, rng.normal(size=(2000, 1)), np.eye(1), [6])
    assert abs(start.gate).max() < 0.01
    assert starts(rng, x, x + rng.normal(0, 0.1, x.shape), np.eye(1), [2]).gate.max() > 0.8


def test_a_few_far_covariates_do_not_stand_out_once_encoded():
    values = np.r_[np.random.default_rng(0).lognormal(size=1000), 500][:, None]
    assert abs(fit_covariate_encoder(values)(values, len(values))[:, 0]).max() == 4


def test_error_bars_as_covariates_deepen_the_valley_of_the_planets(real_data):
    with np.load(real_data / "planets/kepler.npz") as file:
        y, std = np.log(file["radius"])[:, None], (file["error"] / file["radius"])[:, None]
    model = scsi.fit(y, scsi.channels.error_bars(), known=std, covariates=std, progress=False)
    assert planets.valley(model.generate(200_000)) < planets.valley(y)
    assert model.verdict.grade != "wrong"
