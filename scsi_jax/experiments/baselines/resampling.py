"""The classical inverses of the channels that change shape: `downsample` and `tomography`."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from scsi_jax.channels.radon import sinogram_shape
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape, grid_shape


def _latents(name: str, given: np.ndarray | None, n: int, size: int) -> Float[np.ndarray, "n size"]:
    if given is None:
        return np.zeros((n, size))
    if np.shape(given)[:1] != (n,) or np.size(given) != n * size:
        raise InputError(
            f"{name} has shape {np.shape(given)}. Give {size} for each of the {n} observations, "
            "or None if the channel has no latent."
        )
    return np.asarray(given, float).reshape(n, size)


def filtered_back_projection(
    y: Float[np.ndarray, "n count detectors *colours"],
    offsets: Float[np.ndarray, " n"] | None,
    shape: Shape,
) -> Float[np.ndarray, "n *signal"]:
    """Invert `tomography` with scikit-image's ``iradon`` and its ramp filter.

    Args:
        y: A batch of sinograms.
        offsets: The first angle of each, in radians, or ``None`` for 0.
        shape: The shape of one image.
    """
    from skimage.transform import iradon

    y, shape = np.asarray(y, float), tuple(shape)
    count = y.shape[1] if y.ndim > 1 else 1
    if y.shape[1:] != sinogram_shape(count, shape):
        raise InputError(
            f"Observations have shape {y.shape[1:]}, but {count} projections of an image of shape "
            f"{shape} have shape {sinogram_shape(count, shape)}. Check the shape of the image."
        )
    angles = np.degrees(_latents("offsets", offsets, len(y), 1) + np.pi * np.arange(count) / count)
    side = max(shape[:2])
    window = np.ix_(*(np.arange(size) + side // 2 - size // 2 for size in shape[:2]))
    x = np.empty((len(y), *shape), np.float32)
    for i, *colour in np.ndindex(len(y), *shape[2:]):
        sinogram = y[i, :, :, *colour].T
        x[i, :, :, *colour] = iradon(sinogram, angles[i], side, circle=False)[window]
    return x


def bicubic(
    y: Float[np.ndarray, "n *observed"], shifts: Float[np.ndarray, "n axes"] | None, shape: Shape
) -> Float[np.ndarray, "n *signal"]:
    """Invert `downsample` with SciPy's cubic spline through the centres of the blocks.

    Args:
        y: A batch of coarse images or 1-D signals.
        shifts: The shift of each along each axis, in fine pixels, or ``None`` for 0.
        shape: The shape of one fine signal.
    """
    y, shape = np.asarray(y, float), tuple(shape)
    grid = grid_shape(shape)
    colours = shape[len(grid) :]
    factor = shape[0] // y.shape[1] if grid and y.ndim > len(grid) and y.shape[1] else 0
    coarse = y.shape[1 : 1 + len(grid)]
    if not factor or (*(factor * side for side in coarse), *y.shape[1 + len(grid) :]) != shape:
        raise InputError(
            f"Observations have shape {y.shape[1:]}, and no whole factor enlarges that to {shape}. "
            "Check the shape of the signal."
        )
    starts = -(_latents("shifts", shifts, len(y), len(grid)) + (factor - 1) / 2) / factor
    scale = np.eye(len(grid)) / factor
    x = np.empty((len(y), *shape), np.float32)
    for i, *colour in np.ndindex(len(y), *colours):
        x[i, ..., *colour] = ndimage.affine_transform(
            y[i, ..., *colour], scale, starts[i], grid, order=3, mode="nearest"
        )
    return x
