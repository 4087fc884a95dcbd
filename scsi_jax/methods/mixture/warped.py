"""The next simplest law after a Gaussian: one whose columns are skewed, or have other tails.

Each column of a correlated Gaussian ``z`` goes through a curve whose slope is

    s'(z) = exp(skew · z + tail · z²).

``skew`` alone gives a log-normal law, a positive ``tail`` one like Student's, and −1/2 a uniform
one. A free mixture needs dozens of numbers for these, which noisy rows cannot settle. A grid of
small Gaussians in ``z``, carried through the curves, keeps the law a mixture.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scsi_jax.methods.mixture.ascent import Evidence, ascend, batches, log_wideness
from scsi_jax.methods.mixture.gaussians import product
from scsi_jax.methods.mixture.mixture import Mixture

MOST_COLUMNS = 2  # The grid grows as a power of their number.
_SPACINGS, _REACH, _OVERLAP = (0.4, 0.75), 3.6, 0.6  # of the grid; the last is a std in spacings
_NARROWEST = 3e-3
_LEVELS, _SHARES = np.polynomial.legendre.leggauss(8)


class _Shape(NamedTuple):
    """Of each member, relative to the start."""

    shift: Float[Array, "m d"]
    size: Float[Array, "m d"]
    factor: Float[Array, "m d d"]
    skew: Float[Array, "m d"]
    tail: Float[Array, "m d"]


def _grid(d: int) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"], float]:
    """The means, log-weights and std of Gaussians that add up to a standard one."""
    spacing = _SPACINGS[d - 1]
    line = spacing * np.arange(-(_REACH // spacing), _REACH // spacing + 1)
    z = np.array([at for at in itertools.product(line, repeat=d) if np.dot(at, at) <= _REACH**2])
    std = _OVERLAP * spacing
    return z, -(z**2).sum(axis=1) / (2 * (1 - std**2)), std


def _curve(shape: _Shape, z: Float[Array, "m k d"]) -> Float[Array, "m k d"]:
    """Scaled and shifted so that the skew and the tail barely move the mean and the width."""
    skew, tail = shape.skew[:, None], shape.tail[:, None] / 2
    along = z * (_LEVELS[:, None, None, None] + 1) / 2
    slope = jnp.exp(jnp.minimum(skew * along + tail * (along**2 - 0.5), 8))
    return z * (_SHARES[:, None, None, None] * slope).sum(axis=0) / 2 - skew / 3


def _root(shape: _Shape, start: Float[Array, "d d"]) -> Float[Array, "m d d"]:
    identity = jnp.eye(len(start))
    return product(start, identity + jnp.tril(shape.factor)) * jnp.exp(shape.size)[:, None]


def _of_parts(logit: Array, mean: Float[Array, "m k d"], root: Float[Array, "m k d d"]) -> Mixture:
    m, k, d = mean.shape
    covariance = product(root, root.swapaxes(2, 3)) + _NARROWEST**2 * jnp.eye(d)
    none = (jnp.zeros((m * k, *shape)) for shape in ((0,), (0, d), (0,)))
    parts = jnp.tile(logit, m), mean.reshape(-1, d), covariance.reshape(-1, d, d), *none
    whole = *parts, jnp.repeat(jnp.eye(m), k, axis=0), jnp.ones(m)
    return Mixture(*(part.astype(jnp.float32) for part in whole))


def _laws(shape: _Shape, middle: Float[Array, " d"], start: Float[Array, "d d"]) -> tuple:
    """The warped law, and the Gaussian before it is warped."""
    nodes, logit, std = _grid(len(middle))
    root, centre = _root(shape, start), middle + product(shape.shift, start.T)
    scale = jnp.linalg.norm(root, axis=2)[:, None]
    mixing = root / scale.swapaxes(1, 2)
    z = product(jnp.asarray(nodes), mixing.swapaxes(1, 2))
    low, high = (scale * _curve(shape, z + step) for step in (-std, std))
    mean, width = centre[:, None] + (low + high) / 2, (high - low) / 2
    warped = _of_parts(jnp.asarray(logit), mean, width[..., None] * mixing[:, None])
    return warped, _of_parts(jnp.zeros(1), centre[:, None], root[:, None])


@jax.jit
def _maximise(
    evidence: Evidence,
    middle: Float[Array, " d"],
    spread: Float[Array, "d d"],
    start: Float[Array, "d d"],
    weights: Float[Array, "n m"],
    batches: Int[Array, "t b"],
) -> tuple[Mixture, Mixture]:
    def objective(shape: _Shape, rows: Int[Array, " b"]) -> Float[Array, ""]:
        law, plain = _laws(shape, middle, start)
        fit = (weights[rows] * evidence.log_likelihood(law, rows)).mean(axis=0).sum()
        prior = log_wideness(plain.covariance, spread) - (shape.skew**2 + shape.tail**2).sum()
        return len(weights) * fit + prior + evidence.log_prior(plain, rows)

    zero = jnp.zeros((weights.shape[1], len(middle)), jnp.float32)
    shape = _Shape(zero, zero, zero[..., None] * zero[:, None], zero, zero)
    shape = ascend(objective, shape, batches)
    mean = jax.tree.map(lambda a: a.mean(axis=0, keepdims=True), shape)
    return _laws(shape, middle, start)[0], _laws(mean, middle, start)[0]


def maximise(
    rng: np.random.Generator,
    evidence: Evidence,
    middle: Float[np.ndarray, " d"],
    spread: Float[np.ndarray, "d d"],
    weights: Float[np.ndarray, "n m"],
) -> tuple[Mixture, Mixture]:
    """From the Gaussian of these moments: a member for each column of weights, and their mean."""
    floats = (
        np.asarray(part, np.float32)
        for part in (middle, spread, np.linalg.cholesky(spread), weights)
    )
    return jax.device_get(_maximise(evidence, *floats, batches(rng, evidence, len(weights))))
