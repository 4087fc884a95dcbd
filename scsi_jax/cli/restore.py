"""``scsi restore``: a file of observations in, a file of estimates out, in flat memory."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

import scsi_jax as scsi
from scsi_jax.runs import Run


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    opened = Run(args.workdir)
    given = opened.read(args.input, args.facts, args.options)
    shape = opened.result_shape(given)
    opened.check_output(args.output, shape)
    if args.std:
        opened.check_output(args.std, shape)
        if Path(args.std).expanduser().resolve() == Path(args.output).expanduser().resolve():
            raise scsi.InputError("--std and --output are the same file. Give two.")
    if args.picture:
        if not args.picture.lower().endswith(".png") or args.picture in (args.output, args.std):
            raise scsi.InputError(f"--picture is {args.picture}. Give a .png file of its own.")
        opened.check_picture(args.picture)
    sampler = opened.posterior()[0] if args.std else None  # A network's is trained here, once.
    opened.model.restore_to(args.output, **given, seed=args.seed, estimate=args.estimate)
    print(f"Wrote the restoration, of shape {shape}, to {args.output}.")
    if sampler:
        sampler.restore_to(args.std, **given, seed=args.seed, estimate="std")
        print(f"Wrote the standard deviations to {args.std}.")
    if args.picture:
        opened.draw_frame(args.picture, given)
        print(f"Picture: {args.picture}")
