"""Skewed columns, such as fluxes or rates, on a scale like a logarithm.

A few Gaussians cannot follow a skew in each of many columns, and their best fit is too narrow. A
learnt likelihood serves any scale, so the mixture may live on one where the columns are bells.
"""

import numpy as np
from jaxtyping import Float

from scsi_jax.methods.mixture import warped
from scsi_jax.methods.mixture.cross_validation import Draws, cross_validate, standard_errors_behind
from scsi_jax.methods.mixture.em import Fit
from scsi_jax.methods.mixture.particles import Particles, Selection
from scsi_jax.methods.mixture.rows import Scaling

_LEAST_GAIN = 0.02  # nats for each row, by which a bend must bring a column nearer to a Gaussian
_KNEES, _REACHES = np.sinh(np.linspace(-2.5, 2.5, 51)), np.geomspace(0.1, 3, 12)
_STRAIGHT = 1e3  # a reach that leaves a column as it is
_CLEAR = 2.0  # standard errors


def _bend(column: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """The knee and the reach under which a column in standard units is likeliest as a Gaussian."""
    x = np.quantile(column, (np.arange(1000) + 0.5) / 1000)
    knee, reach = (grid.reshape(-1, 1) for grid in np.meshgrid(_KNEES, _REACHES))
    spread = np.arcsinh((x - knee) / reach).std(axis=1)
    gain = np.log((x.std() + 1e-9) / (spread + 1e-9)) - np.log(np.hypot(reach, x - knee)).mean(1)
    best = gain.argmax()
    return (knee[best, 0], reach[best, 0]) if gain[best] > _LEAST_GAIN else (0.0, _STRAIGHT)


def _bent_frame(scaling: Scaling, x: Float[np.ndarray, "n d"]) -> Scaling | None:
    plain = scaling.around(x)
    knee, reach = np.array([_bend(column) for column in plain.standard(x).T]).T
    if np.all(reach == _STRAIGHT):
        return None
    return scaling._replace(arcsinh=np.stack([plain.unclipped(knee), plain.scale * reach])).around(
        x
    )


def _carried(evidence: Particles, old: Scaling, new: Scaling) -> Particles:
    """The same draws, and the same reference law, in the new frame."""

    def carried(standard: np.ndarray, log_reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = old.unclipped(standard)
        log_density = log_reference + old.log_slope(x) - new.log_slope(x)
        return new.standard(x).astype(np.float32), log_density.astype(np.float32)

    selection = evidence.selection
    if selection is not None:
        selection = Selection(*carried(*selection[:2]), selection.efficiency)
    return Particles(*carried(*evidence[:2]), evidence.c, new.box, selection)


def try_arcsinh(rng: np.random.Generator, fit: Fit) -> Fit:
    """The outcome in a bent frame, if held-out rows clearly prefer that.

    One or two columns are left to the warped Gaussian.
    """
    scaling, choice, sample, evidence, draws = fit
    if scaling.arcsinh is not None or len(scaling.low) <= warped.MOST_COLUMNS:
        return fit
    x = scaling.user(draws.x)
    if (bent := _bent_frame(scaling, x[:, 0])) is None:
        return fit
    assert isinstance(evidence, Particles)
    evidence = _carried(evidence, scaling, bent)
    draws = Draws(bent.standard(x).astype(np.float32), draws.c)
    other = cross_validate(rng, evidence, draws, sample.weight, stages=1)
    best = [each.best_scores(sample.weight) for each in (choice, other)]
    if standard_errors_behind(np.column_stack(best), sample.weight)[0] < _CLEAR:
        return fit
    return Fit(bent, other, sample, evidence, draws)
