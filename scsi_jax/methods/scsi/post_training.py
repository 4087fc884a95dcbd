"""Calibration after training, on training data alone: a distilled solver, a filter and levels."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.core.batch import Batch
from scsi_jax.core.transport import Shortcut
from scsi_jax.diagnostics.summaries import textures
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.generative import GenerativeFlow
from scsi_jax.methods.scsi.histograms import Levels, match_levels, piles_up
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bands import Bands, Powers

# The search for the first call's stride goes outwards from that of a midpoint step.
_STRIDES = sorted((k / 40 for k in range(14, 27)), key=lambda stride: abs(stride - 0.5))
_VALUES_FOR_LEVELS = 2**18  # hundreds for each knot of the map
_VALUES_FOR_DAMPING, _ERRORS = 2**19, 3  # An excess counts beyond that many standard errors.
_DAMPING_ROUNDS, _MOST_DAMPING = 4, -1.0  # Bands overlap, and seen values stay; in e-folds
_LEAST_POWER = 1e-12
_SEED = 2**30  # apart from those that users give


def _shortcut(network: Network, observations: Observations) -> Shortcut | None:
    """Distil the solver into two calls, if those can follow it closely enough.

    Least squares gives the weights. They are then scaled up, since a regression is too smooth.
    """
    flow, size = network.flow, network.block_size(len(observations))
    batch = observations.take(observations.order(_SEED, 0, size))
    fine = flow.units.standardise(network.sample(batch, (_SEED, 0)))
    passed, fine_textures, most = {}, textures(fine), flow.recipe.transport
    for stride in _STRIDES:
        mean, *terms = network.two_calls(batch, (_SEED, 0), stride)
        matrix, wanted = np.stack(terms, axis=-1).astype(float), fine - mean
        if not (np.isfinite(matrix).all() and np.isfinite(wanted).all()):
            return None
        weights = np.linalg.lstsq(matrix.reshape(-1, 2), wanted.ravel())[0]
        if not (explained := np.linalg.norm(matrix @ weights)):
            return None
        weights *= np.linalg.norm(wanted) / explained
        error = np.linalg.norm(matrix @ weights - wanted) / np.linalg.norm(wanted)
        texture = np.abs(np.mean(textures(mean + matrix @ weights) - fine_textures, axis=0))
        misfit = max(error / most.shortcut_error, texture.max(initial=0) / most.shortcut_texture)
        if misfit <= 1:
            passed[misfit] = Shortcut(stride, *map(float, weights))
            if flow.is_brief:  # The search for the best would cost more than the training.
                break
    return passed[min(passed)] if passed else None


def _some(network: Network, data: Observations, values: int) -> list[Batch]:
    """Blocks of rows that hold about that many values."""
    size = network.block_size(len(data))
    blocks = math.ceil(min(values / math.prod(network.flow.shape), len(data)) / size)
    return [data.take(rows) for rows in data.order(_SEED, 0, blocks * size).reshape(-1, size)]


def _samples(
    network: Network, given: list[Batch], are_examples: bool
) -> tuple[Float[np.ndarray, "n *signal"], Bool[np.ndarray, "n *signal"]]:
    """One for each observation or example, and which of its values the network chose."""

    def sample(i: int, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        if are_examples and not isinstance(network.flow, GenerativeFlow):
            batch = network.simulate(batch.y, batch, (_SEED + 1, i))
        return network.sample(batch, (_SEED, i)), network.is_open(batch)

    x, is_open = map(np.concatenate, zip(*map(sample, range(len(given)), given), strict=True))
    return x, is_open


def _allowed(network: Network, given: list[Batch]) -> Powers:
    """The measured power. Where that is in doubt, detail that the posterior mean has adds to it."""
    flow, spectrum = network.flow, network.flow.spectrum
    assert spectrum is not None
    if not flow.recipe.transport.has_mean:
        return spectrum.ceiling
    means = np.concatenate([network.mean(batch, (_SEED, i)) for i, batch in enumerate(given)])
    foreseen = Bands(flow.shape).power(flow.units.standardise(means)).mean(axis=0)
    return np.fmin(spectrum.ceiling, spectrum.power + 2 * foreseen)


def _damping(network: Network, data: Observations, are_examples: bool) -> Powers | None:
    """The filter that leaves samples no more power in any band than the examples or the spectrum.

    A network's own error is close to white, so it shows as grain in the faintest bands.
    """
    flow, bands = network.flow, Bands(network.flow.shape)
    if not flow.has_bands or not (are_examples or flow.spectrum):
        return None
    given = _some(network, data, _VALUES_FOR_DAMPING)
    x, is_open = _samples(network, given, are_examples)
    powers = bands.power(x := flow.units.standardise(x))
    if not np.isfinite(powers).all():
        return None
    if are_examples:
        own = np.concatenate([bands.power(flow.units.standardise(batch.y)) for batch in given])
        wanted, spread = own.mean(axis=0), (powers - own).std(axis=0)
    else:
        wanted, spread = _allowed(network, given), powers.std(axis=0)
    most = wanted + _ERRORS * spread / math.sqrt(len(x)) + _LEAST_POWER
    damping = np.zeros_like(most)
    for _ in range(_DAMPING_ROUNDS):
        excess = np.log((powers.mean(axis=0) + _LEAST_POWER) / most)
        damping = (damping - excess / 2).clip(_MOST_DAMPING, 0).astype(np.float32)
        powers = bands.power(np.where(is_open, bands.scaled(x, damping), x))
    return damping if damping.any() else None


def _levels(network: Network, data: Observations, are_examples: bool) -> Levels | None:
    """The law of single values is known from examples, and from what a noiseless mask shows."""
    flow = network.flow
    if flow.is_table or not (are_examples or flow.channel.structure.exact):
        return None
    given = _some(network, data, _VALUES_FOR_LEVELS)
    reference = np.concatenate([batch.y for batch in given])
    if not piles_up(reference, flow.recipe.transport.level_share):
        return None
    return match_levels(*_samples(network, given, are_examples), reference)


def calibrated(network: Network, data: Observations, are_examples: bool) -> Network:
    """With the damping and the levels that its recipe asks for, where they apply."""
    transport = network.flow.recipe.transport
    if transport.damping:
        network = dataclasses.replace(network, damping=_damping(network, data, are_examples))
    if transport.match_levels:
        network = dataclasses.replace(network, levels=_levels(network, data, are_examples))
    return network


def finished(network: Network, job: Job) -> Network:
    """`calibrated`, after it has got any shortcut that its recipe asks for."""
    flow, transport = network.flow, network.flow.recipe.transport
    is_plain = transport.is_plain and flow.kind == Flow.kind
    if transport.shortcut and is_plain and transport.calls > 2 and job.restores:
        network = dataclasses.replace(network, shortcut=_shortcut(network, job.data))
    return calibrated(network, job.data, not job.restores)
