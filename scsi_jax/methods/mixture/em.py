"""Monte Carlo EM: draw each row's posterior under the law, and fit the law to those draws."""

import logging
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from scsi_jax.methods.gaussians import categorical
from scsi_jax.methods.mixture import mixture, particles, sampling
from scsi_jax.methods.mixture.cross_validation import Choice, Trainer
from scsi_jax.methods.mixture.initialisation import Draws, starts
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.particles import Particles
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.methods.mixture.sampling import Target
from scsi_jax.methods.mixture.settings import Settings

_LOG = logging.getLogger(__name__)
_FOR_MOMENTS = 2000  # draws of a law


class Fit(NamedTuple):
    """A chosen law, the units that it is in, and what can fit more laws to the same rows."""

    scaling: Scaling
    choice: Choice
    trainer: Trainer


def _defensive(rng: np.random.Generator, law: Mixture, c: np.ndarray, share: float) -> Mixture:
    """A defensive mixture: the law, with a share of a Gaussian that is twice as wide."""
    x, c = mixture.sample(rng, law, c, _FOR_MOMENTS)
    spread = Draws(x[:, None], c).spread
    broad = starts(rng, x, 0 * c, spread, [1])._replace(covariance=4 * spread[None])
    shares = np.r_[(1 - share) * law.share / law.share.sum(), share]
    return mixture.members(mixture.join([law, broad]), shares)


def _resampled(rng: np.random.Generator, evidence: Particles, law: Mixture) -> np.ndarray:
    """Posterior draws under one law, systematically resampled for another."""
    x, log_reference, c = evidence[:3]
    chances = softmax(mixture.log_densities(law, x, c) - log_reference, axis=1)
    u = (np.arange(x.shape[1]) + rng.random((len(x), 1))) / x.shape[1]
    return np.take_along_axis(x, categorical(chances[:, None], u)[..., None], axis=1)


def monte_carlo_em(
    rng: np.random.Generator,
    settings: Settings,
    target: Target,
    weight: np.ndarray,
    rounds: int,
    selects: bool = False,
    quick: bool = False,
    earlier: np.ndarray | None = None,
) -> tuple[Choice, Trainer]:
    """From the target's law, until held-out rows stop gaining.

    Args:
        weight: Those of the target's rows.
        rounds: The most that are taken.
        selects: Whether some rows go undetected.
        quick: Try only small mixtures, and no warped Gaussian.
        earlier: Posterior draws of each row, from which its Markov chains may go on.
    """
    law, c, evidence = target.law, target.c, None
    for _ in range(rounds):
        target = target._replace(law=_defensive(rng, law, c, settings.defensive_share))
        earlier = earlier if evidence is None else _resampled(rng, evidence, target.law)
        x = sampling.posterior(rng, settings, target, earlier, even=True)
        selection = particles.selection(rng, target) if selects else None
        evidence = Particles(x, mixture.log_densities(target.law, x, c), c, target.box, selection)
        trainer = Trainer(settings, evidence, Draws(sampling.shuffled(rng, x), c), weight)
        choice = trainer.cross_validate(rng, quick)
        gain, law = trainer.gain(choice, law), choice.sketch
        _LOG.debug("A round chose %s components, and gained %.4f.", choice.sizes, gain)
        if gain < settings.em_tolerance:
            break
    return choice if quick else trainer.with_warped(rng, choice), trainer
