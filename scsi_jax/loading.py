"""Opening a saved model of any kind."""

import os
from typing import Any

from scsi_jax.core.channel import Channel
from scsi_jax.core.regression import Params
from scsi_jax.generator import Generator
from scsi_jax.model import Model
from scsi_jax.posterior import Posterior
from scsi_jax.training import storage
from scsi_jax.training.drift import Drift

_CLASSES = {"restorer": Model, "posterior": Posterior, "generator": Generator}


def trained(drift: Drift, params: Params) -> Any:
    """The `Model`, `Posterior` or `Generator` that this drift belongs in."""
    return _CLASSES[drift.kind](drift, params)


def load(path: str | os.PathLike[str], channel: Channel | None = None) -> Any:
    """Open a saved model or a work directory. No stored code is run.

    Args:
        path: The folder given to ``save``, or a work directory.
        channel: The model's channel, if it holds your own code and you want `Model.check` or
            `Posterior.calibrate`. Built-in channels are saved with the model.

    Returns:
        The `Model`, `Posterior` or `Generator` that was saved.
    """
    return trained(*storage.load(path, channel))
