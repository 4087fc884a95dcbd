"""The method for a few large images or long signals, which are learnt from their patches."""

import dataclasses
import logging
import math
from typing import ClassVar

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from scsi_jax.channels.identification.response import (
    Probe,
    Response,
    UnevenError,
    UnreachedError,
    from_planes,
    measure,
    needs_float64,
)
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError, warn
from scsi_jax.io.lazy import LazyRows
from scsi_jax.methods.law import Law
from scsi_jax.methods.patches.crops import Corners, Sheets, patches_at, read_sheets
from scsi_jax.methods.patches.denoising import scales_of
from scsi_jax.methods.patches.inpainting import filled
from scsi_jax.methods.patches.law import PatchLaw, brightness
from scsi_jax.methods.patches.plane_law import ConstantLaw, FrameLaw
from scsi_jax.methods.patches.plane_law import Law as PlaneLaw
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.methods.problem import MOST_HELD_OUT, Problem
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema, schema_of
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.sizes import is_frame, is_large_frame, on_grid
from scsi_jax.store import hosts

_LOG = logging.getLogger(__name__)
_CROP = "train.crop"
_HELD_OUT = 0.1
_FEW_FRAMES, _MIDDLING_PIXELS = 100, 128**2
_MOST_MISSING = 0.05  # of the pixels, from where a network that is trained on such gaps takes over
_PROBED_FRAMES = 200  # enough to measure any response
_SIDE = {1: 256, 2: 32}  # of a network's patches, by the number of axes
_PIXELS_PER_PATCH, _MOST_PATCHES = 128, 20_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patches(Settings):
    """Mixtures of Gaussians for the patches of large images or long signals, under blur and noise.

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
        sheets, responses, probe = problem.measured
        problem.folder.begin()
        law = _fit_mixtures(problem, sheets, responses)
        law.simulations, law.failures = probe.frames, probe.failures
        return law


class UnsuitedError(InputError):
    """Mixtures of patches cannot follow this channel, though a network may. Its cause says why."""


def _can_be_cut(problem: Problem) -> bool:
    """Whether a patch of an observation is an observation of a patch."""
    schema = problem.schema
    has_facts = schema.known or schema.covariates or problem.observations.stored.weight is not None
    has_pictures = any(on_grid(field.shape, schema.shape) for field in schema.latents)
    is_plain = not (problem.signal_shape or has_facts or has_pictures) and problem.clean is None
    has_grid = problem.space.grid == grid_shape(schema.shape)
    return is_plain and has_grid and problem.overrides.get("network.name") != "mlp"


def _needs_patches(problem: Problem) -> bool:
    """Whether a network cannot learn from these examples whole."""
    shape, count = problem.schema.shape, len(problem.observations)
    if is_large_frame(shape) and count <= _FEW_FRAMES:
        return True
    return is_frame(shape) and (count < FEWEST_PAIRS or problem.channel.structure.counts)


def suits_patches(problem: Problem) -> bool:
    """Whether mixtures of patches are the first choice, if they can follow the channel."""
    shape, count = problem.schema.shape, len(problem.observations)
    is_middling = count <= _FEW_FRAMES and math.prod(grid_shape(shape)) >= _MIDDLING_PIXELS
    has_frames = is_large_frame(shape) or (is_middling and is_frame(shape))
    has_budget = (problem.max_simulations or _PROBED_FRAMES) >= _PROBED_FRAMES
    is_free = not (problem.asks_for_a_network or problem.replicas or problem.schema.latents)
    return (
        _can_be_cut(problem) and is_free and has_budget and (has_frames or _needs_patches(problem))
    )


def takes_patches(problem: Problem) -> bool:
    """Whether the examples are to be cut by default, so that parts of each are held out."""
    is_asked = bool(problem.overrides.get(_CROP))
    return _can_be_cut(problem) and (is_asked or suits_patches(problem) or _needs_patches(problem))


def warn_of_a_bare_frame(problem: Problem) -> None:
    """A camera's frame without its first axis would be learnt as rows, slowly and badly."""
    count, grid = len(problem.observations), grid_shape(problem.schema.shape)
    if len(grid) == 1 and is_frame((count, *grid)) and problem.channel.structure.counts:
        warn(
            f"The observations are read as {count:,} signals of {grid[0]:,} values. If they are "
            "one image, give y[None]: examples lie along the first axis."
        )


def _keep_whole(problem: Problem, reason: BaseException) -> None:
    if _needs_patches(problem):
        warn(
            f"{reason} So the frames cannot be cut into patches, and a network is trained on them "
            "whole, which takes hundreds. Write a simulator for any height and width that treats "
            "all places alike, and correct the frames for the rest, such as a flat field."
        )


def _share(problem: Problem) -> float:
    held_out = problem.held_out
    if isinstance(held_out, float) and held_out > 0.5:
        raise InputError(f"held_out is {held_out}, which leaves too few whole patches. Give 0.1.")
    return 0 if isinstance(held_out, Observations) else held_out or _HELD_OUT


def _require_variation(sheets: Sheets) -> None:
    if len(values := sheets.constants()) < sheets.y.shape[1]:
        return
    found = "missing" if np.isnan(sheets.y).all() else f"the same ({values[0]:.6g} in the first)"
    raise InputError(
        f"In each frame, all values are {found}, so there is nothing to learn or to restore. Check "
        "the exposure, and that the right file and plane were read."
    )


def _require_few_gaps(problem: Problem, y: np.ndarray) -> None:
    """A network learns to fill the gaps that its channel makes, so wide ones count only then."""
    is_missing = np.isnan(y[~np.isnan(y).all((2, 3))]) & problem.schema.masked
    if problem.channel.structure.gap <= 1:
        square = np.ones((1, min(2, y.shape[2]), 2 if y.shape[2] > 1 else 4), bool)
        is_missing &= ~ndimage.binary_opening(is_missing, square)
    if is_missing.mean() > _MOST_MISSING:
        raise InputError(f"Over {_MOST_MISSING:.0%} of the pixels are missing.")


def _fit_mixtures(problem: Problem, sheets: Sheets, responses: list[Response]) -> PatchLaw:
    """There is a response for each colour that varies."""
    laws: dict[int, PlaneLaw] = {c: ConstantLaw(value) for c, value in sheets.constants().items()}
    varying = [c for c in range(sheets.y.shape[1]) if c not in laws]
    total = len(responses) * len(scales_of(problem.method, sheets.y.shape[2] > 1))
    with tqdm(
        desc="Learning patches", total=total, disable=not (problem.progress and hosts.leads())
    ) as bar:
        for c, response in zip(varying, responses, strict=True):
            own = sheets._replace(y=sheets.y[:, [c]])
            laws[c] = FrameLaw.learn((problem.seed, c), response, own, bar.update, problem.method)
    observations = problem.observations
    scale = observations.table.full_scale if observations.table else 1.0
    ordered = [laws[c] for c in sorted(laws)]
    law = PatchLaw(problem.setup, ordered, scale, brightness(sheets.y))
    law.fitted_on = observations, sheets
    return law


def _patches(problem: Problem, sheets: Sheets, corners: Corners, schema: Schema) -> Observations:
    shape = (1, *grid_shape(schema.shape))[-2:]

    def read(rows: np.ndarray) -> np.ndarray:
        return from_planes(patches_at(sheets.y, corners[rows], shape), schema.shape)

    y = LazyRows((len(corners), *schema.shape), np.dtype(float), read)
    whole, frames = problem.observations.stored, sheets.frames[corners[:, 0]]
    latents = type(whole.latents)((name, a[:][frames]) for name, a in whole.latents.items())
    return Observations(Batch(y, latents=latents), schema)  # type: ignore[arg-type]


def _on_patches(problem: Problem, side: int) -> Problem:
    """The same problem for a network, with patches as its examples."""
    whole = problem.schema
    grid = grid_shape(whole.shape)
    if not 8 <= side <= min(grid):
        remedy = f"Give a side from 8 to the frames' own, {min(grid)}"
        raise InputError(f"{_CROP} is {side}. {remedy if min(grid) >= 8 else 'Leave it out'}.")
    outline = whole.resized((*[side] * len(grid), *whole.shape[len(grid) :]))
    schema = schema_of(problem.channel, outline, None, problem.bounds)
    cells = len(problem.observations) * math.prod(n // side for n in grid)
    share = max(_share(problem) or _HELD_OUT, min(0.25, FEWEST_PAIRS / cells))
    sheets = read_sheets(problem.observations, share, side)
    if not schema.masked:  # Outliers have left gaps, which this network cannot be told of.
        for plane in sheets.y.reshape(-1, *sheets.y.shape[2:]):
            plane[:] = filled(plane)
    shape, rng = (1, *[side] * len(grid))[-2:], np.random.RandomState(0)
    corners, held = sheets.for_training(shape), sheets.for_checking(shape)
    if not len(corners):  # The frames are hardly larger than a patch.
        sheets = sheets._replace(is_held=np.zeros_like(sheets.is_held))
        corners, held = sheets.for_training(shape), held[:0]
    corners = corners[~np.any(corners[:, 1:] % problem.channel.structure.block, axis=1)]
    count = np.clip(sheets.is_held.size // _PIXELS_PER_PATCH, 512, _MOST_PATCHES)
    return dataclasses.replace(
        problem,
        observations=_patches(
            problem, sheets, corners[rng.randint(len(corners), size=count)], schema
        ),
        held_out=_patches(problem, sheets, held[:MOST_HELD_OUT], schema) if len(held) else 0.0,
        overrides={**problem.overrides, _CROP: side},
        is_cut=True,
    )


def _require_frames(problem: Problem) -> None:
    shape = problem.schema.shape
    if not is_frame(shape):
        found = (
            f"examples of shape {shape}: it takes images of 48 pixels a side or more, or signals "
            "of 4,096 values or more, along the first axis"
        )
    elif not _can_be_cut(problem) or problem.replicas or problem.schema.latents:
        found = "latents, known, covariates, weights, replicas or signal_shape"
    elif (problem.max_simulations or _PROBED_FRAMES) < _PROBED_FRAMES:
        found = f"a max_simulations that leaves it fewer than {_PROBED_FRAMES} frames"
    else:
        return
    raise InputError(f'The method "patches" cannot use {found}. Give method="auto".')


def measured(problem: Problem) -> Problem:
    """With the crops of its frames and the channel's response, unless it has them."""
    if problem.measured:
        return problem
    _require_frames(problem)
    sheets = read_sheets(problem.observations, _share(problem))
    _require_variation(sheets)
    constants = sheets.constants()
    y = np.delete(sheets.y, list(constants), axis=1)
    probe = Probe(problem.channel, problem.shape, problem.seed, constants, needs_float64(y))
    try:
        _require_few_gaps(problem, y)
        responses = measure(probe, y)
    except InputError as reason:
        if isinstance(reason, UnreachedError) and problem.channel.structure.counts:
            raise InputError(
                "All of the frames' values lie below the camera's offset, or near or above its "
                "saturation. Check the exposure, and the camera's numbers and their units."
            ) from reason
        raise UnsuitedError(
            f'{reason} So the method "patches" cannot be used. Give method="scsi".'
        ) from reason
    return dataclasses.replace(problem, measured=(sheets, responses, probe))


def cut_into_patches(problem: Problem, refusal: UnsuitedError | None = None) -> Problem | None:
    """The problem for a network on patches. ``None`` if the examples are to be kept whole.

    Args:
        refusal: Why mixtures of patches did not serve, if they were tried.
    """
    if problem.is_cut or problem.outliers is not None:  # It has been decided.
        return problem if problem.is_cut else None
    side = problem.overrides.get(_CROP)
    if side and not _can_be_cut(problem):
        raise InputError(
            f"{_CROP} cuts images or signals that have the shape of x, and no facts but small "
            "latents. Leave it out."
        )
    if not takes_patches(problem):
        return None
    if refusal is None:
        _require_variation(read_sheets(problem.observations, _share(problem)))
    elif isinstance(refusal.__cause__, UnevenError):
        _keep_whole(problem, refusal.__cause__)
        return None
    else:
        _LOG.info("%s So a network is trained.", refusal.__cause__)
    if not side and (problem.folder.resumed or not _needs_patches(problem)):
        return None
    try:
        return _on_patches(problem, side or _SIDE[len(grid_shape(problem.shape))])
    except InputError as error:
        if side:
            raise
        _keep_whole(problem, error)
        return None
