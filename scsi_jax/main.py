"""The command line: parse, call, print. Heavy imports wait until a verb runs."""

import argparse
import importlib
import logging
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from scsi_jax.errors import InputError

_VERBS = {
    "train": (
        "Train a model from a config. The same command resumes.",
        "scsi train --config=cifar_mask:small --config.train.steps=1000 --workdir=runs/mask",
    ),
    "restore": (
        "Restore a file of observations with a trained model.",
        "scsi restore --workdir=runs/mask --input=masked.npy --output=restored.npy",
    ),
    "evaluate": (
        "Score a trained model and the baselines against clean test data.",
        "scsi evaluate --workdir=runs/mask --config.evaluate.baselines=biharmonic,oracle",
    ),
}
_READ_OPTIONS = {
    "key": "the array in an .npz or HDF5 file, or the HDU of a FITS file",
    "columns": "the columns that hold values, with commas between",
    "id_columns": "the columns that only label a row",
    "header": "yes or no",
    "delimiter": "comma, semicolon, tab, space or one character",
    "decimal": "point or comma",
    "encoding": "such as cp1251",
}
_OVERRIDE = "--config."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="scsi", description="Restore corrupted data without clean examples.")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    train, restore, evaluate = (
        verbs.add_parser(
            verb,
            help=summary,
            description=summary,
            epilog=f"example:\n  {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        for verb, (summary, example) in _VERBS.items()
    )
    train.add_argument(
        "--config",
        required=True,
        metavar="NAME[:SIZE]",
        help="a config file or a shipped name such as two_moons; the sizes are :small and :paper",
    )
    train.add_argument("--workdir", help="where the run is kept (default: runs/NAME)")
    for verb in (restore, evaluate):
        verb.add_argument("--workdir", required=True, help="the work directory of a training")
    for verb in (train, evaluate):
        verb.add_argument(f"{_OVERRIDE}KEY", metavar="VALUE", help="override a key of the config")

    restore.add_argument("--input", required=True, help="observations; NaN means not seen")
    restore.add_argument("--output", required=True, help="its suffix picks the format")
    restore.add_argument("--latents", default="", help="what is known about each corruption")
    restore.add_argument(
        "--estimate",
        choices=("sample", "mean"),
        default="sample",
        help="a clean-looking sample (default), or the mean, which has the least squared error",
    )
    restore.add_argument("--seed", type=int, default=0, help="the seed of the samples")
    reading = restore.add_argument_group("how to read the input, if it is not detected")
    for name, text in _READ_OPTIONS.items():
        reading.add_argument(f"--{name}", help=text)
    return parser


def _split_overrides(words: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Take out each ``--config.key=value`` and ``--config.key value``."""
    others, overrides, remaining = [], {}, iter(words)
    for word in remaining:
        if word.startswith(_OVERRIDE):
            key, equals, value = word.removeprefix(_OVERRIDE).partition("=")
            value = value if equals else next(remaining, "--")
            if not equals and value.startswith("--"):
                raise InputError(f"{word} has no value. Write {word}=VALUE.")
            overrides[key] = value
        else:
            others.append(word)
    return others, overrides


def _run(words: Sequence[str]) -> None:
    others, overrides = _split_overrides(words)
    if (overrides and not others) or (
        others and others[0].startswith("--") and others[0] != "--help"
    ):
        others.insert(0, "train")
    args = _parser().parse_args(others or ["--help"])
    command: Any = importlib.import_module(f"scsi_jax.commands.{args.verb}")
    if args.verb == "train":
        command.run(args.config, overrides, args.workdir)
    elif args.verb == "evaluate":
        command.run(args.workdir, overrides)
    elif overrides:
        raise InputError("restore takes no --config overrides. See scsi restore --help.")
    else:
        options = {k: v for k in _READ_OPTIONS if (v := getattr(args, k)) is not None}
        files = args.workdir, args.input, args.output, args.latents
        command.run(*files, args.estimate, args.seed, options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    log, handler = logging.getLogger("scsi_jax"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        _run(sys.argv[1:] if argv is None else argv)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. The same command resumes a training.", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        log.removeHandler(handler)
    return 0


if __name__ == "__main__":
    sys.exit(main())
