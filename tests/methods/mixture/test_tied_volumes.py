"""Components that line a thin curve share one volume, unless the rows say otherwise."""

import numpy as np

from scsi_jax.experiments.data.synthetic import moons_width, two_moons
from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.cross_validation import Trainer
from scsi_jax.methods.mixture.initialisation import Draws
from scsi_jax.methods.mixture.linear import Linear
from scsi_jax.methods.mixture.settings import Settings

ROWS, NO_COVARIATES = 10_000, np.zeros((10_000, 0), np.float32)


def free_and_tied(x, noise):
    rng = np.random.default_rng(1)
    y, one = rng.normal(x, noise), np.eye(2)
    parts = one, y, np.ones((1, 2)), noise**2 * one[None], NO_COVARIATES
    evidence = Linear(*(part.astype(np.float32) for part in parts))
    draws = Draws(y[:, None], NO_COVARIATES)
    trainer = Trainer(Settings(components=(10,)), evidence, draws, np.ones(ROWS))
    free = trainer.cross_validate(rng)
    return free, trainer.with_tied_volumes(rng, free)


def test_arms_that_the_noise_hides_come_out_nearer_their_width():
    """Between data sets the width scatters by 7%, and its ratio to the free fit's by 2%."""
    x, rng = two_moons(ROWS), np.random.default_rng(2)
    free, tied = (
        moons_width(mixture.sample(rng, choice.law, NO_COVARIATES, 50_000)[0]) / moons_width(x)
        for choice in free_and_tied(x, 1.0)
    )
    assert 0.85 < tied < 0.97 * free


def test_widths_that_are_seen_to_differ_stay_free():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, ROWS)
    radius = rng.normal(3, 0.15 * np.exp(np.sin(angle)))
    free, tied = free_and_tied(radius[:, None] * np.c_[np.cos(angle), np.sin(angle)], 0.05)
    assert tied is free
