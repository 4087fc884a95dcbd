"""Post-training calibration, on training data alone: a distilled solver and histogram matching."""

import dataclasses
import math

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.core.transport import Shortcut
from scsi_jax.diagnostics.summaries import textures
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.generative import GenerativeFlow
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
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


def _damping(network: Network, spectrum: Spectrum, observations: Observations) -> Powers | None:
    """The filter that leaves samples no more than the measured power in any band.

    A network's own error is close to white, so it shows as grain in the faintest bands.
    """
    flow, size = network.flow, network.block_size(len(observations))
    blocks = math.ceil(min(_VALUES_FOR_DAMPING / math.prod(flow.shape), len(observations)) / size)
    given = map(observations.take, observations.order(_SEED, 0, blocks * size).reshape(-1, size))
    found = [(network.sample(b, (_SEED, i)), network.is_open(b)) for i, b in enumerate(given)]
    x, is_open = map(np.concatenate, zip(*found, strict=True))
    x, bands = flow.units.standardise(x), Bands(flow.shape)
    powers = bands.power(x)
    if not np.isfinite(powers).all():
        return None
    most = spectrum.power + _ERRORS * powers.std(axis=0) / math.sqrt(len(x))
    damping = np.zeros_like(most)
    for _ in range(_DAMPING_ROUNDS):
        excess = np.log((powers.mean(axis=0) + 1e-12) / most)
        damping = (damping - excess / 2).clip(_MOST_DAMPING, 0).astype(np.float32)
        powers = bands.power(np.where(is_open, bands.scaled(x, damping), x))
    return damping if damping.any() else None


def _levels(network: Network, data: Observations, are_examples: bool) -> Levels | None:
    """The law of single values is known from examples, and from what a noiseless mask shows."""
    flow, size = network.flow, network.block_size(len(data))
    if flow.is_table or not (are_examples or flow.channel.structure.exact):
        return None
    blocks = math.ceil(min(_VALUES_FOR_LEVELS / math.prod(flow.shape), len(data)) / size)
    given = [data.take(rows) for rows in data.order(_SEED, 0, blocks * size).reshape(-1, size)]
    reference = np.concatenate([batch.y for batch in given])
    if not piles_up(reference, flow.recipe.transport.level_share):
        return None

    def sample(i: int, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        if are_examples and not isinstance(flow, GenerativeFlow):
            batch = network.simulate(batch.y, batch, (_SEED + 1, i))
        x = network.sample(batch, (_SEED, i))
        return x, network.is_open(batch)

    samples, is_open = zip(*map(sample, range(blocks), given), strict=True)
    return match_levels(np.concatenate(samples), np.concatenate(is_open), reference)


def finished(network: Network, job: Job) -> Network:
    """The network with the shortcut and the levels that its recipe asks for, where they apply."""
    flow, transport = network.flow, network.flow.recipe.transport
    is_plain = transport.is_plain and flow.kind == Flow.kind
    if transport.shortcut and is_plain and transport.calls > 2 and job.restores:
        network = dataclasses.replace(network, shortcut=_shortcut(network, job.data))
    if flow.spectrum and job.restores:
        network = dataclasses.replace(network, damping=_damping(network, flow.spectrum, job.data))
    if transport.match_levels:
        network = dataclasses.replace(network, levels=_levels(network, job.data, not job.restores))
    return network
