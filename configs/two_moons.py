"""Two moons under Gaussian noise. The paper also uses ``channel.noise=1.0``."""

from ml_collections import ConfigDict

from scsi_jax.config import default_config, require_size, use_paper_schedule


def get_config(size: str = "") -> ConfigDict:
    require_size(size)
    config = default_config()
    config.data.update(name="two_moons", count=10_000)
    config.channel.noise = 0.5
    config.transport.gamma = 1.0  # for transport.dynamics=sde
    config.evaluate.update(baselines=("wiener", "oracle"), metrics=("wasserstein",))
    if size != "small":
        config.network.update(name="mlp", width=256, depth=3)
        config.train.update(steps=10_000, optimizer="adam", learning_rate=3e-3)
    if size == "paper":
        use_paper_schedule(config)
        config.transport.epsilon = 0.1
        config.train.update(steps=5_000, batch_size=2000)
    return config
