"""CIFAR-10 under motion blur in a known, random direction.

The paper's variants are ``channel.size`` 7 and 9, and ``channel.noise=0.1``.
"""

from ml_collections import ConfigDict

from scsi_jax.config import cifar_config


def get_config(size: str = "") -> ConfigDict:
    config = cifar_config(size, steps=50_000, small_steps=1_000)
    config.channel.update(name="motion_blur", size=5, deconvolve=size != "paper", noise=1e-6)
    config.evaluate.baselines = ("wiener", "oracle", "dps")
    return config
