"""Closed forms for a Gaussian signal in white noise of variance 1.

The channel is ``y = x + w`` and the interpolant is ``I_t = x + √t w``. If the current estimate of
the signal's law is ``N(b, Σ)``, then ``I_t ~ N(b, Σ + t I)``, and a restoration follows

    dY = (1 + ε)/2 · score(Y, 1 − s) ds + √ε dW

from the observation at ``s = 0`` to the signal at ``s = 1``. Every iterate stays Gaussian.
"""

import numpy as np
from jaxtyping import Float

__all__ = [
    "condition_number_bound",
    "em_update",
    "rate_bound",
    "score",
    "solution_map",
    "transport_cost",
    "update",
    "wasserstein",
]

Vector = Float[np.ndarray, " d"]
Matrix = Float[np.ndarray, "d d"]


def score(
    x: Float[np.ndarray, "*batch d"], t: float, mean: Vector, cov: Matrix
) -> Float[np.ndarray, "*batch d"]:
    """The gradient of the log density of ``I_t``: ``−(Σ + t I)⁻¹ (x − b)``."""
    return (mean - x) @ np.linalg.inv(cov + t * np.eye(len(cov)))


def solution_map(cov: Matrix, t: float = 1.0, s: float = 0.0, epsilon: float = 0.0) -> Matrix:
    """The matrix that carries ``Y − b`` from time ``s`` of a restoration to time ``t``.

    ``Φ(t, s) = (Σ + (1 − t) I)^p (Σ + (1 − s) I)^−p`` with ``p = (1 + ε)/2``. The paper prints
    ``t`` in both factors. The defaults give the whole restoration by the ODE.
    """
    values, vectors = _eigen(cov)
    gains = ((values + (1 - t)) / (values + (1 - s))) ** ((1 + epsilon) / 2)
    return (vectors * gains) @ vectors.T


def update(
    mean: Vector, cov: Matrix, true_mean: Vector, true_cov: Matrix, epsilon: float
) -> tuple[Vector, Matrix]:
    """One outer iteration: ``b + B (b* − b)`` and ``Σ + B (Σ* − Σ) B``, with ``B = Φ(1, 0)``."""
    gain = solution_map(cov, epsilon=epsilon)
    return mean + gain @ (true_mean - mean), cov + gain @ (true_cov - cov) @ gain


def em_update(
    mean: Vector, cov: Matrix, true_mean: Vector, true_cov: Matrix
) -> tuple[Vector, Matrix]:
    """One step of EM, the law of a posterior draw. It equals the update with ``ε = 1``."""
    return update(mean, cov, true_mean, true_cov, epsilon=1.0)


def rate_bound(cov: Matrix, true_cov: Matrix, epsilon: float) -> float:
    """``1 − (η / (1 + η))^(1 + ε)``, where ``η`` is the least eigenvalue of either matrix.

    Starting from ``cov``, every update multiplies ``‖b* − b‖²`` and the Frobenius norm
    ``‖Σ* − Σ‖`` by at most this.
    """
    eta = _least_eigenvalue(cov, true_cov)
    return 1 - (eta / (1 + eta)) ** (1 + epsilon)


def transport_cost(true_cov: Matrix, cov: Matrix) -> float:
    """``E‖Φ*(y) − Φ(y)‖²``: how far two centred models' ODEs carry the same real observation."""
    gap = solution_map(true_cov) - solution_map(cov)
    return float(np.trace(gap @ (true_cov + np.eye(len(cov))) @ gap))


def wasserstein(a: Matrix, b: Matrix) -> float:
    """The squared 2-Wasserstein distance between ``N(0, a)`` and ``N(0, b)``."""
    values, vectors = _eigen(a)
    root = (vectors * np.sqrt(values)) @ vectors.T
    overlap = np.sqrt(_eigen(root @ b @ root)[0]).sum()
    return max(float(np.trace(a + b) - 2 * overlap), 0.0)


def condition_number_bound(true_cov: Matrix) -> float:
    """``(1 + 1/η)²``, where ``η`` is the least eigenvalue of the true covariance.

    It bounds the KL divergence from the truth to a model over that between their observations.
    This holds for models with no eigenvalue below ``η``: the ratio of a collapsing one diverges.
    """
    eta = _least_eigenvalue(true_cov)
    return (1 + 1 / eta) ** 2 if eta else float("inf")


def _eigen(cov: Matrix) -> tuple[Vector, Matrix]:
    """The eigendecomposition, without the negative values that rounding can leave."""
    values, vectors = np.linalg.eigh(cov)
    return np.maximum(values, 0), vectors


def _least_eigenvalue(*covs: Matrix) -> float:
    return float(min(_eigen(cov)[0][0] for cov in covs))
