"""A drift as a filter of a first guess ``g``, whose weights a network gives at each position.

    r = x − g,    d = g − smooth(g),    f = s_b u + c d + Σ_j w_j (g_j − g),    b = a r + f

The sum runs over the neighbours ``j``. The network gives ``u``, ``a``, ``c`` and ``w``, and is told
how much ``g`` changes towards each neighbour, so it can follow an edge of any contrast and colour.
Where a value is hidden, the interpolant ends at the guess plus noise. There ``b`` is
`gaussian_drift`, with ``−f`` as the mean, so that all times train the same estimate.
"""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from scsi_jax.networks.preconditioning import GATES, local_mean
from scsi_jax.networks.resampling import Features

_FLAT = 0.3  # of the residual's scale: smaller differences count as no edge
_TAP = 0.25  # a neighbour's weight, for an output of 1
_LOG_RATIO, _LEAST_RATIO, _MOST_LOG_RATIO = -0.5, 1e-3, 10.0

Planes = Float[Array, "batch channels *grid"]


def filter_gates(axes: int) -> int:
    """How many more output channels than ``x`` has the network of `filtered` needs."""
    return GATES + 3**axes - 1


def gaussian_drift(r: Array, t: Array, mean: Array, log_ratio: Array) -> Array:
    """The exact drift of ``r = (1 − t) δ + t σ z``, if ``δ`` is Gaussian with variance ``ρ σ²``.

        a = (t − (1 − t) ρ) / ((1 − t)² ρ + t²),    b = a (r − (1 − t) mean) − mean

    A mean and a ``log_ratio`` that depend on ``r`` can give any other drift for ``0 < t < 1``.
    ``log_ratio`` is ``log ρ`` up to a constant, and ``ρ`` has a floor.
    """
    rho = jnp.exp(jnp.minimum(log_ratio, _MOST_LOG_RATIO) + _LOG_RATIO) + _LEAST_RATIO
    a = (t - (1 - t) * rho) / ((1 - t) ** 2 * rho + t**2)
    return a * (r - (1 - t) * mean) - mean


def _planes(x: Features) -> Planes:
    """With channels first, a CPU works on whole rows at once."""
    return jnp.moveaxis(x, -1, 1)


def _differences(g: Planes) -> list[Planes]:
    """``g_j − g`` for each neighbour, which is 0 beyond the border."""
    grid = g.shape[2:]
    padded = jnp.pad(g, [(0, 0), (0, 0), *[(1, 1)] * len(grid)], "edge")
    corners = (c for c in itertools.product(range(3), repeat=len(grid)) if set(c) != {1})
    windows = ([slice(i, i + n) for i, n in zip(c, grid, strict=True)] for c in corners)
    return [padded[(..., *window)] - g for window in windows]


def filtered(
    network: Callable[[Features], Features],
    x: Features,
    guess: Features,
    drift_scale: float,
    residual_scale: float,
    t: Float[Array, " batch"],
    hidden: Features | None = None,
) -> Features:
    """The drift ``b``. ``hidden`` is 1 where the linear interpolant ends at noise around ``g``."""
    t, channels = t.reshape(-1, *[1] * (x.ndim - 1)), x.shape[-1]
    r, d, differences = x - guess, guess - local_mean(guess), _differences(_planes(guess))
    contrast = jnp.stack([jnp.mean(step**2, axis=1) for step in differences], axis=-1)
    contrast = jnp.log(contrast / residual_scale**2 + _FLAT**2)
    level = contrast.mean(axis=-1, keepdims=True)
    told = r if hidden is None else r * (1 - t * hidden)  # at t = 1 it is nothing but noise
    features = guess / 2, told / residual_scale, d / residual_scale, 0.7 * (contrast - level)
    output = _planes(network(jnp.concatenate([*features, level / 2], axis=-1)))

    u, (a, c, *w) = (
        output[:, :channels],
        jnp.split(output[:, channels:], GATES + len(differences), 1),
    )
    f = drift_scale * u + c * _planes(d)
    f += _TAP * sum(weight * step for weight, step in zip(w, differences, strict=True))
    b = a * _planes(r) + f
    if hidden is not None:
        b = jnp.where(_planes(hidden) > 0, gaussian_drift(_planes(r), t, -f, a), b)
    return jnp.moveaxis(b, 1, -1)


def from_noise(
    network: Callable[[Features], Features], r: Features, t: Float[Array, " batch"], guess: Features
) -> Features:
    """The drift from unit noise, for a network that gives each value's mean and variance.

    It has `GATES` more output channels than ``r``: the variance, and a gate on the guess.
    """
    t = t.reshape(-1, *[1] * (r.ndim - 1))
    output = network(r / jnp.hypot(1 - t, t))
    u, log_ratio, c = jnp.split(output, [r.shape[-1], r.shape[-1] + 1], axis=-1)
    return gaussian_drift(r, t, u + c * guess, log_ratio)
