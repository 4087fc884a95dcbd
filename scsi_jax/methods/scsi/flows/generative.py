"""The flow of a generator, whose interpolant ends at pure noise.

A small network spends most of its training on learning which wholes exist. Prototypes spare it
that. It is told the centre of each example's cluster, and a new example starts from a cluster that
is drawn by its share. The law is the same, since ``p(x) = Σ_k p(k) p(x | k)`` for any partition.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.cluster.vq import vq

from scsi_jax.core import edm
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel
from scsi_jax.methods.scsi.flows.flow import Call, Flow

UNCORRUPTED = Channel(lambda key, x: Observation(x))
_ROUNDS = 10  # Any partition gives the right law, so k-means need not converge.


class Prototypes(NamedTuple):
    """The standardised centres of clusters, and the share of the examples in each."""

    centres: Float[np.ndarray, "k *signal"]
    shares: Float[np.ndarray, " k"]


def find_prototypes(
    x: Float[np.ndarray, "n *signal"], most: int, members: int, seed: int
) -> Prototypes:
    """Lloyd's k-means, which drops the clusters of fewer than ``members``."""
    points = x.reshape(len(x), -1).astype(np.float32)
    centres = np.random.default_rng(seed).permutation(points)
    centres = centres[: max(1, min(most, len(x) // members))]
    for _ in range(_ROUNDS):
        labels = vq(points, centres)[0]
        counts = np.bincount(labels)
        kept = np.flatnonzero(counts >= min(members, counts.max()))
        centres = np.stack([points[labels == k].mean(axis=0) for k in kept])
    counts = np.bincount(vq(points, centres)[0], minlength=len(centres))
    return Prototypes(centres.reshape(-1, *x.shape[1:]), counts / len(x))


@dataclasses.dataclass(frozen=True, eq=False)
class GenerativeFlow(Flow):
    """Its "observations" are the examples to imitate, and their latents are its condition."""

    kind: ClassVar[str] = "generator"
    prototypes: Prototypes | None = None

    def starts(self, count: int, seed: tuple[int, int]) -> Float[np.ndarray, "count *signal"]:
        """Stand-ins for the examples to be generated, in the units of the data."""
        if self.prototypes is None:
            return np.zeros((count, *self.shape))
        centres, shares = self.prototypes
        return self.units.unstandardise(
            np.random.default_rng(seed).choice(centres, count, p=shares)
        )

    def example(self) -> tuple[Array, Batch]:
        x, batch = super().example()
        return x, batch if self.prototypes is None else batch._replace(guess=x)

    def _lift_one(self, row: Batch) -> Batch:
        if self.prototypes is None:
            return row
        centres = jnp.asarray(self.prototypes.centres)
        flat = centres.reshape(len(centres), -1)
        nearest = jnp.argmin(jnp.sum(flat**2, axis=1) - 2 * flat @ row.y.ravel())
        return row._replace(guess=centres[nearest])

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        std = edm.SIGMA_MAX if self.recipe.transport.interpolant == "edm" else 1.0
        return std * jax.random.normal(key, self.shape)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        condition, h, guess = self._condition(batch), self._on_grid(x), jnp.ones(())
        if self.prototypes is not None:
            guess = self._on_grid(batch.guess)
            condition = condition.with_image(guess)
        if self.recipe.transport.interpolant == "edm":
            b = edm.drift(lambda h, noise: call("drift", h, noise, condition), h, t)
        else:
            b = self._from_noise(lambda h: call("drift", h, t, condition), h, t, guess)
        return b.reshape(x.shape)
