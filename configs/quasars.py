"""Quasar spectra through a spectrograph of high resolution and low signal-to-noise ratio.

``data.path`` names SDSS spectra, and ``data.name=synthetic_spectra`` does without them. The
paper's other regime is ``channel.resolution=50``, ``channel.min_snr=30``, ``channel.max_snr=50``.
"""

from ml_collections import ConfigDict

from scsi_jax.config import image_config


def get_config(size: str = "") -> ConfigDict:
    config = image_config("small" if size == "colab" else size, steps=20_000)  # it takes minutes
    config.channel.update(name="spectrograph", resolution=5000.0, min_snr=0.5, max_snr=2.0)
    config.evaluate.baselines = ("wiener", "oracle")
    return config
