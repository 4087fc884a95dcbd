"""How the simulations of restored examples differ from the real rows, in two ways that last.

A round of the loop corrects the law only as far as it is wide. So along a thin direction the
solver's small bias adds up in the mean, and a residual that is too wide narrows slowly.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import linalg

from scsi_jax.methods.scsi.start.features import Rows
from scsi_jax.methods.scsi.start.gaussian import Gaussian
from scsi_jax.methods.scsi.start.linearisation import Linearisation
from scsi_jax.methods.scsi.start.slopes import SIGNIFICANT, Slopes, squared

_RIDGE = 0.1  # of the mean information, so that a blind direction stays where it is
_CG_STEPS = 100


class Discrepancy(NamedTuple):
    """What should change in the examples.

    Attributes:
        shift: The Gauss–Newton step that gives their simulations the real rows' mean.
        excess: The strength by which their residual is surely too wide.
    """

    shift: Float[np.ndarray, " signal"] | float = 0.0
    excess: float = 0.0


class _Summary(NamedTuple):
    """Of some rows: the mean of ``Jᵀ W (φ − b)``, each stratum's ``J`` and part of the mean ``W``,
    and the squared norm of what the factors leave of each row, in units of its noise."""

    pull: Float[np.ndarray, " signal"]
    strata: list[tuple[Slopes, Float[np.ndarray, " observed"]]]
    energy: Float[np.ndarray, " n"]


def _summary(start: Gaussian, rows: Rows) -> _Summary:
    linear: Linearisation = start.linear  # type: ignore[assignment]
    features, count = linear.features, len(rows.y)
    stratum, values, seen = features.stratum(rows), features.values(rows), features.seen(rows)
    noise, pull = np.where(seen, linear.variance(rows), np.inf), np.zeros(len(start.variance))
    strata, energy = [], np.zeros(count)
    for each in np.unique(stratum):
        index, slopes = stratum == each, linear.slopes[each]
        gaps = values[index] - linear.offset[each]
        weight = 1 / (noise[index] + (squared(slopes) @ start.variance).astype("f"))
        pull += (weight * gaps).sum(axis=0) @ slopes / count
        strata.append((slopes, weight.sum(axis=0) / count))
        response = np.hstack([slopes @ start.loadings, linear.shared])
        axes = np.linalg.qr(np.sqrt(strata[-1][1])[:, None] * response)[0].astype("f")
        white = gaps / np.sqrt(noise[index])
        energy[index] = ((white - white @ axes @ axes.T) ** 2).sum(axis=1)
    return _Summary(pull, strata, energy)


def discrepancy(start: Gaussian, real: Rows, made: Rows) -> Discrepancy:
    """Between ``real`` rows and those ``made`` from their restorations."""
    wanted, found, size = _summary(start, real), _summary(start, made), len(start.variance)
    ridge = _RIDGE * sum(np.sum(w @ squared(slopes)) for slopes, w in wanted.strata) / size

    def normal(step: np.ndarray) -> np.ndarray:
        return sum(w * (slopes @ step) @ slopes for slopes, w in wanted.strata) + ridge * step

    matrix = linalg.LinearOperator((size, size), normal, dtype=float)
    shift = linalg.cg(matrix, wanted.pull - found.pull, maxiter=_CG_STEPS)[0]
    error = math.sqrt(sum(each.energy.var() / len(each.energy) for each in (wanted, found)))
    excess = found.energy.mean() - wanted.energy.mean() - SIGNIFICANT * error
    return Discrepancy(shift, max(float(excess), 0.0))
