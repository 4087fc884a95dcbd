"""Inpainting that needs no training."""

import numpy as np
from jaxtyping import Float, Shaped

from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import grid_shape, with_channel_axis


def biharmonic(
    y: Float[np.ndarray, "n *image"], mask: Shaped[np.ndarray, "n height width 1"]
) -> Float[np.ndarray, "n *image"]:
    """Fill hidden pixels with scikit-image's solution of ``Δ²x = 0``, and keep the others.

    Args:
        y: Images. Hidden pixels may hold anything, NaN included.
        mask: 1 where a pixel was kept. An image with none gets the mean kept colour of the rest.
    """
    from skimage.restoration import inpaint_biharmonic

    grid = (len(y), *grid_shape(y.shape[1:]))
    if mask.shape not in (grid, (*grid, 1)):
        raise InputError(
            f"The mask has shape {mask.shape} and the images {y.shape}. "
            f"Give one value for each pixel, in the shape {(*grid, 1)}."
        )
    kept = np.asarray(mask).reshape(grid) > 0
    images = np.asarray(y, np.float64).reshape(len(y), *with_channel_axis(y.shape[1:]))
    fill = images[kept].mean(axis=0) if kept.any() else 0.0
    images = np.where(kept[..., None], images, fill)
    for image, seen in zip(images, kept, strict=True):
        if seen.any() and not seen.all():
            image[:] = inpaint_biharmonic(image, ~seen, channel_axis=-1)
    return images.reshape(y.shape)
