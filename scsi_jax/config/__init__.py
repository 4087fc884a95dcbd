"""What a config file is written with: the defaults, and the three sizes of an experiment."""

from scsi_jax.config.schema import default_config
from scsi_jax.config.sizes import cifar_config, image_config, require_size, use_paper_schedule

__all__ = ["cifar_config", "default_config", "image_config", "require_size", "use_paper_schedule"]
