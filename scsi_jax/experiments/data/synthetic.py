"""Clean data that needs no file."""

import numpy as np
from jaxtyping import Float

from scsi_jax.errors import require_integer
from scsi_jax.io.formats.sdss import LOG_WAVELENGTHS

# A quasar's emission lines: rest wavelength in Å, height over the continuum, width in ln λ.
_LYMAN_ALPHA = 1215.7
_LINES = (
    (1033.0, 0.35, 0.008),  # Lyman β and O VI
    (_LYMAN_ALPHA, 1.8, 0.005),
    (1240.1, 0.6, 0.009),  # N V
    (1304.4, 0.15, 0.006),  # O I
    (1399.4, 0.3, 0.008),  # Si IV
    (1549.1, 1.0, 0.007),  # C IV
    (1640.4, 0.15, 0.008),  # He II
)


def two_moons(count: int, seed: int = 0) -> Float[np.ndarray, "count 2"]:
    """Two interleaved half circles with noise of std 0.1, scaled as ``4 (x − 0.5)``."""
    require_integer(1, count=count)
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, np.pi, count)
    arc = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    is_upper = rng.permutation(count) < count // 2
    x = np.where(is_upper[:, None], arc, (1, 0.5) - arc) + rng.normal(0, 0.1, (count, 2))
    return (4 * (x - 0.5)).astype(np.float32)


def moons_width(points: Float[np.ndarray, "count 2"]) -> float:
    """The RMS distance to the noiseless arcs. It is about 0.4 for :func:`two_moons`."""
    x = np.asarray(points, np.float64) / 4 + 0.5
    distance = np.minimum(_distance_to_arc(x), _distance_to_arc((1, 0.5) - x))
    return float(4 * np.sqrt(np.mean(distance**2)))


def _distance_to_arc(x: Float[np.ndarray, "count 2"]) -> Float[np.ndarray, " count"]:
    """To the upper half of the unit circle, whose nearest point from below is one of its ends."""
    u, v = x.T
    return np.where(v >= 0, np.abs(np.hypot(u, v) - 1), np.hypot(np.abs(u) - 1, v))


def synthetic_spectra(count: int, seed: int = 0) -> Float[np.ndarray, "count 1024"]:
    """Quasar-like spectra of mean 1, at redshifts 2.75 to 3.25, from 4000 to 6500 Å.

    Each is a power law with broad emission lines, absorbed at random bluewards of Lyman α.
    """
    require_integer(1, count=count)
    rng = np.random.default_rng(seed)
    sizes = np.diff([*range(0, count, 1024), count])
    return np.concatenate([_spectra(rng, size) for size in sizes])


def _spectra(rng: np.random.Generator, count: int) -> Float[np.ndarray, "count 1024"]:
    from scipy.ndimage import gaussian_filter1d

    each = (count, 1)
    rest = np.log(10) * LOG_WAVELENGTHS - np.log1p(rng.uniform(2.75, 3.25, each))
    strength, breadth = rng.lognormal(0, 0.3, each), rng.lognormal(0, 0.25, each)
    flux = np.ones_like(rest)
    for wavelength, height, width in _LINES:
        offset = (rest - np.log(wavelength)) / (width * breadth)
        flux += height * strength * rng.lognormal(0, 0.2, each) / (1 + offset**2 / 3) ** 2
    flux *= np.exp(rng.normal(-1.5, 0.5, each) * (rest - np.log(1450)))

    density = gaussian_filter1d(rng.standard_normal(rest.shape), 1.5, axis=1)
    depth = 0.25 * np.exp(1.2 * density / density.std())
    flux *= np.exp(-depth * (rest < np.log(_LYMAN_ALPHA)))
    return (flux / flux.mean(axis=1, keepdims=True)).astype(np.float32)
