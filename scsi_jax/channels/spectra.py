"""A spectrograph: an error of calibration, finite resolution, and noise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.checks import require_ordered, require_scalar
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Observation
from scsi_jax.core.channel import Channel
from scsi_jax.core.structure import Structure
from scsi_jax.errors import InputError, require_between, require_positive


def _smooth(flux: Float[Array, " L"], std: Float[Array, ""], reach: int) -> Float[Array, " L"]:
    """Convolve with a Gaussian cut off at ``reach`` bins, with zeros beyond the ends."""
    kernel = jnp.exp(-0.5 * (np.arange(-reach, reach + 1) / std) ** 2)
    size = 256 * math.ceil((len(flux) + 2 * reach) / 256)
    product = jnp.fft.rfft(flux, size) * jnp.fft.rfft(kernel / kernel.sum(), size)
    return jnp.fft.irfft(product, size)[reach : reach + len(flux)]


@register
def spectrograph(
    resolution: float,
    min_snr: float,
    max_snr: float,
    *,
    min_wavelength: float = 4000.0,
    max_wavelength: float = 6500.0,
    tilt: float = 0.05,
    resolution_scatter: float = 0.05,
) -> Channel:
    """Tilt a spectrum, smooth it in ln λ, and add white noise of std ``mean(flux) / SNR``.

    An example has shape ``(L,)`` or ``(L, 1)``, on a grid that is uniform in ln λ. Its tilt,
    resolution and SNR are drawn uniformly and stay hidden: there is no latent.

    The kernel is a Gaussian whose *standard deviation* in ln λ is ``1 / resolution``, as in the
    authors' experiments. That is ``(L - 1) / (resolution * ln(max_wavelength / min_wavelength))``
    bins. It is cut off at four times the widest std, and the flux is zero beyond the grid. For a
    resolving power ``R = λ / FWHM``, give ``resolution = 2.355 * R``.

    Args:
        resolution: ``1 / Δ ln λ``. The paper uses 5000 with SNR 0.5 to 2, and 50 with 30 to 50.
        min_snr: The lowest ratio of the smoothed flux's mean to the noise's std.
        max_snr: The highest.
        min_wavelength: The centre of the first bin, in Å or any other unit.
        max_wavelength: The centre of the last bin.
        tilt: The flux is multiplied by a line in λ from ``1 - a`` to ``1 + a``, with ``|a|`` up
            to this.
        resolution_scatter: The resolution varies by up to this share, either way.
    """
    require_positive(resolution=resolution, min_snr=min_snr, max_snr=max_snr)
    require_positive(min_wavelength=min_wavelength, max_wavelength=max_wavelength)
    require_between(0, 1, "[)", tilt=tilt, resolution_scatter=resolution_scatter)
    require_scalar(resolution=resolution, tilt=tilt, resolution_scatter=resolution_scatter)
    require_ordered(min_snr=min_snr, max_snr=max_snr)
    require_ordered(min_wavelength=min_wavelength, max_wavelength=max_wavelength)
    span = math.log(max_wavelength / min_wavelength)
    lowest, highest = resolution * (1 - resolution_scatter), resolution * (1 + resolution_scatter)
    if lowest * span < 1:
        raise InputError(
            f"resolution is {resolution}, so the kernel is wider than the whole spectrum from "
            f"{min_wavelength} to {max_wavelength}. Give 1 / Δ ln λ, such as 50 or 5000."
        )

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        if x.size < 2 or x.shape not in ((x.size,), (x.size, 1)):
            raise InputError(
                "spectrograph needs spectra of shape (L,) or (L, 1) with two or more bins, but "
                f"an example has shape {x.shape}."
            )
        latent_key, noise_key = jax.random.split(key)
        low, high = jnp.array([[-tilt, lowest, min_snr], [tilt, highest, max_snr]], x.dtype)
        slope, actual_resolution, snr = jax.random.uniform(latent_key, (3,), x.dtype, low, high)

        wavelength = np.geomspace(min_wavelength, max_wavelength, x.size)
        ramp = np.interp(wavelength, [min_wavelength, max_wavelength], [-1, 1]).astype(x.dtype)
        bins = (x.size - 1) / span  # In one unit of ln λ.
        reach = math.ceil(4 * bins / lowest)
        flux = _smooth(x.ravel() * (1 + slope * ramp), bins / actual_resolution, reach)
        y = flux + flux.mean() / snr * jax.random.normal(noise_key, flux.shape, x.dtype)
        return Observation(y.reshape(x.shape))

    return Channel(simulate, structure=Structure(like_signal=True))
