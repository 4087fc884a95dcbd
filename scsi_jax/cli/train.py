"""``scsi train``: from a config to a work directory with a model, metrics and pictures."""

import warnings
from argparse import Namespace
from collections.abc import Mapping

import scsi_jax as scsi
from scsi_jax.runs import Training


def run(args: Namespace, overrides: Mapping[str, str]) -> None:
    cluster = args.coordinator, args.process_count, args.process_id
    several = args.distributed or cluster != (None, None, None)
    training = Training(args.config, overrides, args.workdir, cluster if several else None)
    if args.dry_run or training.is_study:
        print(training.dry_run() if args.dry_run else training.study(), end="")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scsi.VerdictWarning)  # the report holds the verdict
        model = scsi.fit(**training.arguments())
    print(report := training.report(model), end="")
    if report and not (model.verdict and model.verdict.grade != "wrong"):
        warnings.warn("The model did not pass its check. See above.", scsi.VerdictWarning, 1)
