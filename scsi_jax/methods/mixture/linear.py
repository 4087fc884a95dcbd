"""Closed forms where ``y = A x + noise`` and the noise is Gaussian.

A component ``N(μ, Σ)`` then gives ``y ~ N(A μ, A Σ Aᵀ + N)``, and a Gaussian posterior.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from scsi_jax.methods.gaussians import log_normal, log_normals, product, solve
from scsi_jax.methods.mixture.mixture import Mixture, by_member, log_shares, log_weights, moments
from scsi_jax.methods.mixture.settings import Settings


class Linear(NamedTuple):
    """Rows in standard units, as `ascent.Evidence`. One ``noise`` and ``seen`` may serve all."""

    matrix: Float[Any, "p d"]
    y: Float[Any, "n p"]
    seen: Float[Any, "#n p"]
    noise: Float[Any, "#n p p"]
    c: Float[Any, "n f"]

    @property
    def is_shared(self) -> bool:
        return len(self.noise) == len(self.seen) == 1 and not self.c.shape[1]

    @property
    def batch_size(self) -> int:
        """Smaller where each row has matrices of its own, so that a step costs about the same."""
        return 512 if self.is_shared else max(32, min(256, 1024 // len(self.matrix) ** 2))

    def take(self, rows: Int[Any, " b"]) -> "Linear":
        return Linear(self.matrix, *(a[rows] if len(a) > 1 else a for a in self[1:]))

    def log_likelihood(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, "b m"]:
        batch = self.take(rows)
        if self.is_shared:
            mean, covariance = _predicted(law, batch)
            terms = log_normals(batch.y, mean[:, 0].T, jnp.moveaxis(covariance[:, :, 0], -1, 0))
        else:
            offset, covariance = _offsets(law, batch)
            terms = log_normal(offset, covariance)
        return by_member(law, terms + log_weights(law, batch.c))

    def log_prior(
        self, law: Mixture, rows: Int[Array, " b"], settings: Settings
    ) -> Float[Array, ""]:
        return jnp.zeros(())


def _predicted(law: Mixture, rows: Linear) -> tuple[Array, Array]:
    """The moments of ``y`` under each component. An unseen value is a standard normal."""
    a, seen = rows.matrix, rows.seen.T[..., None]
    mapped = law._replace(
        mean=product(law.mean, a.T),
        covariance=product(product(a, law.covariance), a.T),
        slope=product(law.slope, a.T),
    )
    mean, covariance = moments(mapped, rows.c)
    covariance += jnp.moveaxis(rows.noise, 0, -1)[..., None]
    identity = jnp.eye(len(a))[:, :, None, None]
    return seen * mean, jnp.where(seen[:, None] * seen[None] > 0, covariance, identity)


def _offsets(law: Mixture, rows: Linear) -> tuple[Array, Array]:
    mean, covariance = _predicted(law, rows)
    return (rows.y * rows.seen).T[..., None] - mean, covariance


def _responsibilities(law: Mixture, rows: Linear) -> tuple[Array, Array, Array]:
    """For each row and component: its log-odds, the precision of ``y``, and the pull on ``y``."""
    terms, precision, pull = solve(*_offsets(law, rows))
    return terms + log_shares(law, rows.c), precision, pull


@jax.jit
def posterior_mean(law: Mixture, rows: Linear) -> Float[Array, "n d"]:
    """The Wiener estimates of the components, weighted by their responsibilities."""
    odds, _, pull = _responsibilities(law, rows)
    mean, covariance = moments(law, rows.c)
    back = jnp.einsum("pd,pnk->dnk", rows.matrix, pull, precision="highest")
    return ((mean + (covariance * back).sum(1)) * jax.nn.softmax(odds)).sum(-1).T


def _root(covariance: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """A square root that allows zero variances, and variances of very different sizes."""
    std = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    unit = jnp.where(std > 0, std, 1)
    correlation = covariance / unit[..., None] / unit[..., None, :]
    return std[..., None] * jnp.linalg.cholesky(correlation + 1e-5 * jnp.eye(std.shape[-1]))


@jax.jit
def posterior_draws(
    seeds: Int[Array, " draws"], law: Mixture, rows: Linear
) -> Float[Array, "n draws d"]:
    """Matheron's rule: draw a component, a signal and its noise, and correct them by the misfit."""
    odds, precision, _ = _responsibilities(law, rows)
    (n, p), d, every = rows.y.shape, law.mean.shape[1], jnp.arange(len(rows.y))
    mean, covariance = moments(law, rows.c)
    noise_root = _root(rows.noise)

    def of(a: Array, k: Int[Array, " n"]) -> Array:
        return jnp.moveaxis(a[..., every % a.shape[-2], k], -1, 0)

    def draw(seed: Int[Array, ""]) -> Float[Array, "n d"]:
        pick, signal, noise = jax.random.split(jax.random.key(seed), 3)
        k = jax.random.categorical(pick, odds)
        own = of(covariance, k)
        x = of(mean, k)[..., None] + product(_root(own), jax.random.normal(signal, (n, d, 1)))
        y = product(rows.matrix, x) + product(noise_root, jax.random.normal(noise, (n, p, 1)))
        misfit = (rows.y[..., None] - y) * rows.seen[..., None]
        return (x + product(product(own, rows.matrix.T), product(of(precision, k), misfit)))[..., 0]

    return jax.lax.map(draw, seeds).swapaxes(0, 1)


@functools.partial(jax.jit, static_argnums=2)
def transported(law: Mixture, rows: Linear, steps: int) -> Float[Array, "n d"]:
    """Carry ``y = x + noise`` to the clean law along the exact drift of ``x + s · noise``.

    The steps in ``s`` shrink towards zero, and more so for a noisier row.
    """
    curvature = jnp.arcsinh(1 + 8 * jnp.sqrt(jnp.trace(rows.noise, axis1=1, axis2=2)))[:, None]

    def drift(t: Array, x: Float[Array, "n d"], args: Any) -> Float[Array, "n d"]:
        s, pace = jax.jvp(
            lambda t: jnp.sinh(curvature * t) / jnp.sinh(curvature), (t,), (jnp.ones_like(t),)
        )
        partly = rows._replace(y=x, noise=rows.noise * s[..., None] ** 2)
        odds, _, pull = _responsibilities(law, partly)
        score = (pull * jax.nn.softmax(odds)).sum(-1).T
        return pace * s * product(rows.noise, score[..., None])[..., 0]

    term = diffrax.ODETerm(drift)  # type: ignore[arg-type]
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), 1.0, 0.0, -1 / steps, rows.y).ys[0]  # type: ignore[index]
