"""``scsi evaluate``: a table and a picture of a trained model beside the baselines."""

from argparse import Namespace
from collections.abc import Mapping

from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    print(Run(args.workdir, overrides).evaluate())
