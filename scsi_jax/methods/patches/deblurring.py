"""From a denoised, blurred plane ``z`` to a sharp one, by Richardson–Lucy with momentum.

    x ← x Kᵀ(z / K x) / Kᵀ1

Given the counts themselves, that fits their noise before it has found the detail. Given their
posterior mean, it can go many times further.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from scsi_jax.methods.patches.layout import Plane


def _blur(x: Plane, kernel: Float[Array, "down across"]) -> Plane:
    """With a mirrored border."""
    padded = jnp.pad(x, [(side // 2,) * 2 for side in kernel.shape], "reflect")
    size = [next_fast_len(length, real=True) for length in padded.shape]
    full = jnp.fft.irfft2(jnp.fft.rfft2(padded, size) * jnp.fft.rfft2(kernel, size), size)
    return full[kernel.shape[0] - 1 :, kernel.shape[1] - 1 :][: len(x), : x.shape[1]]


@jax.jit
def deblur(z: Plane, kernel: Float[Array, "down across"], steps: int) -> Plane:
    """``z`` is positive and of order 1. ``n`` steps go as far as about ``n² / 8`` plain ones."""
    adjoint = jax.linear_transpose(lambda x: _blur(x, kernel), z)
    seen = jnp.maximum(adjoint(jnp.ones_like(z))[0], 1e-3)
    least = 1e-6 * z.max()

    def step(i: Array, state: tuple[Plane, Plane]) -> tuple[Plane, Plane]:
        x, before = state
        # Nesterov's momentum on log x. The clip keeps it stable where x falls towards zero.
        ahead = x * jnp.clip(x / before, 0.25, 4) ** (i / (i + 3))
        ratio = z / jnp.maximum(_blur(ahead, kernel), least)
        return jnp.maximum(ahead * adjoint(ratio)[0] / seen, least), x

    start = jnp.maximum(adjoint(z)[0] / seen, least)
    return jax.lax.fori_loop(0, steps, step, (start, start))[0]
