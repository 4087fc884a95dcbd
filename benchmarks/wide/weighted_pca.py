"""Weighted PCA by expectation maximisation (Bailey, 2012; Tsalmantza and Hogg, 2012).

A row is ``mean + c @ basis``, and each value has a weight: its inverse variance, or 0 in a gap.
With ``prior``, ``c`` is standard normal, which makes it factor analysis with known noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Rows = Float[np.ndarray, "n d"]

_RIDGE = 1e-6  # Against a singular system, where a row or a column is all but unseen.


def _systems(weights: np.ndarray, moments: np.ndarray, ridge: float) -> np.ndarray:
    """For each row of weights, the weighted sum of the matrices ``moments``, plus a ridge."""
    return np.tensordot(weights, moments, 1) + ridge * np.eye(moments.shape[-1])


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None]


class Components(NamedTuple):
    mean: Float[np.ndarray, " d"]
    basis: Float[np.ndarray, "rank d"]
    prior: bool

    def infer(self, y: Rows, weights: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each row's coefficients, and the inverse of their covariance."""
        precision = _systems(weights, _outer(self.basis.T), 1 if self.prior else _RIDGE)
        right = (weights * (y - self.mean)) @ self.basis.T
        return np.linalg.solve(precision, right[..., None])[..., 0], precision

    def predict(self, y: Rows, weights: Rows) -> Rows:
        return self.mean + self.infer(y, weights)[0] @ self.basis


def fit(y: Rows, weights: Rows, rank: int, rounds: int, prior: bool = False) -> Components:
    """Start from plain PCA with the mean in the gaps. ``y`` must be finite there too."""
    mean = (weights * y).sum(0) / (weights.sum(0) + _RIDGE)
    filled = np.where(weights > 0, y - mean, 0)
    variances, axes = np.linalg.eigh(filled.T @ filled / len(y))
    model = Components(mean, (axes * np.sqrt(abs(variances))).T[-rank:], prior)
    for _ in range(rounds):
        coefficients, precision = model.infer(y, weights)
        coefficients = np.c_[np.ones(len(y)), coefficients]  # The mean is fitted with the basis.
        moments = _outer(coefficients)
        if prior:
            moments[:, 1:, 1:] += np.linalg.inv(precision)
        right = (weights * y).T @ coefficients
        solved = np.linalg.solve(_systems(weights.T, moments, _RIDGE), right[..., None])[..., 0].T
        model = Components(solved[0], solved[1:], prior)
    return model
