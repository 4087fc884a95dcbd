"""The masking interpolant for categories: from clean at ``t = 0`` to hidden at ``t = 1``.

    I_t[i] = hidden if u_i < t, and x_0[i] otherwise,    u_i ~ U(0, 1)

Its field is the law of each hidden value, ``p(x_0[i] | I_t, y)``, which minimises the
cross-entropy. The transport reveals the values in a random order, each drawn from that law. By the
chain rule the result is a posterior draw, so the self-consistent loop is EM.

A hidden value is NaN. A real value among the categories has a mixture of Gaussians for its law.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, Scalar

from scsi_jax.core.interpolants import per_example
from scsi_jax.core.losses import uniform_times
from scsi_jax.errors import require_integer

Signals = Float[Array, "batch *signal"]


class Conditionals(NamedTuple):
    """The law of each value on its own, given those that are revealed.

    Attributes:
        logits: Of each category, or of each component of a real value's mixture.
        means: Those of the components, if any value is real.
        stds: Their standard deviations. They are 0 for a value in categories.
    """

    logits: Float[Array, "batch *signal k"]
    means: Float[Array, "batch *signal k"] | None = None
    stds: Float[Array, "batch *signal k"] | None = None


Field = Callable[[Signals, Float[Array, " batch"]], Conditionals]


@dataclasses.dataclass(frozen=True)
class Unmasking:
    """The transport of the masking interpolant. It takes the place of a `Transport`.

    Attributes:
        steps: The most calls of the field. Values that one call reveals are drawn independently,
            so the draw is exact only with a step for each value.
    """

    steps: int = 8

    def __post_init__(self) -> None:
        require_integer(1, steps=self.steps)


class Masked(NamedTuple):
    """A batch of points ``I_t``, with the examples that they hide."""

    t: Float[Array, " batch"]
    point: Signals
    target: Signals


def draw(key: PRNGKeyArray, x0: Signals, endpoint_share: float = 0.0) -> Masked:
    """Hide each value of an example with the probability ``t``, at `uniform_times`."""
    time_key, mask_key = jax.random.split(key)
    t = uniform_times(time_key, len(x0), endpoint_share)
    is_hidden = jax.random.uniform(mask_key, x0.shape) < per_example(t, x0)
    return Masked(t, jnp.where(is_hidden, jnp.nan, x0), x0)


def log_probability(laws: Conditionals, x: Signals) -> Signals:
    """That of each value under its law. For a real value it is a density."""
    log_shares, x = jax.nn.log_softmax(laws.logits), x[..., None]
    found = jnp.where(x == jnp.arange(log_shares.shape[-1]), log_shares, 0).sum(axis=-1)
    if laws.means is None or laws.stds is None:
        return found
    is_real = laws.stds > 0
    densities = jax.scipy.stats.norm.logpdf(x, laws.means, jnp.where(is_real, laws.stds, 1))
    return jnp.where(is_real[..., 0], jax.nn.logsumexp(log_shares + densities, axis=-1), found)


def cross_entropy(laws: Conditionals, sample: Masked) -> Scalar:
    """``−E log p(x_0[i] | I_t)``, in which only the hidden values count."""
    return -jnp.mean(jnp.isnan(sample.point) * log_probability(laws, sample.target))


def moments(laws: Conditionals, scores: ArrayLike | None = None) -> tuple[Signals, Signals]:
    """The mean and the standard deviation of each value. A category counts as its score or code."""
    shares, spreads = jax.nn.softmax(laws.logits), 0 if laws.stds is None else laws.stds
    values = jnp.arange(shares.shape[-1]) if scores is None else scores
    values = values if laws.means is None else jnp.where(spreads > 0, laws.means, values)
    mean = jnp.sum(shares * values, axis=-1, keepdims=True)
    return mean[..., 0], jnp.sqrt(jnp.sum(shares * ((values - mean) ** 2 + spreads**2), axis=-1))


def _drawn(laws: Conditionals, u: Signals, z: Signals) -> Signals:
    """By the inverse of each distribution function, from uniform ``u`` and normal ``z``."""
    totals = jnp.cumsum(jax.nn.softmax(laws.logits), axis=-1)
    choice = jnp.sum(totals < (1 - u[..., None]) * totals[..., -1:], axis=-1)
    if laws.means is None or laws.stds is None:
        return choice + 0 * totals[..., -1]  # NaN, if the field is not finite
    mean, std = (jnp.take_along_axis(a, choice[..., None], -1)[..., 0] for a in laws[1:])  # type: ignore[arg-type]
    return jnp.where(std > 0, mean + std * z, choice) + 0 * totals[..., -1]


def _turns(
    key: PRNGKeyArray, shape: tuple[int, ...], most: int
) -> tuple[Int[Array, "batch *signal"], int]:
    """The step that reveals each value, and the number of steps.

    An example is cut into tiles, and a step takes one value at random from each. So neighbours,
    which depend on each other most, are seldom drawn at once.
    """
    n, height, width = shape[0], shape[1], math.prod(shape[2:])
    across = min(width, max(most // height, 2 ** math.ceil(math.log2(most) / 2)))
    down = min(height, most // across)
    rows, columns = np.indices((height, width))
    tiles = rows // down * math.ceil(width / across) + columns // across
    bits = jax.random.bits(key, (n, tiles.max() + 1, down * across))
    turns = jnp.argsort(bits, stable=False)[:, tiles, rows % down * across + columns % across]
    return turns.reshape(shape), down * across


def unmask(key: PRNGKeyArray, transport: Unmasking, field: Field, x1: Signals) -> Signals:
    """Reveal the hidden values of a batch in a random order, an equal share in each step."""
    order_key, choice_key, noise_key = jax.random.split(key, 3)
    turns, steps = _turns(order_key, x1.shape, transport.steps)
    u, z = jax.random.uniform(choice_key, x1.shape), jax.random.normal(noise_key, x1.shape)

    def step(x: Signals, turn: Array) -> tuple[Signals, None]:
        laws = field(x, jnp.full(len(x), 1 - turn / steps, x.dtype))
        return jnp.where(
            jnp.isnan(x) & (turns == turn), _drawn(laws, u, z).astype(x.dtype), x
        ), None

    return jax.lax.scan(step, x1, jnp.arange(steps))[0]


def log_density(field: Field, x: Signals) -> Float[Array, " batch"]:
    """``log p(x)`` by the chain rule, with one call of the field for each value."""
    places = jnp.arange(size := math.prod(x.shape[1:])).reshape(x.shape[1:])

    def term(place: Array) -> Float[Array, " batch"]:
        t = jnp.full(len(x), 1 - place / size)
        laws = field(jnp.where(places < place, x, jnp.nan), t)
        return log_probability(laws, x).reshape(len(x), -1)[:, place]

    return jax.lax.map(term, jnp.arange(size)).sum(axis=0)
