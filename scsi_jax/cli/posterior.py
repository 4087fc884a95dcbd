"""``scsi posterior``: draws for a file of observations, with their summaries and a picture."""

from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Run, write_draws


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    try:
        levels = [float(word) for word in args.quantiles.replace(",", " ").split()]
    except ValueError:
        raise scsi.InputError(
            f"--quantiles is {args.quantiles!r}. Give numbers such as 0.05,0.5,0.95."
        ) from None
    opened = Run(args.workdir, overrides)
    given = opened.read(args.input, args.facts, args.options)
    how = args.count, args.seed, levels, args.config, args.with_ids
    print(write_draws(opened, args.output, given, *how))
