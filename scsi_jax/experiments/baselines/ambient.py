"""Ambient Diffusion (Daras et al., 2023): a diffusion model from masked examples ``y = A x``.

The denoiser is shown ``x_t = (1 − t) x + t z`` through a mask ``Ã`` that hides a little more than
``A`` does, and is scored on all that ``A`` kept:

    E ‖A (D(Ã, Ã x_t, t) − x)‖²    is least at    D = E[x | Ã x_t, Ã]

since it cannot tell which hidden values will be scored. A sample keeps one mask throughout. What
that mask shows follows the ODE, and the rest ends at ``D``, a conditional mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.inpainting import interpolate
from scsi_jax.channels.registry import describe
from scsi_jax.core.channel import Channel
from scsi_jax.core.interpolants import per_example
from scsi_jax.core.transport import Field, Transport, solve
from scsi_jax.errors import InputError
from scsi_jax.experiments.baselines.dps import Batch

Mask = Float[Array, "batch *mask"]
Times = Float[Array, " batch"]

_HIDDEN_ERROR = 0.3  # the typical error of a hidden value at t = 0, in standardised units


def require_masks(channel: Channel) -> None:
    """Refuse any channel but one that hides values at random and leaves the others exact."""
    if not (channel.structure.exact and channel.structure.gap == 1):
        raise InputError(
            "Ambient Diffusion takes the values that were seen as exact, and hides more of them "
            "in the same way. So it needs random_mask alone, and this channel has "
            f"{', then '.join(stage['name'] for stage in describe(channel))}. Leave it out."
        )


def hide_more(key: PRNGKeyArray, mask: Mask, share: float) -> Mask:
    """``Ã``: each value that ``A`` kept is hidden with the chance ``share``."""
    return mask * (jax.random.uniform(key, mask.shape) >= share)


def filled(x: Batch, shown: Mask) -> Batch:
    """The same first guess as our own restorer has."""
    return jax.vmap(interpolate)(shown * x, shown)


def _reach(t: Array, shown: Mask) -> Array:
    """How far the network moves ``D``. Shown values need no moving at ``t = 0``."""
    return t + _HIDDEN_ERROR * (1 - t) * (1 - shown)


def denoise(network: Field, x: Batch, t: Times, shown: Mask) -> Batch:
    """``D``, from a generator's network that is told ``shown``. There it gives the drift."""
    x, time = filled(x, shown), per_example(t, x)
    b = network(x, t)
    return x + time * x - _reach(time, shown) * (b + x)


def scored_drift(network: Field, x: Batch, t: Times, y: Batch, kept: Mask, shown: Mask) -> Batch:
    """A drift whose error on the interpolant from ``y`` is that of ``D``, where ``A`` kept it."""
    time = per_example(t, x)
    return (x - y) / time + kept * (y - denoise(network, x, t, shown)) / _reach(time, shown)


def sample(transport: Transport, network: Field, noise: Batch, shown: Mask) -> Batch:
    """New examples, each under a fixed mask."""
    x = solve(jax.random.key(0), transport, lambda x, t: network(filled(x, shown), t), noise)
    return denoise(network, x, jnp.zeros(len(x)), shown)
