"""The least-squares losses whose minimisers are the fields of an interpolant.

    drift           b(t, x) = E[dI_t/dt | I_t = x]
    denoiser        g(t, x) = E[z | I_t = x]
    combined drift  v(t, x) = b(t, x) + (ε_t / γ_t) g(t, x)

Where a target grows without bound towards an end, its time gets less weight. That tames the
gradient and leaves the minimiser as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.core.interpolants import (
    EDGE,
    Coefficient,
    Interpolant,
    derivative,
    epsilon_over_gamma,
    interpolate,
    per_example,
)


class Draw(NamedTuple):
    """A batch of points ``I_t`` on an interpolant, with their velocities and their noise."""

    t: Float[Array, " batch"]
    point: Float[Array, "batch *signal"]
    velocity: Float[Array, "batch *signal"]
    z: Float[Array, "batch *signal"]
    weight: Float[Array, "batch *signal"] | None = None


class Emphasis(NamedTuple):
    """Which times are trained, as ``times(key, n)``, and how an error at each is weighted."""

    times: Callable[[PRNGKeyArray, int], Float[Array, " batch"]]
    weight: Coefficient


def uniform_times(key: PRNGKeyArray, n: int, endpoint_share: float) -> Float[Array, " n"]:
    """Stratified times. A share ``endpoint_share`` is exactly 1, where the posterior is read."""
    u = (jax.random.uniform(key) + jnp.arange(n) / n) % 1
    return jnp.clip(u / (1 - endpoint_share), EDGE, 1)


def draw(
    key: PRNGKeyArray,
    interpolant: Interpolant,
    x0: Float[Array, "batch *signal"],
    x1: Float[Array, "batch *signal"],
    endpoint_share: float = 0.0,
    emphasis: Emphasis | None = None,
) -> Draw:
    """Draw a point between each pair, at `uniform_times` or at those of ``emphasis``."""
    time_key, noise_key = jax.random.split(key)
    t = uniform_times(time_key, len(x0), endpoint_share)
    t = t if emphasis is None else emphasis.times(time_key, len(x0))
    z = jax.random.normal(noise_key, x0.shape)
    return Draw(t, *interpolate(interpolant, t, x0, x1, z), z)


def mirrored(interpolant: Interpolant, sample: Draw) -> Draw:
    """The same draw with ``−z`` for ``z``."""
    t, point, velocity, z, weight = sample
    zero = jnp.zeros_like(z)
    shift, change = interpolate(interpolant, t, zero, zero, -2 * z)
    return Draw(t, point + shift, velocity + change, -z, weight)


def weighted(emphasis: Emphasis, b: Array, sample: Draw) -> tuple[Array, Draw]:
    """A drift and its target, both scaled by the weight of their time."""
    weight = per_example(emphasis.weight(sample.t), b)
    return weight * b, sample._replace(velocity=weight * sample.velocity)


def _squared_error(
    error: Float[Array, "batch *signal"], size: Float[Array, " batch"], sample: Draw
) -> Scalar:
    squares = (error / per_example(jnp.maximum(jnp.abs(size), 1), error)) ** 2
    return jnp.mean(squares if sample.weight is None else sample.weight * squares)


def drift_loss(b: Float[Array, "batch *signal"], sample: Draw, interpolant: Interpolant) -> Scalar:
    """``E |b(t, I_t) − dI_t/dt|²``."""
    return _squared_error(b - sample.velocity, derivative(interpolant.beta, sample.t), sample)


def denoiser_loss(g: Float[Array, "batch *signal"], sample: Draw) -> Scalar:
    """``E |g(t, I_t) − z|²``."""
    return _squared_error(g - sample.z, jnp.ones_like(sample.t), sample)


def combined_drift_loss(
    v: Float[Array, "batch *signal"], sample: Draw, interpolant: Interpolant
) -> Scalar:
    """``E |v(t, I_t) − dI_t/dt − (ε_t / γ_t) z|²``."""
    ratio = epsilon_over_gamma(interpolant, sample.t)
    target = sample.velocity + per_example(ratio, v) * sample.z
    size = jnp.maximum(ratio, derivative(interpolant.beta, sample.t))
    return _squared_error(v - target, size, sample)
