"""Is the mean of an observation linear in the signal?"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

SIMULATIONS = 6  # of each example
_STEP = 0.15  # in spreads: about the size of fine detail
_MOST_CURVATURE, _SURPRISE = 0.1, 4.0  # a share of the slope's power; standard errors


def is_linear(
    simulate: Callable[[np.ndarray, int], np.ndarray],
    x: Float[np.ndarray, "n *signal"],
    spread: float,
) -> bool:
    """By second differences around ``x``, where ``simulate(x, seed)`` repeats with its seed.

    A step may change the noise too, which cancels in the product of differences under two seeds.
    """
    step, dither = (_STEP * spread * np.random.default_rng(0).normal(size=(2, *x.shape))).astype(
        x.dtype
    )
    x = x + dither  # Rounded values lie in the middle of their steps, where no bend shows.
    slopes, bends = [], []
    for seed in range(2):
        low, middle, high = (simulate(x + sign * step, seed) for sign in (-1, 0, 1))
        slopes.append(high - low)
        bends.append(high + low - 2 * middle)
    slope, bend = (np.nan_to_num(a * b).reshape(len(x), -1) for a, b in (slopes, bends))
    error = bend.std() / np.sqrt(bend.size)
    return bool(
        slope.mean() > 0 and bend.mean() < _MOST_CURVATURE * slope.mean() + _SURPRISE * error
    )
