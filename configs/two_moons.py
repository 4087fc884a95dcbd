"""Two moons under Gaussian noise. The paper also uses ``channel.noise=1.0``."""

from ml_collections import ConfigDict

from scsi_jax.config import default_config, require_size, use_paper_schedule


def get_config(size: str = "") -> ConfigDict:
    require_size(size)
    config = default_config()
    config.data.update(name="two_moons", count=10_000)
    config.channel.noise = 0.5
    config.evaluate.update(baselines=("wiener", "oracle"), metrics=("wasserstein",))
    config.network.name = "mlp"  # the paper's method, where `fit` alone would take a mixture
    if size != "small":
        config.network.update(width=256, depth=3)
        config.train.update(steps=10_000, optimizer="adam", learning_rate=3e-3)
    if size == "paper":
        use_paper_schedule(config)
        # For an SDE: the paper's 1 and 0.1, in units of the observations' std, about 2.8.
        config.transport.update(gamma=0.36, epsilon=0.013)
        config.train.update(steps=5_000, batch_size=2000)
    return config
