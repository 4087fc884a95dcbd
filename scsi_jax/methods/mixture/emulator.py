"""Neural likelihood estimation: the likelihood of a black box, learnt from simulated pairs.

A mixture density network reads ``x`` and the facts of a row. It gives the chance that the row is
detected, and a mixture for ``y`` in which each column depends linearly on the misfits of those
before it. The small factors on its outputs set how fast each is learnt. They are part of the saved
format, as the order of the outputs is.
"""

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy
from jaxtyping import Array, Bool, Float, Int

from scsi_jax.core.batch import Batch, namespace
from scsi_jax.methods.gaussians import LOG_TWO_PI
from scsi_jax.methods.mixture.encoding import (
    STATES,
    Encoded,
    Johnson,
    OutputEncoder,
    fit_johnson,
    fit_output_encoder,
)
from scsi_jax.methods.mixture.rows import Scaling, beside, facts, flat, take
from scsi_jax.methods.mixture.settings import Settings
from scsi_jax.methods.mixture.simulations import Pairs

_STEPS_IN_A_CALL = 200  # between looks at the held-out pairs
_PASSES, _FEWEST_CALLS = 20, 4  # over the pairs, after which more steps gain nothing
_HELD_OUT = 4096  # pairs at most, and a tenth of them all
_DETECTED, _MISSED, _FAILED = range(3)
_RARE = 0.03  # the share of true pairs whose likelihood is under the emulator's floor
_SHARPEST, _WIDEST = -6.0, 4  # the log-width of a component, in encoded units
_PROBIT = 1.7  # the slope at which a logistic curve is nearest the Gaussian's distribution function
_DEPENDENT = 5  # standard errors, for the largest of some hundred correlations


class _Network(nn.Module):
    """A residual MLP with a linear path from its inputs. It starts as the constant 0."""

    width: int
    depth: int
    outputs: int

    @nn.compact
    def __call__(self, u: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        dense = functools.partial(nn.Dense, precision="highest")
        h = nn.silu(dense(self.width, bias_init=nn.initializers.normal(1.0))(u))
        for _ in range(self.depth - 1):
            h += nn.silu(dense(self.width)(h))
        last = dense(self.outputs, kernel_init=nn.initializers.zeros)
        return last(jnp.concatenate([h / 4, u], -1))


def initial_offsets(columns: int, components: int) -> Float[np.ndarray, "columns components"]:
    """Fixed shifts of the components' means, without which they would all stay alike."""
    return np.random.default_rng(0).normal(0, 0.3, (columns, components)).astype(np.float32)


def _sizes(cells: Encoded) -> list[int]:
    """Outputs for each component: its weight, means, widths, slopes, and states."""
    p = cells.value.shape[1]
    return [1, p, p, p * (p - 1) // 2, 0 if cells.state is None else p * (STATES - 1)]


def _log_cell(misfit: Array, log_width: Array, ends: tuple[Array, Array] | None) -> Array:
    """A Gaussian density or, between two ends, a logistic probability."""
    precision = jnp.exp(-log_width)
    density = -((misfit * precision) ** 2 + LOG_TWO_PI) / 2 - log_width
    if ends is None:
        return density
    low, high = (_PROBIT * (misfit + end) * precision for end in ends)
    span = jnp.maximum(_PROBIT * (ends[1] - ends[0]) * precision, 1e-8)
    mass = -nn.softplus(-high) - nn.softplus(low) + jnp.log(-jnp.expm1(-span))
    return jnp.where(ends[1] > ends[0], mass, density)


class Emulated(NamedTuple):
    """Some rows, and the network that gives their likelihood, as a `sampling.Likelihood`."""

    params: Any
    offsets: Float[Any, "p components"]
    warp: Johnson
    cells: Encoded
    facts: Float[Any, "n q"]
    floor: Float[Any, ""] = 0.0

    def take(self, rows: Int[np.ndarray, " b"]) -> "Emulated":
        return self._replace(cells=take(self.cells, rows), facts=self.facts[rows])

    def network(self, width: int, depth: int) -> _Network:
        p, components = self.offsets.shape
        return _Network(width, depth, 3 + p + components * sum(_sizes(self.cells)))

    def inputs(self, x: Float[Array, "#n g d"]) -> Float[Array, "#n g inputs"]:
        u = jnp.concatenate([x.clip(-30, 30), self.warp(x)], axis=-1)
        if not self.facts.shape[1]:
            return u
        shape = len(self.facts), x.shape[1]
        parts = [jnp.broadcast_to(a, (*shape, a.shape[2])) for a in (u, self.facts[:, None])]
        return jnp.concatenate(parts, axis=-1)

    def outputs(self, x: Float[Array, "#n g d"]) -> Float[Array, "outputs #n g"]:
        layers = self.params["params"]
        network = self.network(len(layers["Dense_0"]["bias"]), len(layers) - 1)
        outputs: Any = network.apply(self.params, self.inputs(x))
        return jnp.moveaxis(outputs, -1, 0)

    def log_density(self, outputs: Float[Array, "outputs #n g"]) -> Float[Array, "n g"]:
        """Of ``y``, given that it was detected."""
        value, low, high, state = jax.tree.map(lambda a: a.T[..., None], self.cells)
        (p, k), grid = self.offsets.shape, outputs.shape[1:]
        common, own = outputs[3 : 3 + p], outputs[3 + p :].reshape(-1, k, *grid)
        logit, mean, log_width, slope, odds = jnp.split(own, np.cumsum(_sizes(self.cells))[:-1])
        total = nn.log_softmax(logit[0], axis=0)
        misfits: list[Array] = []
        for j in range(p):
            misfit = value[j] - common[j] - self.offsets[j, :, None, None] - mean[j] / 4
            pulled = misfit - sum(slope[j * (j - 1) // 2 + i] * misfits[i] for i in range(j))
            ends = None if low is None else (low[j] - value[j], high[j] - value[j])
            term = _log_cell(pulled, jnp.clip(log_width[j] - 0.5, _SHARPEST, _WIDEST), ends)
            if state is not None:
                special = 3 * odds.reshape(p, -1, k, *grid)[j] - 3
                chosen = sum((state[j] == s + 1) * special[s] for s in range(STATES - 1))
                term = jnp.where(state[j] > 0, chosen, term)
                term -= jnp.logaddexp(0, nn.logsumexp(special, axis=0))
                misfit *= state[j] == 0
            total, misfits = total + term, [*misfits, misfit]
        return nn.logsumexp(total, axis=0)

    def log_likelihood(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]:
        outputs = self.outputs(x)
        return self.log_density(outputs) + _log_outcomes(outputs)[_DETECTED]

    def efficiency(self, x: Float[Array, "#n g d"]) -> Float[Array, "#n g"]:
        """The chance of not being missed. A failure is no miss, so the law must avoid it."""
        return -jnp.expm1(_log_outcomes(self.outputs(x))[_MISSED])

    def guess(self, mean: Array, covariance: Array) -> None:
        """A black box has no closed form from which to propose signals."""


def _log_outcomes(outputs: Float[Array, "outputs ..."]) -> Float[Array, "3 ..."]:
    return nn.log_softmax(4 * outputs[:3], axis=0)


class Emulator(NamedTuple):
    """A trained network with its encoders. ``is_output`` marks the facts that depend on ``x``."""

    params: Any
    offsets: Float[np.ndarray, "p components"]
    x_warp: Johnson
    fact_warp: Johnson
    code: OutputEncoder
    is_output: Bool[np.ndarray, " facts"]
    selects: Bool[np.ndarray, ""]
    floor: float = 0.0

    def likelihood(self, rows: Batch) -> Emulated:
        y, given = split(rows, self.is_output)
        coded = namespace(y).nan_to_num(self.fact_warp(given), nan=-4.0).astype(np.float32)
        warp = Johnson(*(part.astype(np.float32) for part in self.x_warp))
        cells, floor = self.code(y, given), np.float32(self.floor)
        return Emulated(self.params, self.offsets, warp, cells, coded, floor)


def split(rows: Batch, is_output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the network explains, and what it is told."""
    given = beside(facts(rows), len(rows.y))
    return namespace(rows).concatenate([rows.y, given[:, is_output]], axis=1), given[:, ~is_output]


def dependent_facts(pairs: Pairs) -> Bool[np.ndarray, " facts"]:
    """A latent that depends on ``x`` says something about it. A missed row has no latents."""
    x, rows, *_ = pairs.observed()
    known, latents = (beside(flat(part), len(x)) for part in (rows.known, rows.latents))

    def scores(values: np.ndarray) -> np.ndarray:
        ranks = scipy.stats.rankdata(values, axis=0) / len(values) - 0.5
        both = np.stack([ranks, abs(ranks)], axis=-1)
        return (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-9)

    z = np.einsum("nia,njb->ijab", scores(latents), scores(x)) / np.sqrt(len(x))
    depends = pairs.selects | (abs(z).max(axis=(1, 2, 3), initial=0) > _DEPENDENT)
    return np.r_[np.zeros(known.shape[1], bool), depends]


_OPTIMISER = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@jax.jit
def _fits(params: Any, rows: Emulated, x: Array, outcome: Array) -> Float[Array, " n"]:
    outputs = rows._replace(params=params).outputs(x[:, None])
    fit = jnp.where(outcome == _DETECTED, rows.log_density(outputs)[:, 0], 0)
    fit = jnp.where(fit < -30, -30 - jnp.log1p(nn.relu(-30 - fit)), fit)  # a wild row cannot lead
    return fit + (_log_outcomes(outputs)[..., 0].T * nn.one_hot(outcome, 3)).sum(1)


@jax.jit
def _train(carry: tuple, offsets: Array, warp: Johnson, batches: tuple, rates: Array) -> tuple:
    def step(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (params, state), ((cells, given, x, outcome), rate) = carry, inputs
        rows = Emulated(None, offsets, warp, cells, given)
        gradient = jax.grad(lambda params: -_fits(params, rows, x, outcome).mean())(params)
        update, state = _OPTIMISER.update(jax.tree.map(jnp.nan_to_num, gradient), state)
        return (jax.tree.map(lambda p, u: p - rate * u, params, update), state), None

    return jax.lax.scan(step, carry, (batches, rates))[0]


@functools.partial(jax.jit, static_argnums=0)
def _start(network: _Network, seed: Array, rows: Emulated, x: Array) -> tuple:
    params = network.init(jax.random.key(seed), rows.inputs(x[:, None]))
    return params, _OPTIMISER.init(params)


def emulate(
    rng: np.random.Generator,
    settings: Settings,
    real: Batch,
    pairs: Pairs,
    scaling: Scaling,
    focus: Float[np.ndarray, "m d"],
    effort: float = 1.0,
) -> Emulator:
    """Train on the pairs with early stopping, in units that suit signals like ``focus``.

    ``effort`` is the share of ``settings.emulator_steps`` that it may take.
    """
    is_output = dependent_facts(pairs)
    (y, given), simulated = split(real, is_output), split(pairs.observed().rows, is_output)
    code = fit_output_encoder(y, given, *simulated)
    x_warp, selects = fit_johnson(scaling.standard(focus)), np.array(pairs.selects)
    offsets = initial_offsets(y.shape[1], settings.emulator_components)
    emulator = Emulator(None, offsets, x_warp, fit_johnson(given), code, is_output, selects)
    rows = emulator.likelihood(pairs.rows)
    outcome = np.select([pairs.detected, pairs.failed], [_DETECTED, _FAILED], _MISSED)
    data = rows.cells, rows.facts, scaling.standard(pairs.x).astype(np.float32), outcome

    order = rng.permutation(len(outcome))
    held, kept = np.split(order, [min(len(order) // 10, _HELD_OUT)])
    held = np.resize(held, _HELD_OUT) if pairs.weight is None else pairs.drawn(rng, held, _HELD_OUT)
    check = rows.take(held), *take(data[2:], held)
    size, steps = settings.emulator_batch_size, min(_STEPS_IN_A_CALL, settings.emulator_steps)
    most = max(effort * settings.emulator_steps / steps, 1)
    calls = int(min(max(_PASSES * len(kept) / (size * steps), _FEWEST_CALLS), most))
    time = np.linspace(0, 1, calls * steps, dtype=np.float32).reshape(calls, steps)
    network = rows.network(settings.emulator_width, settings.emulator_depth)
    carry, best = _start(network, rng.integers(2**31), *check[:2]), (np.inf, None)
    for rates in settings.emulator_learning_rate * np.minimum(20 * time, 1 - time):
        carry = _train(
            carry, offsets, rows.warp, take(data, pairs.drawn(rng, kept, (steps, size))), rates
        )
        loss = -float(np.asarray(_fits(carry[0], *check)).mean())
        best = (loss, carry[0]) if not loss > best[0] + 0.01 else best  # A tie goes to the later.
    fits = np.asarray(_fits(best[1], *check))[outcome[held] == _DETECTED]
    floor = float(np.quantile(fits, _RARE)) if len(fits) else -np.inf
    return emulator._replace(params=jax.device_get(best[1]), floor=floor)
