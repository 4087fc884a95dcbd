"""Corruptions. Each factory adds only its own: blur plus noise is a `chain`."""

import importlib
from typing import TYPE_CHECKING, Any

from scsi_jax.channels.blur import gaussian_blur, motion_blur
from scsi_jax.channels.camera import camera_noise
from scsi_jax.channels.categorical import confusion, erasure, randomised_response
from scsi_jax.channels.compose import chain
from scsi_jax.channels.compression import jpeg
from scsi_jax.channels.downsampling import downsample
from scsi_jax.channels.fourier import fourier_mask
from scsi_jax.channels.masks import block_mask, random_mask
from scsi_jax.channels.measurement_errors import error_bars, limits
from scsi_jax.channels.noise import additive_poisson_noise, gaussian_noise, poisson_noise
from scsi_jax.channels.pairs import from_pairs
from scsi_jax.channels.point_spread import psf
from scsi_jax.channels.projection import random_projection
from scsi_jax.channels.radon import tomography
from scsi_jax.channels.registry import register
from scsi_jax.channels.simulators.jax_simulator import from_jax
from scsi_jax.channels.simulators.numpy_simulator import from_numpy
from scsi_jax.channels.simulators.user_code import Detected
from scsi_jax.channels.spectra import spectrograph
from scsi_jax.core.channel import Channel, Observation
from scsi_jax.core.structure import LinearGaussian, Marker, Structure

if TYPE_CHECKING:
    from scsi_jax.channels.calibration.photon_transfer import estimate_camera_noise
    from scsi_jax.channels.crowd import estimate_confusion
    from scsi_jax.channels.identification.identify import identify
    from scsi_jax.channels.scanner import estimate_coil_maps

# These need much of SciPy, which each worker process of a simulator would otherwise import.
_LAZY = {
    "estimate_camera_noise": "calibration.photon_transfer",
    "estimate_confusion": "crowd",
    "estimate_coil_maps": "scanner",
    "identify": "identification.identify",
}

__all__ = [
    "Channel",
    "Detected",
    "LinearGaussian",
    "Marker",
    "Observation",
    "Structure",
    "additive_poisson_noise",
    "block_mask",
    "camera_noise",
    "chain",
    "confusion",
    "downsample",
    "erasure",
    "error_bars",
    "estimate_camera_noise",
    "estimate_coil_maps",
    "estimate_confusion",
    "fourier_mask",
    "from_jax",
    "from_numpy",
    "from_pairs",
    "gaussian_blur",
    "gaussian_noise",
    "identify",
    "jpeg",
    "limits",
    "motion_blur",
    "poisson_noise",
    "psf",
    "random_mask",
    "random_projection",
    "randomised_response",
    "register",
    "spectrograph",
    "tomography",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
