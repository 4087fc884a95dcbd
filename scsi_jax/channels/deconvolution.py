"""Tikhonov deconvolution of a small kernel that differs from image to image."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

Image = Float[Array, "H W C"]
Kernel = Float[Array, "k k"]

# The weight of the squared gradient in `fixed_inverse`. It suits noise of about 0.1 std.
_SMOOTHNESS = 0.06
_LEAST_SMOOTHNESS = 1e-4
_STEEPNESS = 2.0  # Photographs have less power at the finest scales than their steps suggest.
_LEAST_SIGNAL = 0.05  # of the noise's part in the steps
_DAMPING = 0.01  # of the preconditioner, whose border is not the problem's
_ITERATIONS = 4


def within_reach(side: int) -> Bool[np.ndarray, "side side"]:
    """The taps that `correlate` uses: all but the corners of a large kernel."""
    reach = side // 2
    return np.hypot(*np.mgrid[:side, :side] - reach) < math.hypot(reach + 1, 1)


def correlate(x: Image, kernel: Kernel) -> Image:
    """Correlate with zeros beyond the border. Rows are kept flat, so that the sum vectorises."""
    (height, width, colours), reach = x.shape, len(kernel) // 2
    rows = jnp.pad(x.reshape(height, -1), [(reach, reach), (reach * colours, reach * colours)])
    shifts = (
        kernel[i, j] * rows[i : i + height, j * colours : (j + width) * colours]
        for i, j in np.argwhere(within_reach(len(kernel))).tolist()
    )
    return sum(shifts, jnp.zeros((), x.dtype)).reshape(x.shape)


def _gradient_product(a: Image, b: Image) -> Float[Array, " C"]:
    down, right = (jnp.diff(a, axis=axis) * jnp.diff(b, axis=axis) for axis in (0, 1))
    return down.sum((0, 1)) + right.sum((0, 1))


def _without_border(y: Image, kernel: Kernel) -> tuple[Image, Float[Array, " C"]]:
    """``y`` less what a flat surround contributed, renormalised, and the level of that surround.

    In standardised units the level is unknown. The smoothest result decides it.
    """
    inside = correlate(jnp.ones_like(y[..., :1]), kernel)
    u, v = y / inside, 1 / inside - 1
    level = _gradient_product(u, v) / (_gradient_product(v, v) + 1e-6)
    return u - v * level, level


def _spectra(kernel: Kernel, grid: tuple[int, ...]) -> tuple[Array, np.ndarray]:
    """The responses of the kernel and of the Laplacian, at the frequencies of ``rfft2``."""
    u, v = 2 * np.pi * np.fft.fftfreq(grid[0])[:, None], 2 * np.pi * np.fft.rfftfreq(grid[1])
    response = jnp.fft.rfft2(kernel, grid) * np.exp(0.5j * (len(kernel) - 1) * (u + v))
    return response, 4 - 2 * np.cos(u) - 2 * np.cos(v)


def fixed_inverse(y: Image, kernel: Kernel) -> Image:
    """The minimiser of ``|kernel * x - y|² + _SMOOTHNESS |∇x|²``, with a mirrored border.

    The kernel must be point-symmetric.
    """
    margin, planes = len(kernel) - 1, jnp.moveaxis(_without_border(y, kernel)[0], -1, 0)
    padded = jnp.pad(planes, [(0, 0), (margin,) * 2, (margin,) * 2], "symmetric")
    response, laplacian = _spectra(kernel, grid := padded.shape[1:])
    gain = response.real / (response.real**2 + _SMOOTHNESS * laplacian)
    x = jnp.fft.irfft2(gain * jnp.fft.rfft2(padded), grid)
    return jnp.moveaxis(x, 0, -1)[margin : margin + y.shape[0], margin : margin + y.shape[1]]


def _parts(x: Array, axis: int = -1) -> tuple[Array, Array]:
    """The brightness, which is the mean over the channels, and the colour, which is the rest."""
    brightness = x.mean(axis, keepdims=True)
    return brightness, x - brightness


def _smoothness(part: Image, kernel: Kernel, variance: Scalar) -> Scalar:
    """The noise's variance, over that of the steps between neighbours before they were blurred."""
    noise = 4 * variance
    steps = jnp.mean(_gradient_product(part, part)) / math.prod(part.shape[:2])
    signal = jnp.maximum(steps - noise, _LEAST_SIGNAL * noise) / jnp.sum(kernel**2)
    weight = _STEEPNESS * variance / jnp.where(signal > 0, signal, 1)
    return jnp.maximum(weight, _LEAST_SMOOTHNESS)


def fitted_inverse(y: Image, kernel: Kernel, variance: Scalar) -> Image:
    """The minimiser of ``|kernel * x - y|² + λ |∇x|²``, under noise of that variance.

    Brightness and colour each get their ``λ`` from ``y``. What lies beyond the border is unknown
    too, so it may be dark, as in the simulator, or more of the scene, as in a tile or a photograph.
    """
    reach, channels = len(kernel) // 2, y.shape[-1]
    around = [(reach, reach), (reach, reach), (0, 0)]
    seen = np.pad(np.ones((*y.shape[:2], 1), np.float32), around)
    y = y - (centre := y.mean((0, 1)))

    inner, level = _without_border(y, kernel)
    is_flat = _gradient_product(inner, inner).sum() < _gradient_product(y, y).sum()
    start = jnp.where(is_flat, jnp.pad(inner - level, around) + level, jnp.pad(y, around, "edge"))
    shares = 1 / channels, 1 - 1 / channels
    parts = zip(_parts(jnp.where(is_flat, inner, y)), shares, strict=True)
    weights = [_smoothness(part, kernel, share * variance) for part, share in parts]
    response, laplacian = _spectra(kernel, grid := tuple(n + 2 * reach for n in seen.shape[:2]))
    gains = [1 / (abs(response) ** 2 + weight * laplacian + _DAMPING) for weight in weights]

    def normal(x: Image) -> Image:
        brightness, colour = _parts(x)
        weighted = weights[0] * brightness + weights[1] * colour
        total = correlate(correlate(x, kernel) * seen, kernel[::-1, ::-1])
        for axis in (0, 1):
            step = (np.diff(seen, axis=axis) == 0) * jnp.diff(weighted, axis=axis)
            total -= jnp.diff(step, axis=axis, prepend=0, append=0)
        return total

    def nearly_inverse(x: Image) -> Image:
        brightness, colour = _parts(jnp.fft.rfft2(jnp.moveaxis(x, -1, 0), grid), 0)
        found = jnp.fft.irfft2(gains[0] * brightness + gains[1] * colour, grid)
        return jnp.moveaxis(found, 0, -1)[: x.shape[0], : x.shape[1]]

    wanted = correlate(jnp.pad(y, around), kernel[::-1, ::-1])
    x, _ = jax.scipy.sparse.linalg.cg(normal, wanted, start, maxiter=_ITERATIONS, M=nearly_inverse)
    return centre + x[reach : reach + y.shape[0], reach : reach + y.shape[1]]
