"""Non-local Bayes (Lebrun, Buades and Morel, 2013): a Gaussian for each group of similar patches.

A mixture knows what is common in a frame. The groups add what is rare and repeats close by, such as
one long edge. Their laws come from a first estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from scsi_jax.methods.patches.layout import Layout, Plane

_GROUPS_AT_ONCE = 128


class Groups(NamedTuple):
    """How patches are grouped, as in `Settings`. The layout's stride is that between groups."""

    layout: Layout
    reach: int
    size: int
    cosines: int
    inflation: float


def nonlocal_bayes(
    groups: Groups, y: Plane, first: Plane, noise: Float[Array, "pixels pixels"]
) -> Plane:
    """The posterior mean of each patch in its groups, averaged. ``first`` stands where none is.

    Args:
        groups: The sizes.
        y: The noisy plane.
        first: An estimate of the clean one.
        noise: The covariance of a patch's noise.
    """
    dense = Layout(groups.layout.shape)
    noisy, clean = dense.cut(y), dense.cut(first)
    grid = noisy.shape[:2]
    down, across = map(_searched, grid, [groups.reach] * 2, groups.layout.stride)
    noisy, clean = (patches.reshape(-1, dense.pixels) for patches in (noisy, clean))
    features = clean @ dense.basis(groups.cosines).T
    count = min(groups.size, (down.shape[1] - 1) * (across.shape[1] - 1))

    def restore(centre: Int[Array, ""], near: Int[Array, " near"]) -> tuple[Array, Array]:
        distances = jnp.sum((features[near] - features[centre]) ** 2, axis=-1)
        members = near[jax.lax.top_k(-distances, count)[1]]
        mean = clean[members].mean(axis=0)
        centred = clean[members] - mean
        covariance = groups.inflation / count * centred.T @ centred
        # The last term keeps a group of very high contrast within single precision.
        covariance += noise + 1e-6 * jnp.trace(covariance) * jnp.eye(len(noise))
        excess = cho_solve(cho_factor(covariance), (noisy[members] - mean).T)
        return members, noisy[members] - excess.T @ noise

    def add(totals: tuple[Array, Array], places: Any) -> tuple[Any, None]:
        rows, columns = places[0] * grid[1], places[1]
        near = (rows[1:, None] + columns[:, None, 1:]).reshape(len(columns), -1)
        members, restored = jax.vmap(restore)(rows[0] + columns[:, 0], near)
        return (totals[0].at[members].add(restored), totals[1].at[members].add(1)), None

    parts = -(-len(across) // _GROUPS_AT_ONCE)
    across = np.resize(across, (parts, -(-len(across) // parts), across.shape[1]))
    places = np.repeat(down, parts, axis=0), np.tile(across, (len(down), 1, 1))
    start = 1e-3 * clean, jnp.full(len(clean), 1e-3)  # so faint that any group outweighs it
    total, counts = jax.lax.scan(add, start, places)[0]
    return dense.join(total.reshape(*grid, -1), counts.reshape(grid))


def _searched(length: int, reach: int, stride: int) -> Int[np.ndarray, "groups 1+near"]:
    """Along one axis, the place of each group, and then the places that it searches."""
    centres, width = np.arange(0, length, stride), min(2 * reach + 1, length)
    starts = np.clip(centres - reach, 0, length - width)
    return np.column_stack([centres, starts[:, None] + np.arange(width)])
