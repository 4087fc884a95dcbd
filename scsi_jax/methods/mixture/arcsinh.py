"""The inverse hyperbolic sine as a scale for skewed columns, such as fluxes or rates.

A few Gaussians cannot follow a skew in each of many columns, and their best fit is too narrow. A
learnt likelihood serves any scale, so the mixture may live on one where the columns are bells.
"""

import numpy as np
from jaxtyping import Float

from scsi_jax.methods.mixture import warped
from scsi_jax.methods.mixture.cross_validation import best_of, standard_errors_behind
from scsi_jax.methods.mixture.em import Fit
from scsi_jax.methods.mixture.encoding import johnson_misfit
from scsi_jax.methods.mixture.particles import Particles, Selection
from scsi_jax.methods.mixture.rows import Scaling, Signals

_LEAST_GAIN = 0.02  # nats for each row, by which it must bring a column nearer to a Gaussian
_KNEES, _REACHES = np.sinh(np.linspace(-2.5, 2.5, 51)), np.geomspace(0.1, 3, 12)  # to search
_STRAIGHT = 1e3  # a reach that leaves a column as it is


def _knee_and_reach(column: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """Those under which a column in standard units is likeliest as a Gaussian."""
    x = np.quantile(column, (np.arange(1000) + 0.5) / 1000)
    knee, reach = (grid.reshape(-1, 1) for grid in np.meshgrid(_KNEES, _REACHES))
    gain = np.log(x.std() + 1e-9) - johnson_misfit(x, knee, reach)
    best = gain.argmax()
    return (knee[best, 0], reach[best, 0]) if gain[best] > _LEAST_GAIN else (0.0, _STRAIGHT)


def _arcsinh_scaling(scaling: Scaling, x: Signals) -> Scaling | None:
    plain = scaling.around(x)
    knee, reach = np.array([_knee_and_reach(column) for column in plain.standard(x).T]).T
    if np.all(reach == _STRAIGHT):
        return None
    return plain._replace(arcsinh=np.stack([plain.unclipped(knee), plain.scale * reach])).around(x)


def _carried(evidence: Particles, old: Scaling, new: Scaling) -> Particles:
    """The same draws, and the same reference law, in the new units."""

    def carried(standard: np.ndarray, log_reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = old.unclipped(standard)
        log_density = log_reference + old.log_slope(x) - new.log_slope(x)
        return new.standard(x).astype(np.float32), log_density.astype(np.float32)

    selection = evidence.selection
    if selection is not None:
        selection = Selection(*carried(*selection[:2]), selection.efficiency)
    return Particles(*carried(*evidence[:2]), evidence.c, new.box, selection)


def try_arcsinh(rng: np.random.Generator, fit: Fit) -> Fit:
    """The fit on an arcsinh scale, if held-out rows clearly prefer that.

    One or two columns are left to the warped Gaussian.
    """
    old, choice, trainer = fit
    settings, evidence, draws, weight = trainer
    if old.arcsinh is not None or len(old.low) <= warped.MOST_COLUMNS:
        return fit
    x = old.user(draws.x)
    if (new := _arcsinh_scaling(old, x[:, 0])) is None:
        return fit
    assert isinstance(evidence, Particles)
    draws = draws._replace(x=new.standard(x).astype(np.float32))
    trainer = trainer._replace(evidence=_carried(evidence, old, new), draws=draws)
    other = trainer.cross_validate(rng, quick=True)
    scores = np.column_stack([best_of(each.scores, weight) for each in (choice, other)])
    wins = standard_errors_behind(scores, weight)[0] > settings.arcsinh_margin
    return Fit(new, other, trainer) if wins else fit
