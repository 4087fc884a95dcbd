"""What a scan's k-space says about the scanner: the coils' maps, and the level of the noise."""

import numpy as np
import scipy.fft
from jaxtyping import ArrayLike, Bool, Complex

from scsi_jax.arrays import as_numeric
from scsi_jax.errors import InputError
from scsi_jax.spaces.pairing import is_complex, pairing_of

KSpace = Complex[np.ndarray, "H W coil"]
"""With the zero frequency in the middle, and 0 where it was not sampled."""

_FEWEST_LINES, _MOST_LINES = 3, 48  # Coils are smooth, and finer maps would take in the anatomy.
_QUIETEST = 0.1  # the share of the rows that is taken to lie in the air
_OUTER = 0.35  # of each axis from the zero frequency, beyond which a corner begins


def _centred_inverse(k_space: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    image = scipy.fft.ifftn(scipy.fft.ifftshift(k_space, axes), axes=axes, norm="ortho")
    return scipy.fft.fftshift(image, axes)


def _central_window(is_seen: Bool[np.ndarray, " size"]) -> np.ndarray:
    """Hann's, over the lines that were sampled on both sides of the zero frequency."""
    distance = np.abs(np.arange(len(is_seen)) - len(is_seen) // 2)
    reach = distance[~is_seen].min(initial=min(len(is_seen), _MOST_LINES) // 2)
    if 2 * reach - 1 < _FEWEST_LINES:
        raise InputError(
            f"The coils' maps are estimated from the centre of k-space, which needs "
            f"{_FEWEST_LINES} neighbouring lines there, around the zero frequency. Centre it with "
            'np.fft.fftshift, or give the maps as known={"coils": maps}.'
        )
    return np.cos(np.pi / 2 * np.minimum(distance / reach, 1)) ** 2


def estimate_coil_maps(
    k_space: Complex[ArrayLike, "slices ..."],
) -> Complex[np.ndarray, "slices ..."]:
    """The maps that `fourier_mask` takes by default, in the shape of ``k_space``.

    They are the coils' images from the centre of k-space, over their root sum of squares. The image
    that goes with them has the magnitude of the root sum of squares of the coils' full images.

    Args:
        k_space: Centred, of shape ``(slices, H, W, coils)`` or ``(slices, coils, H, W)``, and with
            0 or NaN where it was not sampled.
    """
    values = np.nan_to_num(as_numeric(k_space, "k_space"))
    if values.ndim != 4 or not is_complex(values):
        raise InputError(
            f"k_space is {values.dtype} of shape {values.shape}. Give complex values of shape "
            "(slices, height, width, coils) or (slices, coils, height, width)."
        )
    axis = pairing_of(values.shape[1:]).channels
    return np.moveaxis(estimate_maps(np.moveaxis(values, axis, -1)), -1, axis)


def estimate_maps(slices: Complex[np.ndarray, "n H W coil"]) -> Complex[np.ndarray, "n H W coil"]:
    """`estimate_coil_maps`, with the coils last."""
    return np.array([_maps(each) for each in slices], slices.dtype).reshape(slices.shape)


def _maps(k_space: KSpace) -> Complex[np.ndarray, "H W coil"]:
    is_seen = np.any(k_space != 0, axis=-1)
    if not is_seen.any():
        return np.zeros_like(k_space)
    row, column = (n // 2 for n in is_seen.shape)
    window = np.outer(*map(_central_window, (is_seen[:, column], is_seen[row])))
    images = _centred_inverse(k_space * window[..., None].astype(k_space.real.dtype), (0, 1))
    size = np.linalg.norm(images, axis=-1, keepdims=True)
    return images / np.where(size > 0, size, 1)


def _median_power(values: np.ndarray) -> float:
    """The variance of each part of complex Gaussian values, from the median of their magnitudes."""
    return float(np.median(np.abs(values) ** 2) / np.log(4)) if values.size else np.inf


def noise_variance(k_space: KSpace) -> float:
    """That of each part. It is the lesser of two bounds, since signal can only add to either.

    One is from the corners of k-space. The other is from the quietest rows of the image, for which
    the outer lines are transformed along the readout, if that is whole.
    """
    is_seen = np.any(k_space != 0, axis=-1)
    down, across = (np.abs(np.arange(n) / n - 0.5) for n in is_seen.shape)
    found = _median_power(k_space[is_seen & np.outer(down > _OUTER, across > _OUTER)])
    lines = (is_seen.mean(axis=0) > 0.9) & (across > _OUTER / 2)
    if lines.any():
        rows = _centred_inverse(k_space[:, lines], (0,))
        # Rows are chosen by half of the lines and measured on the others, or they would seem quiet.
        order = np.argsort(np.sum(np.abs(rows[:, ::2]) ** 2, axis=(1, 2)))
        found = min(found, _median_power(rows[order[: 1 + int(_QUIETEST * len(rows))], 1::2]))
    return found
