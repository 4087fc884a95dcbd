"""Large frames, a stack or a movie from a camera or a microscope: set ``data.observations``.

The noise is measured in the frames, unless ``channel.gain``, ``channel.read_std`` and
``channel.offset`` are all set. A FITS file's variance plane and mask are used. With
``channel.psf`` they are deconvolved too.
"""

from ml_collections import ConfigDict

from scsi_jax.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.channel.name = "camera_noise"
    return config
