"""The posterior of a Gaussian start, in JAX: an observation, placed in the space of the signal.

    Λ = Rᵀ W R,    η = Rᵀ W (φ(y) − b),    R = J L

``W`` holds the inverse variance of each value of the row, and is 0 in its gaps. Under a prior of
precision ``p``, the factors have the covariance ``Σ = (p + Λ)⁻¹`` and the mean ``Σ η``.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.linalg import polar

from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.start.features import Rows, is_per_row
from scsi_jax.methods.scsi.start.gaussian import Gaussian
from scsi_jax.methods.scsi.start.linearisation import LEAST_NOISE, Linearisation
from scsi_jax.methods.scsi.start.slopes import MOST_DENSE, Slopes, dense, squared

_FAINT = 0.1  # of the typical precision: a value that is seen less well is not stretched further
_GATHER_COST = 8  # An entry that is looked up costs as much as so many in a dense product.


class Belief(NamedTuple):
    """What one observation says about its signal. It is the flow's `Batch.guess`.

    Attributes:
        mean: That of the factors.
        root: A root of their covariance, if gaps or error bars give each row its own.
        spread: The root of the diagonal of their covariance.
        residual: What the factors leave of the observation, carried back and standardised.
        share: How much of each value's own variance the observation would explain.
        stratum: The row's.
        facts: Those of the whole row, standardised, and its stratum as one-hot.
    """

    mean: Float[Array, " factors"]
    root: Float[Array, "factors factors"] | None
    spread: Float[Array, " factors"]
    residual: Float[Array, " signal"]
    share: Float[Array, " signal"]
    stratum: Int[Array, ""]
    facts: Float[Array, " facts"]


def _of_stratum(table: np.ndarray, stratum: Any) -> Array:
    return jnp.asarray(table[0] if len(table) == 1 else jnp.asarray(table)[stratum])


def _inverse_root(precision: Any) -> Any:
    """The inverse of the Cholesky factor."""
    if isinstance(precision, np.ndarray):
        return np.linalg.inv(np.linalg.cholesky(precision))

    def of_one(matrix: Array) -> Array:
        lower = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower), dtype="f"), lower=True)

    # On a CPU, a batch waits for the threads, and two batches at once can hold them all for ever.
    is_cpu = jax.default_backend() == "cpu"
    return (jax.custom_batching.sequential_vmap(of_one) if is_cpu else of_one)(precision)


class _Matrices:
    """One for each stratum. Sparse ones keep the same number of entries in each of their rows."""

    def __init__(self, each: list[Slopes]):
        used = sparse.csr_array(sum(abs(sparse.csr_array(matrix)) for matrix in each))
        (rows, columns), width = used.shape, max(1, int(np.diff(used.indptr).max()))
        self._columns = None
        if _GATHER_COST * width > len(each) * columns:
            self._values = np.stack([dense(matrix) for matrix in each]).astype("f")
            return
        row, column = used.nonzero()
        place = row, np.arange(len(row)) - np.searchsorted(row, row)
        self._columns = np.zeros((rows, width), np.int32)
        self._values = np.zeros((len(each), rows, width), "f")
        self._columns[place] = column
        for values, matrix in zip(self._values, each, strict=True):
            values[place] = matrix[row, column]

    def __call__(self, stratum: Int[Array, ""], vector: Array) -> Array:
        if self._columns is None:
            return (self._values @ vector)[stratum if len(self._values) > 1 else 0]
        is_diagonal = np.array_equal(self._columns, np.arange(len(vector))[:, None])
        entries = vector[:, None] if is_diagonal else vector[self._columns]
        return (_of_stratum(self._values, stratum) * entries).sum(axis=1)


class Coordinates:
    """A flat signal as its factors and a residual. Each function takes one row or many."""

    def __init__(self, start: Gaussian):
        self.loadings, self._smoothness = start.loadings.astype("f"), start.smoothness
        self._inverse = np.linalg.pinv(start.loadings).astype("f")
        self.spread = np.sqrt(start.variance).astype("f")
        self.typical = float(np.sqrt(start.variance.mean()))

    @functools.cached_property
    def axes(self) -> Float[np.ndarray, "signal factors"]:
        """The orthonormal columns that are nearest to the loadings."""
        return polar(self.loadings)[0]

    def split(self, x: Array) -> tuple[Array, Array]:
        factors = x @ self._inverse.T
        return factors, x - factors @ self.loadings.T

    def smooth(self, white: Array) -> Array:
        """White noise, made as smooth as the signal. Its mean square stays."""
        size, smoothness = len(self.spread), self._smoothness
        if smoothness.is_flat or size**2 > MOST_DENSE:
            return smoothness.times(white, 0.5)
        return white @ smoothness.times(np.eye(size, dtype="f"), 0.5)

    def residual(self, white: Array) -> Array:
        """One of the start's size and smoothness."""
        return self.split(self.spread * self.smooth(white))[1]


class Embedding:
    """``is_tempered`` halves the precision of the prior, and gives ``Σ / 2`` as the ``root``."""

    def __init__(self, start: Gaussian, has_gaps: bool, is_tempered: bool):
        linear: Linearisation = start.linear  # type: ignore[assignment]
        self._linear, self._variance, self._is_tempered = linear, start.variance, is_tempered
        self._loadings, self._shared = start.loadings.astype("f"), linear.shared.astype("f")
        slopes, self._rank = linear.slopes, start.loadings.shape[1]
        self._forward, self._back = _Matrices(slopes), _Matrices([each.T for each in slopes])
        self._squares = _Matrices([squared(each).T for each in slopes])
        self._own = np.stack([squared(each) @ start.variance for each in slopes]).astype("f")
        responses = [np.hstack([each @ start.loadings, linear.shared]) for each in slopes]
        self._responses = np.stack(responses).astype("f")
        self.is_per_row = is_per_row(has_gaps, linear.features.gaps.size)
        weights = 1 / (linear.noise + self._own + LEAST_NOISE)
        seen = np.stack([squared(j).T @ w for j, w in zip(slopes, weights, strict=True)])
        self._floor = np.float32(_FAINT * np.median(np.sqrt(seen[seen > 0])))
        self._weights = weights

    def _solved(self, response: Any, weight: Any, xp: Any) -> tuple[Any, Any]:
        """``Σ`` of the factors and any shared noise, and the ``root`` of the factors."""
        rank, size = self._rank, response.shape[1]
        prior = np.where((np.arange(size) < rank) & self._is_tempered, 0.5, 1).astype("f")
        precision = (response.T * weight) @ response
        # Rounding must not make a sharp observation's precision indefinite.
        precision += xp.diag(prior + 1e-5 * xp.diagonal(precision))
        # In reverse, so that the factors' block of the root is that of their own covariance.
        root = _inverse_root(precision[::-1, ::-1]).T[::-1, ::-1]
        covariance = root @ root.T
        return covariance, covariance[:rank, :rank] / 2 if self._is_tempered else root[:rank, :rank]

    @functools.cached_property
    def _of_strata(self) -> list[np.ndarray]:
        pairs = zip(self._responses.astype(float), self._weights, strict=True)
        solved = zip(*(self._solved(*pair, np) for pair in pairs), strict=True)
        return [np.stack(each).astype("f") for each in solved]

    def believe(self, row: Batch) -> Belief:
        """For one standardised observation."""
        features, rank = self._linear.features, self._rank
        rows = Rows.of(jax.tree.map(lambda values: jnp.asarray(values)[None], row), row.y[None])
        stratum = features.stratum(rows)[0]
        noise = _of_stratum(self._linear.noise, stratum) * features.noise_factor(rows)[0]
        weight = features.seen(rows)[0] / (noise + _of_stratum(self._own, stratum) + LEAST_NOISE)
        gap = features.values(rows)[0] - _of_stratum(self._linear.offset, stratum)
        weight, gap = weight.astype("f"), gap.astype("f")
        if self.is_per_row:
            covariance, root = self._solved(_of_stratum(self._responses, stratum), weight, jnp)
        else:
            covariance, root = _of_stratum(self._of_strata[0], stratum), None
        pull = self._back(stratum, weight * gap) @ self._loadings, weight * gap @ self._shared
        mean = covariance @ jnp.concatenate(pull)
        fitted = self._forward(stratum, self._loadings @ mean[:rank]) + self._shared @ mean[rank:]
        seen = self._squares(stratum, weight)
        which = jax.nn.one_hot(stratum, len(features.strata))
        return Belief(
            mean[:rank],
            root,
            jnp.sqrt(jnp.diagonal(covariance)[:rank] / (2 if self._is_tempered else 1)),
            self._back(stratum, weight * (gap - fitted)) / (jnp.sqrt(seen) + self._floor),
            jnp.minimum(seen * self._variance.astype("f"), 1),
            stratum,
            jnp.concatenate([features.standard_facts(rows)[0], which], dtype="f"),
        )

    def rooted(self, belief: Belief, vectors: Array) -> Array:
        """``root @ vector``, for one row or many."""
        root = (
            _of_stratum(self._of_strata[1], belief.stratum) if belief.root is None else belief.root
        )
        return vectors @ root.T if root.ndim == 2 else (root * vectors[:, None]).sum(axis=2)
