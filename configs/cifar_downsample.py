"""CIFAR-10 at half its resolution, on a known, random grid. It is lifted."""

from ml_collections import ConfigDict

from scsi_jax.config import cifar_config
from scsi_jax.config.sizes import restore_less


def get_config(size: str = "") -> ConfigDict:
    config = cifar_config(size, steps=50_000, small_steps=2_000)
    config.channel.update(name="downsample", factor=2, dither=True)
    config.evaluate.baselines = ("bicubic", "oracle")
    if size == "colab":
        restore_less(config)
    return config
