"""A drift as a filter of a first guess ``g``, whose weights a network gives at each position.

    r = x − g,    d = g − smooth(g),    f = s_b u + c d + Σ_j w_j (g_j − g),    b = a r + f

The sum runs over the neighbours ``j``. The network gives ``u``, ``a``, ``c`` and ``w``, and is told
how much ``g`` changes towards each neighbour, so it can follow an edge of any contrast and colour.
Where a value is hidden, the interpolant ends at the guess plus noise. There ``b`` is
`gaussian_drift`, with ``−f`` as the mean, so that all times train the same estimate.

`adaptive` does this apart for brightness, the mean over the channels, and for colour, the rest.
There ``u`` and the variance are in units of the guess's own local detail, so that flat and grey
regions stay so, although they count for little in the loss.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from scsi_jax.compiling import stored, stored_in_order
from scsi_jax.networks.preconditioning import GATES
from scsi_jax.networks.resampling import Features

_FLAT = 0.3  # of the residual's scale: smaller differences count as no edge
_FAINT = 0.02  # likewise, for detail
_LEAST_REACH = 0.15  # of u where there is no detail, since a channel may shift flat regions too
_LOG_GAINS = 1.0, 3.0  # of the first variances: a mask's noise holds less colour than brightness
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


def _windows(x: Planes) -> dict[tuple[int, ...], Planes]:
    """``x`` shifted by -1, 0 or 1 along each axis. Its border is repeated."""
    grid = x.shape[2:]
    padded = stored_in_order(jnp.pad(x, [(0, 0), (0, 0), *[(1, 1)] * len(grid)], "edge"))
    return {
        shift: padded[(..., *(slice(1 + i, 1 + i + n) for i, n in zip(shift, grid, strict=True)))]
        for shift in itertools.product((-1, 0, 1), repeat=len(grid))
    }


def _sum(terms: Iterable[Array]) -> Array:
    """XLA fuses additions with their neighbours, and not a reduction."""
    return functools.reduce(jnp.add, terms)


def _smooth(windows: dict[tuple[int, ...], Planes]) -> Planes:
    """The binomial mean of three points an axis."""
    return _sum(0.5 ** (len(at) + sum(map(abs, at))) * x for at, x in windows.items())


def _contrasts(g: Planes) -> tuple[Planes, list[Planes]]:
    """The detail ``d``, and ``g_j − g`` for each neighbour, which is 0 beyond the border."""
    windows = _windows(g)
    return stored_in_order(g - _smooth(windows)), [
        g_j - g for at, g_j in windows.items() if any(at)
    ]


def _channel_mean(x: Planes) -> Planes:
    return _sum(jnp.split(x, x.shape[1], axis=1)) / x.shape[1]


def _edges(differences: list[Planes], scale: float) -> tuple[Planes, Planes]:
    """The log contrast towards each neighbour, less its mean, and that mean."""
    contrast = jnp.concatenate(stored([_channel_mean(step**2) for step in differences]), axis=1)
    contrast = stored_in_order(jnp.log(stored_in_order(contrast) / scale**2 + _FLAT**2))
    level = stored_in_order(_channel_mean(contrast))
    return 0.7 * (contrast - level), level / 2


def _outputs(
    network: Callable[[Features], Features], inputs: list[Planes], channels: int
) -> list[Planes]:
    """``u``, and then each of the network's other channels apart."""
    features = jnp.concatenate(stored(inputs), axis=1)
    output = _planes(network(jnp.moveaxis(features, 1, -1)))
    return stored(jnp.split(output, list(range(channels, output.shape[1])), axis=1))


def _taps(weights: list[Planes], differences: list[Planes]) -> Planes:
    return _TAP * _sum(weight * step for weight, step in zip(weights, differences, strict=True))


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
    t, g = t.reshape(-1, *[1] * (x.ndim - 1)), stored_in_order(_planes(guess))
    r, (d, differences) = stored_in_order(_planes(x - guess)), _contrasts(g)
    # At t = 1 a hidden residual is nothing but noise.
    seen_residual = r if hidden is None else r * (1 - t * _planes(hidden))
    inputs = [g / 2, seen_residual / residual_scale, d / residual_scale]
    u, a, c, *w = _outputs(network, [*inputs, *_edges(differences, residual_scale)], x.shape[-1])

    f = drift_scale * u + c * d + _taps(w, differences)
    b = a * r + f
    if hidden is not None:
        b = jnp.where(_planes(hidden) > 0, gaussian_drift(r, t, -f, a), b)
    return jnp.moveaxis(stored_in_order(b), 1, -1)


def _parts(x: Planes) -> list[Planes]:
    """The brightness, and the colour if there are several channels. They add up to ``x``."""
    if x.shape[1] == 1:
        return [x]
    brightness = _channel_mean(x)
    return [brightness, x - brightness]


def adaptive(
    network: Callable[[Features], Features],
    x: Features,
    guess: Features,
    drift_scale: float,
    residual_scale: float,
    t: Float[Array, " batch"],
    hidden: Features | None = None,
) -> Features:
    """As `filtered`, from a network with `GATES` more outputs if there are several channels."""
    t, g = t.reshape(-1, *[1] * (x.ndim - 1)), stored_in_order(_planes(guess))
    r, (d, differences) = stored_in_order(_planes(x - guess)), _contrasts(g)
    squares = [stored_in_order(_channel_mean(part**2)) for part in _parts(d)]
    powers = stored(
        [_smooth(_windows(square)) / residual_scale**2 + _FAINT**2 for square in squares]
    )
    levels = stored([jnp.log(power) for power in powers])
    seen_residual = r if hidden is None else r * (1 - t * _planes(hidden))
    inputs = [g / 2, seen_residual / residual_scale, d / residual_scale]
    inputs += [*(level / 3 + 1 for level in levels), _edges(differences, residual_scale)[0]]
    u, *gates = _outputs(network, inputs, x.shape[-1])

    w, gates = gates[: len(differences)], gates[len(differences) :]
    taps = stored_in_order(_taps(w, differences))
    b = jnp.zeros_like(r)
    for i, (r_i, d_i, u_i, taps_i) in enumerate(zip(*map(_parts, (r, d, u, taps)), strict=True)):
        a, c = gates[GATES * i : GATES * (i + 1)]
        f = taps_i + c * d_i + drift_scale * jnp.sqrt(powers[i] + _LEAST_REACH**2) * u_i
        plain = a * r_i + f
        if hidden is None:
            b += plain
        else:
            log_ratio = 2 * a + levels[i] + _LOG_GAINS[i]
            b += jnp.where(_planes(hidden) > 0, gaussian_drift(r_i, t, -f, log_ratio), plain)
    return jnp.moveaxis(stored_in_order(b), 1, -1)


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
