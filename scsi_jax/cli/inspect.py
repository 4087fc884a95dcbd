"""``scsi inspect``: how a file is read, before anything is trained on it."""

import warnings
from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    if overrides:
        raise scsi.InputError("inspect takes no --config overrides. See scsi inspect --help.")
    with warnings.catch_warnings(action="ignore"):  # The account repeats them.
        table = scsi.read(args.file, **args.options)
    print(scsi.describe(table))
