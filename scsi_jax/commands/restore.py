"""``scsi restore``: a file of observations in, a file of estimates out, in flat memory."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    if overrides:
        raise scsi.InputError("restore takes no --config overrides. See scsi restore --help.")
    opened = Run(args.workdir)
    given = opened.read(args.input, args.facts, args.options)
    count = len(given["y"])
    opened.check_output(args.output, (count, *opened.shape))
    opened.model.restore_to(args.output, **given, seed=args.seed, estimate=args.estimate)
    print(f"Wrote {count:,} restored examples to {args.output}.")
