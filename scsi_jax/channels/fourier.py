"""Accelerated MRI: complex images, seen in a part of k-space."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from scsi_jax.arrays import as_real, is_mapping
from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.encoding import COILS_FIRST, Encoding, Scan, as_image, as_mask
from scsi_jax.channels.registry import has_user_code, register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian, Marker, Structure
from scsi_jax.errors import InputError, require_between, require_choice
from scsi_jax.spaces.pairing import is_complex
from scsi_jax.spaces.shapes import Shape

PATTERNS = "random", "equispaced", "points"
COILS, MASK = "coils", "mask"


def named_facts(known: Any) -> Any:
    """``known`` as a dict. A bare array is the coils' maps if it is complex, and else the masks."""
    if known is None:
        return None
    values = getattr(known, "values", known) if not is_mapping(known) else None
    named = dict(known) if values is None else {COILS if is_complex(values) else MASK: known}
    if unknown := named.keys() - {COILS, MASK}:
        raise InputError(
            f'fourier_mask knows no fact "{min(unknown)}". Give known={{"coils": maps}}, '
            'known={"mask": masks} or both.'
        )
    if isinstance(maps := named.get(COILS), np.ndarray | jax.Array) and not is_complex(maps):
        named[COILS] = maps + 0j
    return named


def _distance(size: int) -> Float[np.ndarray, " size"]:
    """From the zero frequency, in the middle. No two are equal."""
    return np.abs(np.arange(size) - size // 2 + 0.25)


def _drawn(
    key: PRNGKeyArray, grid: Shape, acceleration: float, centre: float, pattern: str
) -> Bool[Array, "H W"]:
    if pattern == "points":
        down, across = (_distance(n) / n for n in grid)
        is_central = np.maximum.outer(down, across) < centre / 2
        chance = np.hypot.outer(down, across) ** -2.0
    else:
        is_central = _distance(grid[1]).argsort().argsort() < round(centre * grid[1])
        chance = np.ones(grid[1])
    outer = np.flatnonzero(~is_central)
    count = max(0, round(is_central.size / acceleration) - int(is_central.sum()))
    if pattern == "equispaced":
        places = (jax.random.uniform(key) + np.arange(count)) * (len(outer) / max(count, 1))
        chosen = jnp.asarray(outer)[places.astype(int)]
    else:
        chance = chance.ravel()[outer]
        chosen = jax.random.choice(key, outer, (count,), False, chance / chance.sum())
    mask = jnp.asarray(is_central).ravel().at[chosen].set(True)
    return jnp.broadcast_to(mask.reshape(is_central.shape), grid)


def mask_on_grid(mask: Any, grid: Shape, name: str) -> Bool[Any, "H W"]:
    """From a mask of columns, of rows with shape ``(H, 1)``, or of pixels."""
    sides = tuple(n for n in mask.shape if n != 1)
    if sides != grid and not (len(sides) == 1 and sides[0] == grid[mask.shape[1:] != (1,)]):
        raise InputError(
            f"{name} has shape {mask.shape}, and the images have {grid}. Give one value for each "
            "column, or for each pixel."
        )
    return as_mask(mask, grid, int(mask.shape[1:] != (1,)))


def _maps(known: Any, grid: Shape, dtype: Any) -> Array:
    maps = jnp.asarray(known.get(COILS, Encoding().maps), dtype)
    if COILS in known and (maps.ndim != 3 or maps.shape[:2] != grid or maps.shape[2] % 2):
        raise InputError(
            f"The coils' maps do not fit images of shape {grid}. Give complex maps of shape "
            "(examples, height, width, coils) or (examples, coils, height, width)."
        )
    return COILS_FIRST.join(maps)


@register
def fourier_mask(
    acceleration: float | None = None,
    *,
    centre: float = 0.08,
    pattern: str = "random",
    mask: Any = None,
) -> Channel:
    """The k-space of an image in each coil, and 0 where it is not sampled: ``y = M ⊙ F(S ⊙ x)``.

    ``F`` is the centred, unitary Fourier transform, as in fastMRI. ``x`` is ``(H, W)``, and ``y``
    is that too, or ``(H, W, coils)`` or ``(coils, H, W)``. The latent is the mask. For noise,
    `chain` a `gaussian_noise`, whose ``std`` is that of each part.

    With no ``acceleration`` and no ``mask``, each row has the mask that its zeros show. ``known``
    may hold ``"coils"``, the maps ``S`` of each row, and ``"mask"``. If ``y`` has several coils and
    their maps are not given, they are estimated from the centre of each row's k-space.

    Args:
        acceleration: Draw a mask for each example, which keeps one in so many values.
        centre: The share of the columns, around the zero frequency, that a drawn mask always keeps.
        pattern: How it picks the rest: ``"random"`` or ``"equispaced"`` columns, or ``"points"``,
            whose density falls as the square of the frequency.
        mask: One mask for all examples, with a value for each column or for each pixel.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> images = np.ones((3, 32, 32), complex)
        >>> y, masks = scsi.observe(jax.random.key(0), scsi.channels.fourier_mask(4), images)
        >>> y.dtype.name, masks.shape, float(masks.mean())
        ('complex64', (3, 32, 32), 0.25)
    """
    require_choice(PATTERNS, pattern=pattern)
    require_between(0, 1, "[)", centre=centre)
    require_scalar(centre=centre)
    if acceleration is not None:
        require_scalar(acceleration=acceleration)
        require_between(
            1,
            1 / centre if centre and pattern != "points" else math.inf,
            "[)",
            acceleration=acceleration,
        )
        if mask is not None:
            raise InputError("acceleration draws masks, and mask fixes one. Give one of the two.")
    fixed = None if mask is None else as_real(mask, "mask")
    if fixed is not None and not (np.isin(fixed, (0, 1)).all() and fixed.any()):
        raise InputError("mask must be 1 where k-space is sampled, and 0 elsewhere. Give that.")

    def mask_of(key: PRNGKeyArray, grid: Shape, known: Any) -> Bool[Array, "H W"]:
        if MASK in known:
            return mask_on_grid(known[MASK], grid, "The known mask")
        if fixed is not None:
            return mask_on_grid(fixed, grid, "mask")
        if acceleration is None:
            raise InputError(
                "fourier_mask() takes its masks from the observations. To simulate, give it an "
                'acceleration or a mask, or give known={"mask": masks}.'
            )
        return _drawn(key, grid, acceleration, centre, pattern)

    def given(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Batch:
        if x.ndim < 2 or x.shape[2:] not in ((), (1,), (2,)):
            raise InputError(
                "fourier_mask takes real or complex images of shape (H, W). Make each slice an "
                "example, along the first axis."
            )
        known, grid = known or {}, x.shape[:2]
        seen = jnp.asarray(mask_of(key, grid, known), x.dtype)[..., None]
        k_space = Scan(seen, seen, _maps(known, grid, x.dtype)).transform(as_image(x))
        return Batch(seen * Encoding().observed(k_space).astype(x.dtype), seen)

    structure = Structure(
        marker=Marker(0.0, whole_pixels=True),
        like_signal=False,
        linear=LinearGaussian(matrix=None),
        operator=Encoding(),
    )
    return from_runner(Runner(lambda key, x: given(key, x, None), given, "optional"), structure)


def reads_k_space(channel: Channel) -> bool:
    """Whether it holds a `fourier_mask`, and not a simulator that was found to be like one."""
    return any(s.structure.operator and not has_user_code(s) for s in channel.stages)


def takes_row_masks(channel: Channel) -> bool:
    """Whether it holds a `fourier_mask` that has no masks but those of the observations."""
    specs = (stage.runner.spec or {} for stage in channel.stages)
    return any(
        spec.get("name") == fourier_mask.__name__
        and spec["arguments"]["acceleration"] is spec["arguments"]["mask"] is None
        for spec in specs
    )
