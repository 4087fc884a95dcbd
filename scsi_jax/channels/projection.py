"""Projection onto a random subspace."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.blur import linear_map
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch, Observation, named
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.errors import InputError, require_integer

_LARGEST_BASIS = 2**20


def _project(basis: Float[Array, "rank d"], x: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
    coefficients = jnp.dot(basis, x.ravel(), precision="highest")
    return jnp.dot(coefficients, basis, precision="highest").reshape(x.shape)


@register
def random_projection(rank: int) -> Channel:
    """Project orthogonally onto a uniformly random subspace: ``y = Aᵀ A x``, shaped like ``x``.

    The latent is ``A``, whose ``rank`` orthonormal rows each have ``x.size`` entries. The embedding
    fills the rest of the space with unit noise.

    Args:
        rank: The dimension of the subspace.
    """
    require_integer(1, rank=rank)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if rank > x.size:
            raise InputError(
                f"rank is {rank}, but an example of shape {x.shape} has only {x.size} values. "
                f"Give a rank of {x.size} or less."
            )
        if rank * x.size > _LARGEST_BASIS:
            raise InputError(
                f"random_projection({rank}) would keep a basis of {rank} x {x.size} numbers for "
                f"each example, and the limit is {_LARGEST_BASIS:,}. Lower the rank, or use "
                "random_mask, which projects onto random coordinates."
            )
        q, r = jnp.linalg.qr(jax.random.normal(key, (x.size, rank), x.dtype))
        basis = jnp.where(jnp.diag(r) < 0, -q, q).T  # QR's own signs are not uniform.
        return Batch(_project(basis, x), latents=named(basis, "basis"))

    def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        # Standardising and later noise both move y off the subspace, so it is projected again.
        y, basis = observation
        noise = jax.random.normal(key, y.shape, y.dtype)
        return noise + _project(basis, y - noise)

    return from_runner(Runner(draw), linear_map(), embed)
