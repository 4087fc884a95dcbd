"""Biharmonic inpainting: a first guess at what a mask hides, in standardised units.

The columns of a table have no neighbours: there the guess is the mean, 0, with an error of 1.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.compiling import stored_in_order
from scsi_jax.core.batch import Latent, Observation
from scsi_jax.core.channel import Channel, Simulate
from scsi_jax.core.structure import Structure
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.stencils import correlate

# The weight of a neighbour along one axis, by offset. The tails bridge holes up to 6 pixels wide.
_TAPS = (0.003, 0.02, 0.3, 1.0, 0.3, 0.02, 0.003)
# Heavy-ball descent is stable while the step, in units of the largest eigenvalue, is below
# 2 (1 + momentum). Six steps come within 0.01 dB of the minimiser on half-masked photographs.
_ITERATIONS, _STEP, _MOMENTUM = 6, 2.9, 0.6
# The typical error of the guess beside a kept pixel, and the share of it that colours share.
_ERROR, _SHARED_BY_COLOURS = 0.2, 0.9


def _nearby(x: Float[Array, "*signal"], axes: range) -> Float[Array, "*signal"]:
    for axis in axes:
        x = correlate(x, _TAPS, axis, border="constant")
    return x


def _laplacian(u: Float[Array, "channels *grid"]) -> Float[Array, "channels *grid"]:
    """The sum of the differences to those neighbours that exist."""

    def neighbours(v: Array) -> Array:
        return functools.reduce(jnp.add, (correlate(v, (1, 0, 1), a, "constant") for a in axes))

    axes = range(1, u.ndim)
    places = np.indices(u.shape[1:])
    count = sum(1 * (at > 0) + (at < n - 1) for at, n in zip(places, u.shape[1:], strict=True))
    return neighbours(u) - np.asarray(count, u.dtype) * u


@jax.jit  # so that it is traced once, though a training step calls it five times
def interpolate(x: Float[Array, "*signal"], mask: Float[Array, "*mask"]) -> Float[Array, "*signal"]:
    """Fill hidden values from kept ones: a weighted mean, refined to make ``‖Δx‖²`` small."""
    if x.ndim < 2:
        return mask * x
    grid = grid_shape(x.shape)
    # With channels first, a CPU works on whole rows at once: three times faster.
    y, kept = (stored_in_order(jnp.moveaxis(a.reshape(*grid, -1), -1, 0)) for a in (x, mask))
    axes, step = range(1, y.ndim), _STEP / (4 * len(grid)) ** 2

    def descend(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, velocity = carry
        velocity = _MOMENTUM * velocity - step * _laplacian(_laplacian(u))
        return u + (1 - kept) * velocity, velocity

    start = jnp.where(kept > 0, y, _nearby(kept * y, axes) / (_nearby(kept, axes) + 1e-4))
    filled, _ = jax.lax.fori_loop(0, _ITERATIONS, descend, (start, jnp.zeros_like(start)))
    return jnp.moveaxis(filled, 0, -1).reshape(x.shape)


def typical_error(
    key: PRNGKeyArray, shape: Shape, mask: Float[Array, "*mask"]
) -> Float[Array, "*signal"]:
    """Noise about as large as the error of `interpolate`, which grows to 1 in wide holes."""
    z = jax.random.normal(key, shape)
    if len(shape) < 2:
        return z
    if len(shape) == 3 and shape[-1] == 3:
        grey = z.mean(axis=-1, keepdims=True)
        z = (1 + 2 * _SHARED_BY_COLOURS) ** 0.5 * grey + (1 - _SHARED_BY_COLOURS) ** 0.5 * (
            z - grey
        )
    remoteness = jnp.exp(-_nearby(mask, range(len(grid_shape(shape)))) / 0.01)
    return (_ERROR + (1 - _ERROR) * remoteness) * z


def interpolate_gaps(x: Float[Array, "*signal"], latent: Latent) -> Float[Array, "*signal"]:
    """The ``guess`` of a channel whose latent ends in a mask."""
    return interpolate(x, jax.tree.leaves(latent)[-1])


def embed_interpolated(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
    """Its ``embed``: hidden values are interpolated, and get noise as large as the error."""
    y, mask = observation.y, jax.tree.leaves(observation.latent)[-1]
    return jnp.where(mask > 0, y, interpolate(y, mask) + typical_error(key, y.shape, mask))


def embed_kriged(
    y: Float[Array, "*signal"], mask: Float[Array, "*mask"], field: Float[Array, "*signal"]
) -> Float[Array, "*signal"]:
    """Hidden values are interpolated, and get the error of interpolating a random ``field``.

    If that has the signal's spectrum, this noise has the size and the texture of the true error.
    """
    return jnp.where(mask > 0, y, field + interpolate(y - field, mask))


def embed_noise(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
    """The paper's ``embed``: hidden values are unit noise."""
    y, mask = observation
    return jnp.where(mask > 0, y, jax.random.normal(key, y.shape))


def declared(simulate: Simulate, structure: Structure | None) -> Channel:
    """The channel of a user's simulator. One that declares a mask is filled in as ours are."""
    if structure is None:
        return Channel(simulate)
    if getattr(structure, "masked", False) and not structure.error_bars:
        return Channel(simulate, embed_interpolated, interpolate_gaps, structure=structure)
    return Channel(simulate, structure=structure)
