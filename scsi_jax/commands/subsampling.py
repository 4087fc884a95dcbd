"""Which chroma subsampling a run with the JPEG channel uses."""

import logging
from collections.abc import Collection
from pathlib import Path

from ml_collections import ConfigDict

from scsi_jax.commands.workdir import stored_value
from scsi_jax.io import read

_LOG = logging.getLogger(__name__)
_KEY = "channel.subsampling"


def choose_subsampling(config: ConfigDict, typed: Collection[str], folder: Path) -> str | None:
    """That of the command line, or else of the run in ``folder``, the files or the config file."""
    if _KEY in typed:
        return config.channel.subsampling
    if config.channel.name != "jpeg":
        return None
    if stored_value(folder, "channel.name") == "jpeg":
        return stored_value(folder, _KEY)
    if config.data.observations and (found := read(config.data.observations).subsampling):
        _LOG.info("%s is %s, as in the files.", _KEY, found)
        return found
    return config.channel.subsampling
