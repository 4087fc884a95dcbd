"""The linear estimate of an image from any fixed linear measurement of it, such as projections.

The operator is measured one cosine at a time. The estimate is the posterior mean under a Gaussian
law whose spectrum is a power law, with the level, the spread and the slope that suit the real rows.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Float

from scsi_jax.channels.inverses import LinearEstimate
from scsi_jax.spaces.shapes import Shape, with_channel_axis

MOST_ENTRIES, MOST_VALUES = 2**22, 4096  # of the matrix, which is saved; of x or of y
_AT_ONCE, _REPEATS = 256, 32
_EXPONENTS = 0, 2, 3, 4  # of the power's fall with the frequency
_COLOUR = 0.3  # the spread of colour, over that of brightness
_LEAST_NOISE = 1e-4  # of the observations' variance, since the law is not the true one
_MOST_MISFIT = 0.05  # of the power that the operator passes

Simulate = Callable[[Float[np.ndarray, "n *signal"], int], Float[np.ndarray, "n *observed"]]


def simulations(shape: Shape) -> int:
    """How many examples `linear_estimate` simulates."""
    return 2 * math.prod(shape) + 2 * _REPEATS


def _cosines(coefficients: Float[np.ndarray, "n values"], shape: Shape) -> np.ndarray:
    full = coefficients.reshape(-1, *with_channel_axis(shape))
    return scipy.fft.idctn(full, axes=(1, 2, 3), norm="ortho").reshape(-1, *shape)


def _prior(shape: Shape, exponent: float) -> Float[np.ndarray, " values"]:
    """The variance of each cosine, up to a factor."""
    height, width, _ = full = with_channel_axis(shape)
    down, across, colour = np.indices(full)
    squares = (down / height) ** 2 + (across / width) ** 2 + 4 / (height * width)
    return (np.where(colour, _COLOUR**2, 1) / squares ** (exponent / 2)).ravel()


def _gains(matrix: np.ndarray, noise: float, real: np.ndarray, shape: Shape) -> np.ndarray:
    """The regression of the cosines on ``y``, under the prior that best explains the real rows."""
    centred, options = real - real.mean(axis=0), []
    variance = centred.var()
    for exponent in _EXPONENTS:
        prior = _prior(shape, exponent)
        cross = matrix * prior * max(variance - noise, 0.01 * variance) / np.mean(matrix**2 @ prior)
        covariance = cross @ matrix.T + (noise + _LEAST_NOISE * variance) * np.eye(len(matrix))
        root = np.linalg.cholesky(covariance)
        white = scipy.linalg.solve_triangular(root, centred.T, lower=True)
        options.append((np.mean(white**2) + 2 * np.log(np.diag(root)).mean(), root, cross))
    _, root, cross = min(options, key=lambda option: option[0])
    return scipy.linalg.cho_solve((root, True), cross)


def linear_estimate(
    simulate: Simulate,
    shape: Shape,
    trials: tuple[np.ndarray, np.ndarray],
    real: Float[np.ndarray, "n *observed"],
) -> LinearEstimate | None:
    """That for a linear simulator, unless its operator changes from run to run.

    Args:
        trials: The middle and the half width of a range of ``x`` in which it is linear.
    """
    (middle, half), size = trials, math.prod(shape)
    flat, amplitude = np.broadcast_to(middle, shape), np.min(half) * math.sqrt(size / 8)

    def run(x: np.ndarray, seed: int) -> np.ndarray:
        return simulate(flat + x, seed).reshape(len(x), -1)

    columns = []
    for start in range(0, size, _AT_ONCE):
        waves = amplitude * _cosines(np.eye(min(_AT_ONCE, size - start), size, start), shape)
        columns.append((run(waves, start) - run(-waves, start)) / (2 * amplitude))
    matrix, still = np.concatenate(columns).T, run(np.zeros((_REPEATS, *shape)), size)
    centre, noise = still.mean(axis=0), still.var(axis=0, ddof=1).mean()
    others = np.min(half) / 3 * np.random.default_rng(0).normal(size=(_REPEATS, size))
    predicted = others @ matrix.T
    left = np.mean((run(_cosines(others, shape), size + 1) - centre - predicted) ** 2)
    if not (left - 2 * noise < _MOST_MISFIT * np.mean(predicted**2) and np.ptp(real, axis=0).any()):
        return None

    real = real.reshape(len(real), -1)
    level = matrix[:, 0] @ (real.mean(axis=0) - centre) / max(matrix[:, 0] @ matrix[:, 0], 1e-300)
    level *= np.linalg.norm(matrix[:, 0]) > 0.01 * np.linalg.norm(matrix, axis=0).max()
    gains = _cosines(_gains(matrix, noise, real, shape), shape).reshape(len(matrix), -1).T
    mean = flat.ravel() + level / math.sqrt(size)
    offset = mean - gains @ (centre + level * matrix[:, 0])
    return LinearEstimate(gains.astype(np.float32), offset.astype(np.float32))
