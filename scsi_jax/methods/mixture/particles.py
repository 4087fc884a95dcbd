"""The Monte Carlo likelihood of a law, from posterior draws under another (Geyer, 1994).

With draws ``x_j`` from the posterior of a row under a reference law ``r``,

    p(y) / r(y) ≈ mean_j p(x_j) / r(x_j).

Fitting ``p`` to one draw for each row is one round of stochastic EM. Many draws for each row let
one round go as far as about that many.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scsi_jax.methods.gaussians import product
from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.mixture import TINY, Mixture
from scsi_jax.methods.mixture.rows import in_blocks
from scsi_jax.methods.mixture.sampling import NEVER, Target
from scsi_jax.methods.mixture.settings import Settings

# Draws that measure the share which is detected: for all rows at once, or for each row.
_SHARED_DRAWS, _OWN_DRAWS = 2**16, 64
_HAND = 16  # of the shared ones, that each row brings to a batch
_DRAWS_IN_A_BATCH = 4096


class Selection(NamedTuple):
    """Draws of the reference law, for all rows or for each, and their chances of detection."""

    x: Float[Any, "#n g d"]
    log_reference: Float[Any, "#n g"]
    efficiency: Float[Any, "#n g"]

    def of_rows(self, rows: Int[Array, " b"]) -> "Selection":
        """Shared draws are dealt out, since a fit would learn the luck of any few of them."""
        if len(self.x) > 1:
            return Selection(*(a[rows] for a in self))
        hands = (a.reshape(-1, _HAND, *a.shape[2:]) for a in self)
        return Selection(*(a[rows % len(a)].reshape(1, -1, *a.shape[2:]) for a in hands))

    @property
    def is_inside(self) -> Any:
        """A draw outside the bounds has a huge reference density, and so no weight."""
        return self.log_reference < -NEVER / 2

    @property
    def chance(self) -> Float[np.ndarray, " #n"]:
        """Of detection, under the reference law. No row stands for over a thousand."""
        found = (self.efficiency * self.is_inside).sum(axis=1)
        return np.maximum(found / np.maximum(self.is_inside.sum(axis=1), 1), 1e-3)


@functools.partial(jax.jit, static_argnums=2)
def _select(seed: Array, target: Any, count: int) -> Selection:
    x = mixture.quasi_random(jax.random.key(seed), target.law, target.c, count)
    efficiency, log_law = target.rows.efficiency(x), target.log_prior(x)
    log_reference = jnp.broadcast_to(jnp.where(log_law > NEVER, log_law, -NEVER), efficiency.shape)
    x = jnp.broadcast_to(x, (*efficiency.shape, x.shape[2]))
    return Selection(x, log_reference, efficiency)


def selection(rng: np.random.Generator, target: Target) -> Selection:
    """For a likelihood that has an ``efficiency``, as an emulator's has."""
    target = target._replace(law=mixture.padded(target.law))

    def select(block: np.ndarray, count: int = _OWN_DRAWS) -> Selection:
        return _select(rng.integers(2**31), target.take(block), count)

    if target.has_own_pools:
        return in_blocks(select, np.arange(len(target.c)))
    return jax.device_get(select(np.arange(1), _SHARED_DRAWS))


def _ratios(law: Mixture, x: Array, log_reference: Array, c: Array) -> Float[Array, "n g k"]:
    """Each component's density over the reference's, within what float32 can sum."""
    return jnp.exp((mixture.log_terms(law, x, c) - log_reference[..., None]).clip(-60, 40))


class Particles(NamedTuple):
    """Posterior draws under a reference law, as `ascent.Evidence` on laws that are cut to a box."""

    x: Float[Any, "n draws d"]
    log_reference: Float[Any, "n draws"]
    c: Float[Any, "n f"]
    box: Float[Any, "2 d"]
    selection: Selection | None

    @property
    def batch_size(self) -> int:
        return max(_DRAWS_IN_A_BATCH // self.x.shape[1] // (2 if self.c.shape[1] else 1), 1)

    def _shares(self, law: Mixture, rows: Int[Array, " b"]) -> tuple[Array, Array]:
        """Of each component, as ``(#b, k)``: what lies in the box, and of that what is detected."""
        c = self.c[rows]
        inside = mixture.mass_within(law, self.box, c) + 1e-6
        if self.selection is None:
            return inside, jnp.ones_like(inside)
        x, log_reference, efficiency = self.selection.of_rows(rows)
        ratio = _ratios(law, x, log_reference, c)
        total, found = (product(a[:, None], ratio)[:, 0] for a in (1 + 0 * efficiency, efficiency))
        if len(x) == 1:  # One far draw must not swell the total, which would lift every row.
            total = jnp.minimum(total, x.shape[1] * inside)
        return inside, (found + 1e-12) / (total + 1e-12) + 1e-4

    def log_likelihood(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, "b m"]:
        """Given that the row lies in the box and was detected."""
        c, (inside, detected) = self.c[rows], self._shares(law, rows)
        ratio = _ratios(law, self.x[rows], self.log_reference[rows], c).mean(axis=1)
        weight = jnp.exp(mixture.log_weights(law, c))
        found, reached = (product(weight * a, law.membership) for a in (ratio, inside * detected))
        return jnp.log(found + TINY) - jnp.log(reached + TINY)

    def log_prior(self, law: Mixture, rows: Int[Array, " b"], settings: Settings) -> Array:
        """Nothing else stops a component from hiding where no row can be seen."""
        inside, detected = (jnp.log(a.mean(axis=0)).sum() for a in self._shares(law, rows))
        return inside + settings.detection_prior * detected
