"""``scsi interval``: how well the observations fix the law itself."""

from argparse import Namespace
from collections.abc import Mapping

from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    print(Run(args.workdir).intervals(args.statistic, args.level))
