"""``scsi generate``: new clean examples, in flat memory."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    if args.count < 1:
        raise scsi.InputError(f"--count is {args.count}. Give a whole number that is 1 or more.")
    opened = Run(args.workdir, overrides)
    shape = args.count, *opened.shape
    opened.check_output(args.output, shape)
    batches, names, summary = opened.generate(
        args.count, args.seed, args.config, args.route, args.covariates
    )
    scsi.write(args.output, batches, like=names, shape=shape)
    print(f"{summary}Wrote {args.count:,} new examples to {args.output}.")
