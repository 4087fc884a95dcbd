"""A warped Gaussian: a Gaussian copula whose columns are skewed, or have other tails.

Each column of a correlated Gaussian ``z`` goes through a curve whose slope is

    s'(z) = exp(skew · z + tail · z²).

``skew`` alone gives a log-normal law, a positive ``tail`` one like Student's, and −1/2 a uniform
one. A free mixture needs dozens of numbers for these, which noisy rows cannot settle. A grid of
small Gaussians in ``z``, carried through the curves, keeps the law a mixture.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scsi_jax.methods.gaussians import product
from scsi_jax.methods.mixture.ascent import Evidence, ascend, batches, covariance_of, log_wideness
from scsi_jax.methods.mixture.mixture import Mixture, of_gaussians
from scsi_jax.methods.mixture.settings import Settings

MOST_COLUMNS = 2  # The grid grows as a power of their number.
_SPACINGS, _REACH, _OVERLAP = (0.4, 0.75), 3.6, 0.6  # of the grid; the last is a std in spacings
_LEVELS, _SHARES = np.polynomial.legendre.leggauss(8)  # for the integral of the slope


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


def _laws(shape: _Shape, middle: Float[Array, " d"], start: Float[Array, "d d"]) -> tuple:
    """The warped law, and the Gaussian before it is warped."""
    nodes, logit, std = _grid(len(middle))
    root, centre = _root(shape, start), middle + product(shape.shift, start.T)
    scale = jnp.linalg.norm(root, axis=2)[:, None]
    mixing = root / scale.swapaxes(1, 2)
    z = product(jnp.asarray(nodes), mixing.swapaxes(1, 2))
    low, high = (scale * _curve(shape, z + step) for step in (-std, std))
    mean, width = centre[:, None] + (low + high) / 2, (high - low) / 2
    warped = of_gaussians(logit, mean, covariance_of(width[..., None] * mixing[:, None]))
    return warped, of_gaussians(np.zeros(1), centre[:, None], covariance_of(root[:, None]))


@functools.partial(jax.jit, static_argnums=0)
def _maximise(
    settings: Settings,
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
        prior = settings.width_prior * log_wideness(plain.covariance, spread).sum()
        prior -= (shape.skew**2 + shape.tail**2).sum()
        return len(weights) * fit + prior + evidence.log_prior(plain, rows, settings)

    zero = jnp.zeros((weights.shape[1], len(middle)), jnp.float32)
    shape = _Shape(zero, zero, zero[..., None] * zero[:, None], zero, zero)
    shape = ascend(objective, shape, batches, settings.learning_rate)
    mean = jax.tree.map(lambda a: a.mean(axis=0, keepdims=True), shape)
    return _laws(shape, middle, start)[0], _laws(mean, middle, start)[0]


def maximise(
    rng: np.random.Generator,
    settings: Settings,
    evidence: Evidence,
    middle: Float[np.ndarray, " d"],
    spread: Float[np.ndarray, "d d"],
    weights: Float[np.ndarray, "n m"],
) -> tuple[Mixture, Mixture]:
    """From the Gaussian of these moments: a member for each column of weights, and their mean."""
    floats = map(np.float32, (middle, spread, np.linalg.cholesky(spread), weights))
    rows = batches(rng, evidence, len(weights), settings.adam_steps)
    return jax.device_get(_maximise(settings, evidence, *floats, rows))
