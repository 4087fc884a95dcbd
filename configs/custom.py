"""Your own observations and simulator: set ``data.observations`` and ``channel.simulator``."""

from ml_collections import ConfigDict

from scsi_jax.config import default_config, require_size, use_paper_schedule


def get_config(size: str = "") -> ConfigDict:
    require_size(size)
    config = default_config()
    if size == "paper":
        use_paper_schedule(config)
    return config
