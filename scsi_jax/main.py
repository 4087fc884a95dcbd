"""The command line: parse, call, print. Heavy imports wait until a verb runs."""

import argparse
import importlib
import io
import logging
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import scsi_jax
from scsi_jax.errors import InputError, warns_once

VERBS = {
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
    "generate": (
        "Write new clean examples. For a network, the first call trains a generator.",
        "scsi generate --workdir=runs/mask --count=1000 --output=new.npy",
    ),
    "posterior": (
        "Write posterior draws and error bars. For a network, the first call trains a sampler.",
        "scsi posterior --workdir=runs/mask --input=masked.npy --count=100 --output=draws.npy",
    ),
    "interval": (
        "Print intervals on the law of a table that was trained with --config.replicas=20.",
        "scsi interval --workdir=runs/stars --statistic=mine.py:bright_share --level=0.68",
    ),
    "density": (
        "Write the log density of a table's law at the rows of a file of clean values.",
        "scsi density --workdir=runs/stars --input=grid.csv --output=density.csv",
    ),
    "choose": (
        "Train with several values of a channel's key, and let held-out observations pick one.",
        "scsi choose --config=custom --config.data.observations=y.csv --key=channel.noise "
        "--values=0.1,0.2,0.4 --workdir=runs/noise",
    ),
    "inspect": (
        "Show how a file is read: its columns, their roles and units, and what was assumed.",
        "scsi inspect catalogue.tsv --missing=-999",
    ),
    "paper": (
        "Make a table or a figure of the paper, beside its rivals. The same command resumes.",
        "scsi paper table-2 --size=small --data=DATA --seconds=60",
    ),
    "check": (
        "Try this machine: its devices, their agreement with the CPU, a step's time and memory.",
        "scsi check --output=scsi-check.md",
    ),
}
_READ_OPTIONS = {
    "key": "the array, sheet, table or HDU, where a file holds several",
    "columns": "the columns that hold values, with commas between",
    "id_columns": "the columns that only label a row",
    "missing": "the numbers or words that mean no value, as in -999,99",
    "header": "yes, no, or the line with the names, as in line3",
    "delimiter": "comma, semicolon, tab, space or one character",
    "decimal": "point or comma",
    "encoding": "such as cp1251",
    "labels": "yes, to take words for categories",
}
_FACTS = {
    "latents": "what the channel drew for each row",
    "known": "what the simulator is given about each row",
    "covariates": "what the law depends on",
}
_OVERRIDE = "--config."
_CONFIGURED = "train", "evaluate", "generate", "posterior", "choose", "paper"  # These take it.

_NO_DEVICE_MEMORY = (
    "The device ran out of memory. Close other programs that use it, give JAX more of a GPU with "
    "XLA_PYTHON_CLIENT_MEM_FRACTION=0.95, or run this on the CPU with JAX_PLATFORMS=cpu."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="scsi", description="Restore corrupted data without clean examples.")
    parser.add_argument("--version", action="version", version=f"scsi-jax {scsi_jax.__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    *others, check = (
        verbs.add_parser(
            verb,
            help=summary,
            description=summary,
            epilog=f"example:\n  {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        for verb, (summary, example) in VERBS.items()
    )
    train, restore, evaluate, generate, posterior, interval, density, choose, inspect, paper = (
        others
    )
    train.add_argument(
        "--config",
        required=True,
        metavar="NAME[:SIZE]",
        help="a config file or a shipped name such as two_moons; sizes: :small, :colab, :paper",
    )
    train.add_argument("--workdir", help="where the run is kept (default: runs/NAME)")
    train.add_argument(
        "--dry_run",
        "--dry-run",
        action="store_true",
        help="print the devices, the data, the memory and the expected time, and train nothing",
    )
    several = train.add_argument_group("several hosts: run the same command on each")
    several.add_argument(
        "--distributed",
        action="store_true",
        help="find the other processes through Slurm, Open MPI or a TPU pod",
    )
    several.add_argument("--coordinator", metavar="HOST:PORT", help="or meet them at process 0")
    several.add_argument("--process_count", type=int, metavar="N", help="with --coordinator")
    several.add_argument("--process_id", type=int, metavar="I", help="this one, from 0 to N - 1")
    for verb in (restore, evaluate, generate, posterior, interval, density):
        verb.add_argument("--workdir", required=True, help="the work directory of a training")
    for verb in (generate, posterior):
        verb.add_argument("--count", type=int, required=True, help="how many samples to draw")
        verb.add_argument(
            "--config", default="", metavar="NAME[:SIZE]", help="the sampler's config"
        )
    for verb in (verbs.choices[name] for name in _CONFIGURED):
        verb.add_argument(f"{_OVERRIDE}KEY", metavar="VALUE", help="override a key of the config")

    for verb in (restore, posterior):
        verb.add_argument("--input", required=True, help="observations; NaN means not seen")
        for name, text in _FACTS.items():
            verb.add_argument(f"--{name}", default="", help=f"{text}: a file, or column names")
    density.add_argument("--input", required=True, help="clean values, with one point in each row")
    inspect.add_argument("file", metavar="FILE", help="a file, or a folder of images")
    for verb in (restore, posterior, density, inspect):
        reading = verb.add_argument_group("how to read the input, if it is not detected")
        for name, text in _READ_OPTIONS.items():
            reading.add_argument(f"--{name}", help=text)
    for verb in (restore, generate, posterior, density):
        verb.add_argument("--output", required=True, help="its suffix picks the format")
    for verb in (restore, generate, posterior):
        verb.add_argument("--seed", type=int, default=0, help="the seed of the samples")
    restore.add_argument(
        "--estimate",
        choices=("sample", "mean", "mode", "probabilities"),
        default="sample",
        help="a clean-looking sample (default), or the mean, which has the least squared error; "
        "for categories also the mode, which has the fewest errors, or the probabilities",
    )
    restore.add_argument("--std", default="", help="a file for each value's standard deviation")
    restore.add_argument(
        "--picture", default="", help="a PNG file for the first image, its result and the residual"
    )
    for verb in (generate, density):
        verb.add_argument(
            "--covariates", default="", help="a file with a row for each example, or as in z=0.5"
        )
    generate.add_argument(
        "--route",
        choices=("restored", "observations"),
        default="restored",
        help="model the restored data (default), or model the observations and restore new ones",
    )
    posterior.add_argument(
        "--quantiles", default="0.05,0.5,0.95", help="the levels to write (default: %(default)s)"
    )
    posterior.add_argument(
        "--with_ids",
        action="store_true",
        help="write the draws as one long table, each with its row's IDs and other columns",
    )
    interval.add_argument(
        "--statistic",
        default="",
        metavar="FILE.py:FUNCTION",
        help="a function of a sample (default: the mean, std and quantiles of each column)",
    )
    interval.add_argument(
        "--level", type=float, default=0.9, help="the chance to hold the truth (default: 0.9)"
    )
    choose.add_argument("--config", required=True, metavar="NAME[:SIZE]", help="as for scsi train")
    choose.add_argument("--workdir", required=True, help="where the runs and the choice are kept")
    choose.add_argument(
        "--key", required=True, help="such as channel.noise, or simulator.NAME for your own keyword"
    )
    candidates = choose.add_mutually_exclusive_group(required=True)
    candidates.add_argument("--values", metavar="A,B,...", help="each takes one training")
    candidates.add_argument("--between", metavar="LOW,HIGH", help="a range takes nine trainings")
    paper.add_argument(
        "item", metavar="ITEM", help="table-1 to table-6, figure-1 to figure-19, or all"
    )
    paper.add_argument("--size", default="", help="small, colab or paper, as for a config")
    paper.add_argument("--data", help="a folder with cifar10, quasars and perhaps celeb_a in it")
    paper.add_argument("--workdir", help="where all is kept (default: runs/paper-SIZE)")
    paper.add_argument(
        "--seconds", type=float, help="each method's time (default: that of our config's steps)"
    )
    paper.add_argument("--only", default="", help="some rows of table 2 or 6, as in 'em-*,*-25'")
    check.add_argument(
        "--output", default="scsi-check.md", help="the report (default: %(default)s)"
    )
    check.add_argument("--minutes", type=float, default=10.0, help="when to stop (default: 10)")
    for verb in verbs.choices.values():
        verb.add_argument("--flagfile", metavar="FILE", help="more flags, one on each line")
    return parser


def _with_flag_files(words: Sequence[str]) -> Sequence[str]:
    """Put the lines of each ``--flagfile`` in its place."""
    if not any(word.startswith(("--flagfile", "-flagfile")) for word in words):
        return words
    from absl import flags

    try:
        return flags.FlagValues().read_flags_from_files(words)
    except (flags.Error, UnicodeError) as error:
        raise InputError(
            f"--flagfile needs a text file with one flag on each line: {error}"
        ) from error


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
        elif word == "--missing":  # argparse would take -999,99 for a flag
            others.append(f"{word}={value}" if (value := next(remaining, "")) else word)
        else:
            others.append(word)
    return others, overrides


def _run(words: Sequence[str], cache: bool) -> None:
    others, overrides = _split_overrides(_with_flag_files(words))
    if (overrides and not others) or (
        others and others[0].startswith("--") and others[0] not in ("--help", "--version")
    ):
        others.insert(0, "train")
    args = _parser().parse_args(others or ["--help"])
    if overrides and args.verb not in _CONFIGURED:
        raise InputError(f"{args.verb} takes no --config overrides. See scsi {args.verb} --help.")
    if cache:
        importlib.import_module("scsi_jax.cache").keep_compilations()
    args.options = {k: v for k in _READ_OPTIONS if (v := getattr(args, k, None)) is not None}
    args.facts = {k: v for k in _FACTS if (v := getattr(args, k, None))}
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warns_once(importlib.import_module(f"scsi_jax.cli.{args.verb}").run)(args, overrides)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


class _DevicesOnce(logging.Filter):
    """Each training of a command logs the devices, and once is enough."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name != "scsi_jax.devices":
            return True
        is_new = record.getMessage() not in self._shown
        self._shown.add(record.getMessage())
        return is_new


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Given ``argv``, it is part of another program, and leaves JAX's compilation cache to that.
    """
    log, handler = logging.getLogger("scsi_jax"), logging.StreamHandler()
    handler.addFilter(_DevicesOnce())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    # On Windows, output that goes to a file or a pipe has no σ and no χ².
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(sys.argv[1:] if argv is None else argv, cache=argv is None)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(f"Error: Out of memory. {error}".strip(), file=sys.stderr)
        return 1
    except (RuntimeError, ValueError) as error:
        if not importlib.import_module("scsi_jax.devices").is_out_of_memory(error):
            raise
        print(f"Error: {_NO_DEVICE_MEMORY}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped. The same command resumes a training.", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        log.removeHandler(handler)
    return 0


if __name__ == "__main__":
    sys.exit(main())
