"""``scsi density``: a table of clean values, with the law's log density beside each row."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    opened = Run(args.workdir)
    table = opened.density(args.input, args.covariates, args.options)
    opened.check_output(args.output, table.shape)
    scsi.write(args.output, table)
    print(f"Wrote the log density of {len(table):,} rows to {args.output}.")
