"""The Gaussian case study in closed form: the ODE against EM, and the contraction scatter."""

from ml_collections import ConfigDict

from scsi_jax.config import require_size


def get_config(size: str = "") -> ConfigDict:
    require_size(size)
    study = {"dimension": 64, "iterations": 1000, "pairs": 50 if size == "small" else 200}
    return ConfigDict({"seed": 0, "study": study}).lock()
