"""The mixtures of one colour, learnt from its stabilised patches."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.response import Response
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.crops import Corners, Crops, patches_at
from scsi_jax.methods.patches.evening import evened_crops
from scsi_jax.methods.patches.inpainting import filled
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.scales import Scale, fitted_scales, set_scales
from scsi_jax.methods.patches.settings import Settings

_FEWEST_WHOLE = 0.25  # Where this share of the seen patches has no gap, only those are learnt.
_LAG_ERROR = 0.03  # of a measured autocovariance
_VALUES_AT_ONCE = 2**22
_MIRRORS = np.array([[0, 0], [1, 1], [0, 1], [1, 0]])  # none, both axes, across, down


def learn_mixtures(
    seed: tuple[int, int], response: Response, crops: Crops, settings: Settings
) -> Iterator[tuple[Scale, Mixture]]:
    """One for each scale, from the finest on, as it is learnt."""
    rng, (stable, loudness) = np.random.default_rng(seed), evened_crops(response, crops)
    is_filled, stable = np.isnan(stable[:, 0]), np.stack([filled(y) for y in stable[:, 0]])[:, None]
    if stable.ndim > 4:
        scales = fitted_scales(rng, stable, response.autocovariance, settings)
    else:
        scales = set_scales(settings, crops.is_image)
    for scale in scales:
        corners = crops.for_training(shape := scale.layout.shape)
        if not len(corners):  # The volume is hardly larger than this patch.
            corners = crops._replace(is_held=np.zeros_like(is_filled)).for_training(shape)
        if is_filled.any():
            whole = crops._replace(is_held=crops.is_held | is_filled).for_training(shape)
            if len(whole) > _FEWEST_WHOLE * len(corners) * np.mean(~is_filled):
                corners = whole
        learnt = _learn(rng, scale, stable, loudness, corners, response.autocovariance, settings)
        yield scale, learnt


def _learn(
    rng: np.random.Generator,
    scale: Scale,
    stable: np.ndarray,
    loudness: np.ndarray | None,
    corners: Corners,
    autocovariance: np.ndarray,
    settings: Settings,
) -> Mixture:
    """Patches are mirrored at random within their planes, in ways that leave the noise alike."""
    layout, basis = scale.layout, scale.basis
    is_symmetric = np.allclose(autocovariance, autocovariance[..., ::-1, :], atol=_LAG_ERROR)
    orders = _MIRRORS[: 4 if is_symmetric else 2] @ scale.orders[-2:]
    signs = (-1.0) ** orders.astype(np.float32)  # Mirroring turns the sign of each odd cosine.
    signs = np.pad(signs, [(0, 0), (0, int(loudness is not None))], constant_values=1)

    def described(some: Corners) -> np.ndarray:
        cosines = patches_at(stable, some, layout.shape).reshape(len(some), -1) @ basis.T
        if loudness is None:
            return cosines
        own = patches_at(loudness, some, layout.shape).reshape(len(some), -1)
        return np.column_stack([cosines, own.mean(axis=1)])

    def draw(count: int) -> Float[np.ndarray, "count cosines"]:
        chosen = corners[rng.integers(len(corners), size=count)]
        parts = np.array_split(chosen, 1 + count * layout.pixels // _VALUES_AT_ONCE)
        return (
            np.concatenate(list(map(described, parts)))
            * signs[rng.integers(len(signs), size=count)]
        )

    # In steps of 4, so that frames of like sizes share their compiled programs.
    count = min(max(len(corners) // settings.pixels_per_component // 4 * 4, 4), scale.components)
    independent = len(corners) * settings.patch_worth * scale.cosines / layout.pixels
    noise = scale.noise(autocovariance, settings.least_noise_power)
    return mixture.learn(rng, draw, noise, count, independent, settings)
