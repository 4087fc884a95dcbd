"""What a network is told beside its input: the time, and what is known about the corruption."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Condition(NamedTuple):
    """A batch of latents, sorted by how they enter a network.

    Attributes:
        image: Latents with one value or more for each position, such as a mask.
        vector: All other latents, flattened.
    """

    image: Float[Array, "batch *grid features"] | None = None
    vector: Float[Array, "batch features"] | None = None

    def with_image(self, image: Float[Array, "batch *grid more"]) -> "Condition":
        return self._replace(image=_join(image, self.image))

    def with_vector(self, vector: Float[Array, "batch more"]) -> "Condition":
        return self._replace(vector=_join(vector, self.vector))


def _join(features: Array, others: Array | None) -> Array:
    return features if others is None else jnp.concatenate([features, others], axis=-1)


def sinusoids(
    t: Float[Array, " batch"], frequencies: Float[Array, " n"]
) -> Float[Array, "batch 2*n"]:
    angles = t[:, None] * frequencies
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def harmonics(z: Float[Array, " batch"], count: int) -> Float[Array, "batch 2*count"]:
    """Waves of 1 to ``count`` periods over the range of a uniform law with unit variance.

    An angle acts through its sines and cosines, which a small network is slow to build.
    """
    return sinusoids(z, jnp.pi / 3**0.5 * jnp.arange(1, count + 1))


def time_features(t: Float[Array, " batch"]) -> Float[Array, "batch 8"]:
    """A few smooth functions of time, which is all that a small network needs."""
    return sinusoids(t, jnp.pi * jnp.array([0.5, 1.0, 2.0, 3.0]))
