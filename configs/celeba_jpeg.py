"""CelebA compressed as JPEG at a known, random quality. ``data.path`` takes any images.

To test on unseen qualities, train with ``channel.max_quality=50``, then evaluate with
``channel.min_quality=60`` and ``channel.max_quality=100``.
"""

from ml_collections import ConfigDict

from scsi_jax.config import image_config


def get_config(size: str = "") -> ConfigDict:
    config = image_config(size, steps=50_000, small_steps=5_000)
    config.data.update(name="celeb_a", crop=178, size=32 if size == "small" else 64)
    config.channel.update(name="jpeg", min_quality=10, max_quality=100, subsampling="4:4:4")
    config.channel.update(noise=0.01, noise_unit=(0.25,))
    config.train.flip = size != "paper"  # the authors flip CIFAR-10 alone
    config.evaluate.baselines = ("wiener", "oracle")
    if size in ("small", "colab"):
        # Foldings tell the network where the codec's blocks lie. Shifts move what is left of
        # them off that grid, where it would pass for signal.
        config.network.patch, config.train.shift = 2, 4
    if size == "small":
        config.network.update(name="gated", width=32, depth=4, multipliers=(1, 1, 1))
        config.schedule.mixing = 1.0  # Real pairs would make the mean lean towards the sample.
    return config
