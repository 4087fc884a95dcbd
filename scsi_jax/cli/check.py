"""``scsi check``: try a new machine's devices, and write a report."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import check_machine


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    if failed := check_machine(args.output, args.minutes):
        raise scsi.InputError(f"These checks failed: {'; '.join(failed)}. Send us {args.output}.")
    print(f"No check failed. The report is in {args.output}.")
