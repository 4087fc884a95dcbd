"""Centre crops and smaller copies of images."""

import numpy as np
from jaxtyping import Shaped
from PIL import Image

from scsi_jax.io.lazy import LazyRows, Rows, load_if_small
from scsi_jax.spaces.shapes import is_image


def shrink(
    image: Shaped[np.ndarray, "height width ..."], crop: int, size: int
) -> Shaped[np.ndarray, "..."]:
    """Cut out the central ``crop`` pixels square, then resize to ``size``. Zero turns either off.

    An image that is no larger than ``size`` is left alone. The aspect ratio never changes: what is
    resized is square.
    """
    height, width = image.shape[:2]
    if not is_image(image.shape) or not (crop or size) or max(height, width) <= size:
        return image
    side = min(height, width, crop or height)
    top, left = (height - side) // 2, (width - side) // 2
    image = image[top : top + side, left : left + side]
    if not 0 < size < side:
        return image
    dtype = np.uint8 if image.dtype == np.uint8 else np.float32
    planes = np.moveaxis(np.atleast_3d(image).astype(dtype), -1, 0)
    resized = [Image.fromarray(p).resize((size, size), Image.Resampling.BILINEAR) for p in planes]
    return np.dstack([np.asarray(plane) for plane in resized]).reshape(size, size, *image.shape[2:])


def shrink_all(images: Rows, crop: int, size: int) -> Rows:
    if not is_image(images.shape[1:]):
        return images
    first = shrink(images[0], crop, size)
    if first.shape == images.shape[1:]:
        return images

    def fetch(rows: np.ndarray) -> np.ndarray:
        return np.stack([shrink(images[row], crop, size) for row in rows])

    return load_if_small(LazyRows((len(images), *first.shape), first.dtype, fetch))
