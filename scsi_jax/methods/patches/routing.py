"""Which examples are learnt from their patches, and how a network gets those as its examples."""

import dataclasses
import logging
import math

import numpy as np

from scsi_jax.channels.identification.response import (
    USUAL_FRAMES,
    UnevenError,
    from_planes,
    plane_shape,
)
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError, warn
from scsi_jax.io.lazy import LazyRows
from scsi_jax.methods.patches.crops import Corners, Crops, crop_shape, patches_at, read_crops
from scsi_jax.methods.patches.inpainting import filled
from scsi_jax.methods.problem import MOST_HELD_OUT, Problem
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema, schema_of
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.sizes import FEW_FRAMES, are_frames, is_frame, is_large_frame, on_grid
from scsi_jax.spaces.symmetry import Symmetry

_LOG = logging.getLogger(__name__)
_CROP = "train.crop"
_HELD_OUT = 0.1  # of the area, unless the user gives a share
_SIDE = {1: 256, 2: 32, 3: 16, 4: 8}  # the default of train.crop, by the number of axes
# Each pixel then lies in about eight of a network's patches, and no epoch is very short or long.
_PIXELS_PER_PATCH, _FEWEST_PATCHES, _MOST_PATCHES = 128, 512, 20_000


class UnsuitedError(InputError):
    """Mixtures of patches cannot follow this channel, though a network may. Its cause says why."""


def _can_be_cut(problem: Problem, takes_bars: bool = False) -> bool:
    """Whether a patch of an observation is an observation of a patch."""
    schema = problem.schema
    is_std = schema.error_bars and [field.name for field in schema.known] in ([""], ["std"])
    is_std = is_std and not (
        problem.channel.structure.linear and problem.channel.structure.linear.degrees_of_freedom
    )
    is_std = (
        is_std and schema.known[0].shape in (schema.shape, (), (1,)) and len(problem.space.grid) > 1
    )
    has_known = schema.known and not (takes_bars and is_std)
    has_facts = has_known or schema.covariates or problem.observations.stored.weight is not None
    has_pictures = any(on_grid(field.shape, schema.shape) for field in schema.latents)
    is_plain = not (problem.signal_shape or has_facts or has_pictures) and problem.clean is None
    is_plain = is_plain and not (problem.symmetry and problem.symmetry.functions)
    has_grid = problem.space.grid == grid_shape(schema.shape)
    return is_plain and has_grid and problem.overrides.get("network.name") != "mlp"


def _needs_patches(problem: Problem) -> bool:
    """Whether a network cannot learn from these examples whole."""
    shape, count = problem.schema.shape, len(problem.observations)
    if is_large_frame(shape) and count <= FEW_FRAMES:
        return True
    return is_frame(shape) and (count < FEWEST_PAIRS or problem.channel.structure.counts)


def why_not_patches(problem: Problem) -> str:
    """What in the problem rules out mixtures of patches, if something does."""
    shape = problem.schema.shape
    if not is_frame(shape):
        return (
            f"examples of shape {shape}: it takes images of 48 pixels a side or more, or volumes "
            "or signals of 4,096 values or more, along the first axis"
        )
    if problem.space.grid != grid_shape(shape):
        return (
            f'the axes "{problem.space.axes}": it takes images, or lines of up to 4 channels. For '
            'a line, give axes="X"'
        )
    if problem.symmetry and problem.symmetry.identity() != ["shift"]:
        return 'a symmetry other than "shift"'
    if not _can_be_cut(problem, takes_bars=True) or problem.replicas or problem.schema.latents:
        return (
            "latents, known but for each pixel's std, covariates, weights, replicas or signal_shape"
        )
    if (problem.max_simulations or math.inf) <= USUAL_FRAMES:
        return f"a max_simulations that leaves it no more than {USUAL_FRAMES} frames"
    return ""


def suits_patches(problem: Problem) -> bool:
    """Whether mixtures of patches are the first choice, if they can follow the channel."""
    if problem.asks_for_a_network or why_not_patches(problem):
        return False
    return problem.channel.structure.counts or are_frames(problem.shape, len(problem.observations))


def takes_patches(problem: Problem) -> bool:
    """Whether the examples are to be cut by default, so that parts of each are held out."""
    is_asked = bool(problem.overrides.get(_CROP))
    return _can_be_cut(problem) and (is_asked or suits_patches(problem) or _needs_patches(problem))


def warn_of_a_bare_frame(problem: Problem) -> None:
    """A camera's frame without its first axis would be learnt as rows, slowly and badly."""
    _warn_of_a_bare_volume(problem)
    count, grid = len(problem.observations), grid_shape(problem.schema.shape)
    if len(grid) == 1 and is_frame((count, *grid)) and problem.channel.structure.counts:
        warn(
            f"The observations are read as {count:,} signals of {grid[0]:,} values. If they are "
            "one image, give y[None]: examples lie along the first axis."
        )


def _warn_of_a_bare_volume(problem: Problem) -> None:
    """Without its axes, a volume is read as an image of very many colours."""
    shape = problem.schema.shape
    if (
        len(shape) == 3
        and not problem.axes
        and is_frame((*shape, 1))
        and shape[2] >= min(shape[:2])
    ):
        warn(
            f"An example of shape {shape} is read as an image of {shape[2]} colours. If it is a "
            'stack or a movie, give axes="ZYX" or "TYX".'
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


def crops_of(problem: Problem, most_pixels: int | None = None) -> Crops:
    """Those of its frames, which must not be blank."""
    crops = read_crops(problem.observations, _share(problem), most_pixels=most_pixels)
    if len(values := crops.constants()) < crops.y.shape[1]:
        return crops
    found = "missing" if np.isnan(crops.y).all() else f"the same ({values[0]:.6g} in the first)"
    raise InputError(
        f"In each frame, all values are {found}, so there is nothing to learn or to restore. Check "
        "the exposure, and that the right file and plane were read."
    )


def _patches(problem: Problem, crops: Crops, corners: Corners, schema: Schema) -> Observations:
    shape = plane_shape(schema.shape)

    def read(rows: np.ndarray) -> np.ndarray:
        return from_planes(patches_at(crops.y, corners[rows], shape), schema.shape)

    y = LazyRows((len(corners), *schema.shape), np.dtype(float), read)
    whole, frames = problem.observations.stored, crops.frames[corners[:, 0]]
    latents = type(whole.latents)((name, a[:][frames]) for name, a in whole.latents.items())
    return Observations(Batch(y, latents=latents), schema)  # type: ignore[arg-type]


def _of_patches(symmetry: Symmetry | None) -> Symmetry | None:
    """Patches are cut at all places alike, so their law has the frames' shifts already."""
    names = tuple(name for name in symmetry.names if name != "shift") if symmetry else ()
    return Symmetry(names, symmetry.rank) if symmetry and names else None


def _on_patches(problem: Problem, side: int) -> Problem:
    """The same problem for a network, with patches as its examples."""
    whole = problem.schema
    grid = grid_shape(whole.shape)
    if not 8 <= side <= (most := min(grid[-2:])):
        remedy = f"Give a side from 8 to the frames' own, {most}"
        raise InputError(f"{_CROP} is {side}. {remedy if most >= 8 else 'Leave it out'}.")
    sides = [min(side, n) for n in crop_shape(whole.shape)[:-2]] + [side] * len(grid[-2:])
    outline = whole.resized((*sides, *whole.shape[len(grid) :]))
    schema = schema_of(problem.channel, outline, None, problem.bounds)
    cells = len(problem.observations) * math.prod(np.floor_divide(grid, sides).tolist())
    # Enough cells for a verdict are held out, unless that takes over a quarter of them.
    share = max(_share(problem) or _HELD_OUT, min(0.25, FEWEST_PAIRS / cells))
    crops = read_crops(problem.observations, share, side)
    if not schema.masked:  # Outliers have left gaps, which this network cannot be told of.
        for plane in crops.y.reshape(-1, *crops.y.shape[2:]):
            plane[:] = filled(plane)
    shape, rng = plane_shape(outline.shape), np.random.RandomState(0)
    corners, held = crops.for_training(shape), crops.for_checking(shape)
    if not len(corners):  # The frames are hardly larger than a patch.
        crops = crops._replace(is_held=np.zeros_like(crops.is_held))
        corners, held = crops.for_training(shape), held[:0]
    corners = corners[~np.any(corners[:, 1:] % problem.channel.structure.block, axis=1)]
    count = np.clip(
        crops.is_held.size // max(_PIXELS_PER_PATCH, math.prod(shape) // 8),
        _FEWEST_PATCHES,
        _MOST_PATCHES,
    )
    return dataclasses.replace(
        problem,
        observations=_patches(
            problem, crops, corners[rng.randint(len(corners), size=count)], schema
        ),
        held_out=_patches(problem, crops, held[:MOST_HELD_OUT], schema) if len(held) else 0.0,
        overrides={**problem.overrides, _CROP: side},
        is_cut=True,
        symmetry=_of_patches(problem.symmetry),
    )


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
            "latents, nor a symmetry of your own. Leave it out."
        )
    if not takes_patches(problem):
        return None
    if refusal is None:
        crops_of(problem)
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
