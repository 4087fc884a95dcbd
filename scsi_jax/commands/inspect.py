"""``scsi inspect``: how a file is read, before anything is trained on it."""

import warnings
from collections.abc import Mapping

from scsi_jax import io


def run(source: str, options: Mapping[str, str]) -> None:
    with warnings.catch_warnings(action="ignore"):  # The account repeats them.
        table = io.read(source, **options)
    print(io.describe(table))
