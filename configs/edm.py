"""The paper's generator, an EDM diffusion model: ``scsi generate --config=edm``.

``:small`` and ``:colab`` keep its noise levels, weighting and sampler, with the default network
for the data.
"""

from ml_collections import ConfigDict

from scsi_jax.config import default_config, require_size


def get_config(size: str = "") -> ConfigDict:
    require_size(size)
    config = default_config()
    config.transport.update(interpolant="edm", solver="heun", steps=18)
    config.network.prototypes, config.transport.match_levels = 0, False
    if size not in ("small", "colab"):
        config.network.update(name="unet", width=96, depth=3, multipliers=(1, 2, 3, 4), dropout=0.1)
        config.train.update(steps=50_000, batch_size=128, optimizer="adam", learning_rate=5e-4)
    if size == "paper":
        config.network.precision = "float32"
    return config
