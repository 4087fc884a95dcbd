"""The method for large images, volumes or long signals, which are learnt from their patches."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from scsi_jax.channels.identification.response import (
    Probe,
    Response,
    UnreachedError,
    measure,
    needs_float64,
)
from scsi_jax.errors import InputError
from scsi_jax.methods.law import Law
from scsi_jax.methods.patches.crops import Crops
from scsi_jax.methods.patches.law import PatchLaw, brightness
from scsi_jax.methods.patches.learning import learn_mixtures
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.plane_law import Colour, ConstantLaw, PlaneLaw
from scsi_jax.methods.patches.routing import UnsuitedError, crops_of, why_not_patches
from scsi_jax.methods.patches.scales import Scale, set_scales
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.methods.problem import Problem
from scsi_jax.observations.observations import Observations
from scsi_jax.store import hosts


class Measured(NamedTuple):
    """The crops of a fit, the response of each colour that varies, and what measured those."""

    crops: Crops
    responses: dict[int, Response]
    probe: Probe


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patches(Settings):
    """Mixtures of Gaussians for the patches of images, volumes or lines, under blur and noise.

    Its settings are the config keys of the group ``patches``. A callback is called after each size
    of patch.

    Attributes:
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "patches"
    law: ClassVar[type[Law]] = PatchLaw
    reason: str = dataclasses.field(default="", compare=False)

    def fit(self, problem: Problem) -> Law:
        """Measure the channel's response, then learn mixtures for the patches of each colour."""
        problem.require_no_network(self.name)
        problem = measured(dataclasses.replace(problem, method=self))
        problem.folder.begin()
        crops, responses, _ = problem.measured
        learners = [
            learn_mixtures((problem.seed, c), response, crops.colour(c), self)
            for c, response in responses.items()
        ]
        scales = self.volume_scales if crops.y.ndim > 4 else set_scales(self, crops.is_image)
        steps, learnt = len(scales), []
        is_quiet = not (problem.progress and hosts.leads())
        for scale in tqdm(zip(*learners, strict=True), "Learning patches", steps, disable=is_quiet):
            learnt.append(scale)
            so_far = functools.cache(functools.partial(_law, problem, tuple(learnt)))
            problem.report(len(learnt), steps, math.nan, so_far)
        return so_far()


def _law(problem: Problem, scales: tuple[tuple[tuple[Scale, Mixture], ...], ...]) -> PatchLaw:
    """From the scales that have been learnt, each with a mixture for each colour that varies."""
    (crops, responses, probe), observations = problem.measured, problem.observations
    laws: dict[int, Colour] = {c: ConstantLaw(value) for c, value in crops.constants().items()}
    for (c, response), *learnt in zip(responses.items(), *scales, strict=True):
        sizes, mixtures = zip(*learnt, strict=True)
        law, own = PlaneLaw(response, sizes, mixtures, problem.method), crops.colour(c)
        bars = None if own.std is None else own.std[:, 0]
        laws[c] = law.tuned(own.y[:, 0], np.random.default_rng([problem.seed, c, 1]), bars)
    full_scale = observations.table.full_scale if observations.table else 1.0
    found = PatchLaw(
        problem.setup, [laws[c] for c in sorted(laws)], full_scale, brightness(crops.y)
    )
    found.fitted_on = observations, crops
    found.simulations, found.failures = probe.frames, probe.failures
    if problem.max_simulations:
        judged = problem.held_out if isinstance(problem.held_out, Observations) else observations
        found.budget = judged, probe.prober.left
    return found


def _require_few_gaps(problem: Problem, y: np.ndarray, most: float) -> None:
    """A network learns to fill the gaps that its channel makes, so wide ones count only then."""
    y = y.reshape(-1, *y.shape[-2:])
    is_missing = np.isnan(y[~np.isnan(y).all((1, 2))]) & problem.schema.masked
    if problem.channel.structure.gap <= 1:
        square = np.ones((1, min(2, y.shape[1]), 2 if y.shape[1] > 1 else 4), bool)
        is_missing &= ~ndimage.binary_opening(is_missing, square)
    if is_missing.mean() > most:
        raise InputError(f"Over {most:.0%} of the pixels are missing.")


def measured(problem: Problem) -> Problem:
    """With the crops of its frames and the channel's response, unless it has them."""
    if problem.measured:
        return problem
    if obstacle := why_not_patches(problem):
        raise InputError(f'The method "patches" cannot use {obstacle}. Give method="auto".')
    settings = problem.method or Settings()
    crops = crops_of(problem, settings.most_pixels)
    constants = crops.constants()
    varying = [c for c in range(crops.y.shape[1]) if c not in constants]
    y = crops.y[:, varying]
    about = problem.seed, constants, needs_float64(y), problem.max_simulations
    probe = Probe(problem.channel, problem.shape, *about, crops.usual_std)
    try:
        _require_few_gaps(problem, y, settings.most_missing)
        responses = dict(zip(varying, measure(probe, y), strict=True))
    except InputError as reason:
        if isinstance(reason, UnreachedError) and problem.channel.structure.counts:
            raise InputError(
                "All of the frames' values lie below the camera's offset, or near or above its "
                "saturation. Check the exposure, and the camera's numbers and their units."
            ) from reason
        raise UnsuitedError(
            f'{reason} So the method "patches" cannot be used. Give method="scsi".'
        ) from reason
    return dataclasses.replace(problem, measured=Measured(crops, responses, probe))
