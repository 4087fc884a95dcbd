"""From a denoised, blurred plane or volume ``z`` to a sharp one, by Richardson–Lucy with momentum.

    x ← x Kᵀ(z / K x) / Kᵀ1

Given the counts themselves, that fits their noise before it has found the detail. Given their
posterior mean, it can go many times further.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft

Grid = Float[Array, "*grid"]

_FAINTEST = 0.02  # Of waves that a blur passes less than this, the data can say nothing.


def _blur(x: Grid, kernel: Float[Array, "*taps"]) -> Grid:
    """With a mirrored border. An axis along which nothing is blurred is not transformed."""
    axes = tuple(axis for axis, side in enumerate(kernel.shape) if side > 1 or axis >= x.ndim - 2)
    padded = jnp.pad(x, [(side // 2,) * 2 for side in kernel.shape], "reflect")
    size = [fft.next_fast_len(padded.shape[axis], real=True) for axis in axes]
    spectrum = jnp.fft.rfftn(padded, size, axes) * jnp.fft.rfftn(kernel, size, axes)
    inside = (slice(side - 1, side - 1 + n) for side, n in zip(kernel.shape, x.shape, strict=True))
    return jnp.fft.irfftn(spectrum, size, axes)[*inside]


@jax.jit
def deblur(z: Grid, kernel: Float[Array, "*taps"], steps: int) -> Grid:
    """``z`` is positive and of order 1. ``n`` steps go as far as about ``n² / 8`` plain ones."""
    adjoint = jax.linear_transpose(lambda x: _blur(x, kernel), z)
    seen = jnp.maximum(adjoint(jnp.ones_like(z))[0], 1e-3)
    least = 1e-6 * z.max()

    def step(i: Array, state: tuple[Grid, Grid]) -> tuple[Grid, Grid]:
        x, before = state
        # Nesterov's momentum on log x. The clip keeps it stable where x falls towards zero.
        ahead = x * jnp.clip(x / before, 0.25, 4) ** (i / (i + 3))
        ratio = z / jnp.maximum(_blur(ahead, kernel), least)
        return jnp.maximum(ahead * adjoint(ratio)[0] / seen, least), x

    start = jnp.maximum(adjoint(z)[0] / seen, least)
    return jax.lax.fori_loop(0, steps, step, (start, start))[0]


def sharpener(kernel: np.ndarray, grid: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """A nearly exact linear inverse of the blur. It leaves out the border, where it would ring."""
    times = [-(-side // (2 * n)) for side, n in zip(kernel.shape, grid, strict=True)]
    passed = abs(fft.rfftn(kernel, [2 * k * n for k, n in zip(times, grid, strict=True)]))
    passed = passed[*(slice(0, k * n, k) for k, n in zip(times, grid, strict=True))]
    gain, inner = passed / (passed**2 + _FAINTEST**2), [slice(n // 8, n - n // 8) for n in grid]
    return lambda x: fft.idctn(gain * fft.dctn(x))[*inner]
