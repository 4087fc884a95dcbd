"""``scsi paper``: a table or a figure of the paper."""

from argparse import Namespace
from collections.abc import Mapping

from scsi_jax.experiments.paper import reproduce


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    given = {key: getattr(args, key) for key in ("data", "workdir", "seconds", "only")}
    print(reproduce(args.item, args.size, overrides=overrides, **given), end="")
