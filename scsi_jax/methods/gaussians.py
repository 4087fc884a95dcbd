"""The algebra of Gaussian mixtures, for the rows of a table and for the patches of an image.

`invert`, `solve` and `log_normal` serve very many small matrices at once. A matrix's own axes come
first there, so that each operation runs along the long axes. LAPACK, which takes one matrix at a
time, is a hundred times slower at these sizes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

LOG_TWO_PI = math.log(2 * math.pi)
_SMALLEST_PIVOT = 1e-12  # so that a singular matrix gives finite values


def product(a: Array, b: Array) -> Array:
    """``a @ b``, at full precision on an accelerator too."""
    return jnp.matmul(a, b, precision="highest")


def from_spectrum(
    values: Float[np.ndarray, "k d"], axes: Float[np.ndarray, "k d d"]
) -> Float[np.ndarray, "k d d"]:
    """``V diag(λ) Vᵀ``, where the columns of ``V`` are the ``axes``."""
    return (axes * values[:, None]) @ axes.swapaxes(1, 2)


def symmetric_root(covariance: Float[np.ndarray, "k d d"]) -> Float[np.ndarray, "k d d"]:
    """The symmetric square root, which a singular covariance has too."""
    values, axes = np.linalg.eigh(covariance)
    return from_spectrum(np.sqrt(np.maximum(values, 0)), axes)


def categorical(chances: Float[Any, "*#n k"], uniform: Float[Any, "*n"]) -> Int[Any, "*n"]:
    """Draws of a component by inverse transform sampling, in NumPy or in JAX."""
    return (chances.cumsum(axis=-1)[..., :-1] < uniform[..., None]).sum(axis=-1)


@jax.custom_jvp
def invert(matrix: Float[Array, "d d *batch"]) -> tuple[Float[Array, "d d *batch"], Array]:
    """The inverse and the log-determinant of positive definite matrices, by Gauss–Jordan sweeps."""
    d = len(matrix)

    def sweep(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        a, log_det = carry
        here = (jnp.arange(d) == j).reshape(d, *(1,) * log_det.ndim)
        pivot = jnp.maximum(a[j, j], _SMALLEST_PIVOT)
        column = jnp.where(here, -1, a[j])
        a = jnp.where(here[:, None] | here[None], 0, a) - column[:, None] * (column / pivot)[None]
        return (a, log_det + jnp.log(pivot)), None

    start = matrix, jnp.zeros_like(matrix[0, 0])
    (swept, log_det), _ = jax.lax.scan(sweep, start, jnp.arange(d), unroll=d <= 3)
    return -swept, log_det


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (inverse, log_det), (change,) = invert(*primals), tangents
    moved = -jnp.einsum("ij...,jk...,kl...->il...", inverse, change, inverse, precision="highest")
    return (inverse, log_det), (moved, (inverse * change).sum((0, 1)))


@jax.custom_jvp
def log_normal(offset: Float[Array, "d *batch"], covariance: Float[Array, "d d *batch"]) -> Array:
    """``log N(offset; 0, covariance)``, with one covariance for each offset."""
    return solve(offset, covariance)[0]


def solve(offset: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """The log-density, the inverse covariance, and that inverse times the offset."""
    inverse, log_det = invert(covariance)
    pull = sum((inverse[j] * offset[j] for j in range(1, len(offset))), inverse[0] * offset[0])
    distance = sum((pull[j] * offset[j] for j in range(1, len(offset))), pull[0] * offset[0])
    return -(distance + log_det + len(offset) * LOG_TWO_PI) / 2, inverse, pull


@log_normal.defjvp
def _log_normal_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (value, inverse, pull), (offset, covariance) = solve(*primals), tangents
    widening = (pull[:, None] * pull[None] - inverse) / 2
    return value, (widening * covariance).sum((0, 1)) - (pull * offset).sum(0)


def log_normals(
    x: Float[Array, "n d"], mean: Float[Array, "k d"], covariance: Float[Array, "k d d"]
) -> Float[Array, "n k"]:
    """The log-density of every point under every Gaussian.

    It is linear in ``1``, ``x_i`` and ``x_i x_j`` for ``i ≤ j``, so it is one matrix product.
    """
    d = mean.shape[1]
    i, j = np.triu_indices(d)
    monomials = jnp.concatenate([jnp.ones_like(x[:, :1]), x, x[:, i] * x[:, j]], axis=1)
    inverse, log_det = invert(jnp.moveaxis(covariance, 0, -1))
    pull = (inverse * mean.T).sum(1)
    constant = -((pull * mean.T).sum(0) + log_det + d * LOG_TWO_PI) / 2
    halves = np.where(i == j, 0.5, 1.0).astype(np.float32)[:, None]
    return product(monomials, jnp.concatenate([constant[None], pull, -halves * inverse[i, j]]))
