"""The mixtures of one colour, learnt from its stabilised patches."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.response import Response
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.crops import Corners, Crops, patches_at
from scsi_jax.methods.patches.denoising import Scale, scales_of
from scsi_jax.methods.patches.inpainting import filled
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.settings import Settings

_FEWEST_WHOLE = 0.25  # Where this share of the seen patches has no gap, only those are learnt.
_LAG_ERROR = 0.03  # of a measured autocovariance
_MIRRORS = np.array([[0, 0], [1, 1], [0, 1], [1, 0]])  # none, both axes, across, down


def learn_mixtures(
    seed: tuple[int, int], response: Response, crops: Crops, settings: Settings
) -> Iterator[Mixture]:
    """One for each scale, from the finest on, as it is learnt."""
    rng, is_filled = np.random.default_rng(seed), np.isnan(crops.y[:, 0])
    stable = np.stack([filled(plane) for plane in response.stabilise(crops.y[:, 0])])[:, None]
    for scale in scales_of(settings, crops.is_image):
        corners = crops.for_training(scale.layout.shape)
        whole = crops._replace(is_held=crops.is_held | is_filled).for_training(scale.layout.shape)
        if len(whole) > _FEWEST_WHOLE * len(corners) * np.mean(~is_filled):
            corners = whole
        yield _learn(rng, scale, stable, corners, response.autocovariance, settings)


def _learn(
    rng: np.random.Generator,
    scale: Scale,
    stable: np.ndarray,
    corners: Corners,
    autocovariance: np.ndarray,
    settings: Settings,
) -> Mixture:
    """Patches are mirrored at random, in the ways that leave the noise as it is."""
    layout, basis = scale.layout, scale.basis
    is_symmetric = np.allclose(autocovariance, autocovariance[::-1], atol=_LAG_ERROR)
    orders = _MIRRORS[: 4 if is_symmetric else 2] @ layout.orders(scale.cosines)
    signs = (-1.0) ** orders.astype(np.float32)  # Mirroring turns the sign of each odd cosine.

    def draw(count: int) -> Float[np.ndarray, "count cosines"]:
        patches = patches_at(stable, corners[rng.integers(len(corners), size=count)], layout.shape)
        return patches.reshape(count, -1) @ basis.T * signs[rng.integers(len(signs), size=count)]

    # In steps of 4, so that frames of like sizes share their compiled programs.
    count = min(max(len(corners) // settings.pixels_per_component // 4 * 4, 4), scale.components)
    independent = len(corners) * settings.patch_worth * scale.cosines / layout.pixels
    noise = scale.noise(autocovariance, settings.least_noise_power)
    return mixture.learn(rng, draw, noise, count, independent, settings)
