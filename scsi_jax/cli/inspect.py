"""``scsi inspect``: how a file is read, before anything is trained on it."""

import warnings
from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    with warnings.catch_warnings(action="ignore"):  # The account repeats them.
        table = scsi.read(args.file, **args.options)
    print(scsi.describe(table))
