"""CIFAR-10 under Gaussian blur and noise.

The paper's variants are ``channel.noise=0.25``, and ``channel.noise=0`` with ``channel.poisson``
0.1, 0.25 or 0.5.
"""

from ml_collections import ConfigDict

from scsi_jax.config import cifar_config


def get_config(size: str = "") -> ConfigDict:
    config = cifar_config(size, steps=20_000, small_steps=2_200)
    config.channel.update(name="gaussian_blur", std=1.0, noise=0.1)
    config.evaluate.baselines = ("wiener", "oracle", "dps")
    return config
