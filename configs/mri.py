"""Undersampled k-space, such as a scan of fastMRI or a folder of them: set ``data.observations``.

Each slice has the mask that its zeros show. The coils' maps are estimated unless ``data.known``
holds them, and so is the noise unless ``channel.noise`` is set. For an experiment on real images,
set ``data.path`` and ``channel.acceleration``.
"""

from ml_collections import ConfigDict

from scsi_jax.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.channel.name = "fourier_mask"
    config.evaluate.baselines = ()
    return config
