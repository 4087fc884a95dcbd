"""Which principal components of restored examples belong to the law, and which to sampling noise.

The loop also fits the sampling noise of the observations. With ``γ`` values for each row, that
leaves false components of a strength up to ``2 √γ + γ``, which follow no other. A component that
bends with the stronger ones is known far better, since regression finds it.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from scsi_jax.methods.scsi.start.factor_analysis import NOISE_STRENGTH
from scsi_jax.methods.scsi.start.gaussian import Gaussian, principal_components, with_residual
from scsi_jax.methods.scsi.start.linearisation import Linearisation, marchenko_pastur_edge
from scsi_jax.spaces.shapes import Shape

_MARGIN = 1.25  # The strongest false component is now and then beyond the edge.
_LEADING, _ASKED = 16, 2048  # components and rows, which bound the search for neighbours
_BINS, _FEW = 32, 256  # levels of a value, and the rows on which a strength is measured
_LEAST_KEPT = 0.25  # of the variance of the residual, which also stands for the law's own error


def are_real(
    scores: Float[np.ndarray, "n factors"], strengths: Float[np.ndarray, " factors"], ratio: float
) -> Bool[np.ndarray, " factors"]:
    """For ``scores`` of variance 1, at this ``ratio`` of values to observations.

    The first always is.
    """
    least = NOISE_STRENGTH * ratio
    is_strong = strengths > max(least, _MARGIN * (marchenko_pastur_edge(ratio) - 1))
    is_strong[0] = True
    places = (scores * np.sqrt(strengths))[:, is_strong][:, :_LEADING]
    asked = slice(None, None, math.ceil(len(scores) / _ASKED))
    nearest = KDTree(places).query(places[asked], 2, eps=0.5)[1][:, 1]
    explained = np.mean(scores[asked] * scores[nearest], axis=0)  # R², by the nearest neighbour
    return is_strong | (explained * strengths > least)


def _by_level(
    residual: Float[np.ndarray, "n signal"], level: Float[np.ndarray, "n signal"]
) -> Float[np.ndarray, "n signal"]:
    """A regressogram of each value's residual on its own level."""
    found = np.empty_like(residual)
    for rows in np.array_split(np.argsort(level, axis=0), min(_BINS, len(level))):
        mean = np.take_along_axis(residual, rows, axis=0).mean(axis=0, keepdims=True)
        np.put_along_axis(found, rows, mean, axis=0)
    return found


def without_false_components(
    u: Float[np.ndarray, "n signal"],
    linear: Linearisation,
    shape: Shape,
    most: int,
    count: int,
    excess: float = 0.0,
) -> tuple[Float[np.ndarray, "n signal"], Gaussian]:
    """Centred examples, which were restored from ``count`` observations, and their factors.

    What the real components leave is shuffled among the examples, value by value unless it is
    smooth. It then widens a posterior, and does not bend it. The part that follows each value's
    level, as a floor does, counts as one more component. The rest loses ``excess`` of its strength.
    """
    loadings, ratio = principal_components(u, most), u.shape[1] / count
    scores = u @ (loadings / (loadings**2).sum(axis=0)).astype("f")
    law = with_residual(loadings[:, are_real(scores, linear.strengths(loadings), ratio)], u, shape)
    level = u @ np.linalg.pinv(law.loadings).T.astype("f") @ law.loadings.T.astype("f")

    def strength(part: np.ndarray) -> float:
        return float(linear.strengths(part[:: math.ceil(len(u) / _FEW)].T).mean())

    if strength(bend := _by_level(u - level, level)) > NOISE_STRENGTH * ratio:
        level += bend
    rest = u - level
    kept = 1 - excess / max(strength(rest), excess / (1 - _LEAST_KEPT)) if excess else 1.0
    rng = np.random.default_rng(0)
    shuffle: Any = rng.permuted if law.smoothness.is_flat else rng.permutation
    law = law._replace(variance=kept * law.variance)
    return level + math.sqrt(kept) * shuffle(rest, axis=0), law
