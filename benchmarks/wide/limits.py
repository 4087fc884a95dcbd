"""Regressions on clean pairs, which no user has: a linear one, and a network as the limit.

The network is plain and briefly trained, so its error is an upper bound on the Bayes error, and a
method that knows more of the signal's structure can pass it.
"""

from collections.abc import Callable

import numpy as np

from benchmarks.wide.measures import Examples, flat
from benchmarks.wide.problems import Observed, Problem

Estimator = Callable[[Observed], Examples]

PAIRS, STEPS, BATCH, WIDTH, BLOCKS, RATE = 200_000, 3_000, 256, 160, 3, 5e-3


def _features(reference: Observed) -> Callable[[Observed], np.ndarray]:
    """All of a row in standard units, with its tails drawn in. Whole-number facts are labels."""
    known = reference.known
    labels = np.unique(known) if known is not None and known.dtype.kind in "iu" else None

    def columns(rows: Observed) -> np.ndarray:
        if labels is not None:
            rows = rows._replace(known=rows.known[..., None] == labels)
        return np.hstack([flat(part) for part in rows if part is not None], dtype=np.float32)

    seen = columns(reference)
    centre, spread = seen.mean(0, dtype=float), seen.std(0, dtype=float)
    centre, spread = np.float32(centre), np.float32(np.where(spread > 0, spread, 1))
    return lambda rows: 3 * np.arcsinh((columns(rows) - centre) / spread / 3)


def _least_squares(inputs: np.ndarray, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    centre, mean = inputs.mean(0, dtype=float), x.mean(0)
    inputs = inputs - centre
    slopes = np.linalg.lstsq(inputs.T @ inputs, inputs.T @ (x - mean), rcond=1e-8)[0]
    return lambda inputs: mean + (inputs - centre) @ slopes


def linear(problem: Problem, rng: np.random.Generator, pairs: int = PAIRS // 4) -> Estimator:
    x, observed = problem.pairs(rng, pairs)
    features = _features(observed)
    line = _least_squares(features(observed), flat(x))
    return lambda rows: line(features(rows))


def network(
    problem: Problem, rng: np.random.Generator, pairs: int = PAIRS, steps: int = STEPS
) -> Estimator:
    """A residual MLP with gated units, which learns what the linear regression leaves."""
    import flax.linen as nn
    import jax
    import optax

    x, observed = problem.pairs(rng, pairs)
    features = _features(observed)
    inputs = features(observed)
    line = _least_squares(inputs, flat(x))
    left = flat(x) - line(inputs)
    scale, size = left.std(), left.shape[1]
    targets = np.float32(left / scale)

    class Tower(nn.Module):
        @nn.compact
        def __call__(self, inputs: jax.Array) -> jax.Array:
            h = nn.Dense(WIDTH)(inputs)
            for _ in range(BLOCKS):
                h += nn.Dense(WIDTH)(nn.silu(nn.Dense(WIDTH)(h)) * nn.tanh(nn.Dense(WIDTH)(h)))
            return nn.Dense(size, kernel_init=nn.initializers.zeros)(h)

    tower, schedule = Tower(), optax.warmup_cosine_decay_schedule(0, RATE, steps // 20, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=0.05))

    @jax.jit(donate_argnums=(0, 1))
    def step(params: dict, state: tuple, inputs: jax.Array, targets: jax.Array) -> tuple:
        slope = jax.grad(lambda params: ((tower.apply(params, inputs) - targets) ** 2).mean())
        updates, state = optimizer.update(slope(params), state, params)
        return optax.apply_updates(params, updates), state

    params = jax.jit(tower.init)(jax.random.key(rng.integers(2**31)), inputs[:1])
    state = jax.jit(optimizer.init)(params)
    for rows in rng.integers(pairs, size=(steps, BATCH)):
        params, state = step(params, state, inputs[rows], targets[rows])

    def estimate(rows: Observed) -> Examples:
        inputs = features(rows)
        return line(inputs) + scale * np.asarray(jax.jit(tower.apply)(params, inputs))

    return estimate
