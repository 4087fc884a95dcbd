"""``scsi choose``: train with several values of a channel's key, and keep the best model."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import choose_key


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    choice = choose_key(args.config, overrides, args.key, args.values, args.between, args.workdir)
    print(choice)
    print(f"The model with {args.key}={choice.value} is in --workdir={shlex.quote(args.workdir)}.")
    verdict = choice.model.verdict
    if not (choice.decided and verdict and verdict.consistent):
        warnings.warn("The value is not settled. See above.", scsi.VerdictWarning, 1)
