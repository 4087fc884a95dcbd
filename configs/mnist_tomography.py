"""MNIST seen only through 8 parallel-beam projections, at a known, random offset. It is lifted."""

from ml_collections import ConfigDict

from scsi_jax.config import image_config
from scsi_jax.config.sizes import restore_less


def get_config(size: str = "") -> ConfigDict:
    config = image_config(size, steps=20_000, small_steps=1_500)
    config.data.name = "mnist"
    config.channel.update(name="tomography", count=8)
    config.evaluate.baselines = ("fbp", "oracle")
    if size == "colab":
        restore_less(config)
    return config
