"""The Wiener filter, fitted on pairs of clean and observed examples.

With ``X`` and ``Y`` the spectra of the two after their means are removed, each frequency gets

    X̂ = Y W,    W = E[YᵀY]⁻¹ E[YᵀX],

where ``W`` is a small matrix that mixes the colours. The spectra come from the type-I cosine
transform. It diagonalises a symmetric blur with mirrored borders, whereas the Fourier transform
joins opposite edges and loses about 1 dB on 32x32 images.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft

from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import grid_shape, with_channel_axis

_MOST_COLUMNS = 64  # A longer row is read as a signal.
_CHUNK = 1024  # Examples transformed at once, which bounds the memory.

Estimator = Callable[[Float[np.ndarray, "m *observed"]], Float[np.ndarray, "m *signal"]]


def fit_wiener(
    clean: Float[np.ndarray, "n *signal"], observed: Float[np.ndarray, "n *observed"]
) -> Estimator:
    """Fit the best estimator that is linear in each frequency.

    Tables of up to 64 columns, and observations on another grid than the signal's, get the full
    linear least-squares estimator. A NaN in an observation counts as the mean of that position.

    Returns:
        A function from a batch of observations to their estimates.
    """
    if len(clean) != len(observed) or len(clean) < 2:
        raise InputError(
            f"There are {len(clean)} clean examples and {len(observed)} observations. "
            "The Wiener filter needs one observation of each, and two pairs or more."
        )
    shape, observed_shape = clean.shape[1:], observed.shape[1:]
    is_table = len(shape) == 1 and shape[0] <= _MOST_COLUMNS
    dense = is_table or grid_shape(shape) != grid_shape(observed_shape)
    axes = () if dense else [1 + i for i, size in enumerate(grid_shape(shape)) if size > 1]

    def analyse(x: np.ndarray, mean: np.ndarray) -> Float[np.ndarray, "n *frequency component"]:
        x = np.nan_to_num(x - mean)
        x = x.reshape(len(x), *((mean.size,) if dense else with_channel_axis(mean.shape)))
        return fft.dctn(x, type=1, axes=axes)

    clean_mean, observed_mean = _mean_of_seen(clean), _mean_of_seen(observed)
    power, cross = np.zeros(()), np.zeros(())
    for start in range(0, len(clean), _CHUNK):
        x = analyse(clean[start : start + _CHUNK], clean_mean)
        y = analyse(observed[start : start + _CHUNK], observed_mean)
        power = power + np.moveaxis(y, 0, -1) @ np.moveaxis(y, 0, -2)
        cross = cross + np.moveaxis(y, 0, -1) @ np.moveaxis(x, 0, -2)
    gain = _solve(power, cross)

    def estimate(y: Float[np.ndarray, "m *observed"]) -> Float[np.ndarray, "m *signal"]:
        if y.shape[1:] != observed_shape:
            raise InputError(
                f"Observations have shape {y.shape[1:]}. "
                f"Give the shape that the Wiener filter was fitted on, {observed_shape}."
            )
        spectrum = np.einsum("n...c,...cd->n...d", analyse(y, observed_mean), gain)
        return fft.idctn(spectrum, type=1, axes=axes).reshape(len(y), *shape) + clean_mean

    return estimate


def _mean_of_seen(x: Float[np.ndarray, "n *shape"]) -> Float[np.ndarray, "*shape"]:
    seen = ~np.isnan(x)
    return np.sum(x, axis=0, where=seen, dtype=np.float64) / np.maximum(seen.sum(axis=0), 1)


def _solve(
    power: Float[np.ndarray, "*frequency c c"], cross: Float[np.ndarray, "*frequency c d"]
) -> Float[np.ndarray, "*frequency c d"]:
    """Solve the normal equations as correlations, so that no column is lost to its units."""
    scale = np.sqrt(np.diagonal(power, axis1=-2, axis2=-1))[..., None]
    scale = np.where(scale > 0, scale, 1)
    return np.linalg.pinv(power / scale / scale.mT, 1e-10, hermitian=True) @ (cross / scale) / scale
