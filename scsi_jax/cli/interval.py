"""``scsi interval``: how well the observations fix the law itself."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    if overrides:
        raise scsi.InputError("interval takes no --config overrides. See scsi interval --help.")
    print(Run(args.workdir).intervals(args.statistic, args.level))
