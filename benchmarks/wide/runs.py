"""What the wide benchmarks share: their flags, a fit with its costs, and a file of records."""

import argparse
import contextlib
import json
import os
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]

OURS = ("scsi", "auto", "mixture")
COSTS = ("Verdicts", "Simulations", "CPU s", "Wall s")


class Run(NamedTuple):
    """A method and all that it is told, beside the data."""

    method: str = "scsi"
    seed: int = 0
    max_simulations: int | None = None
    steps: int | None = None
    overrides: dict[str, Any] | None = None

    def label(self) -> str:
        """The name of its row in a table, which all seeds share."""
        settings = {"max_simulations": self.max_simulations, "steps": self.steps}
        settings |= dict(sorted((self.overrides or {}).items()))
        given = (f"{key}={value}" for key, value in settings.items() if value is not None)
        return " ".join([self.method, *given])


def assignment(text: str) -> tuple[str, Any]:
    """``KEY=VALUE``, whose value is read as JSON, or else as text."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f'"{text}" is not of the form KEY=VALUE')
    try:
        return key, json.loads(value)
    except json.JSONDecodeError:
        return key, value


def parser(description: str | None, peers: Collection[str] = ()) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--method", nargs="*", choices=(*OURS, *peers), default=[*peers, "scsi"])
    flags.add_argument("--seeds", type=int, default=1, help="how many; 0 only prints the table")
    flags.add_argument("--first-seed", type=int, default=0, help="to share seeds among processes")
    flags.add_argument("--max-simulations", type=int)
    flags.add_argument("--steps", type=int)
    flags.add_argument("--overrides", nargs="+", type=assignment, default=[], metavar="KEY=VALUE")
    flags.add_argument("--output", type=Path, default=Path("runs/wide"), help="a folder")
    return flags


def requested(args: argparse.Namespace) -> Iterator[Run]:
    """The runs that the flags ask for. The settings of `fit` do not apply to a peer."""
    settings = args.max_simulations, args.steps, dict(args.overrides) or None
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        for method in args.method:
            yield Run(method, seed, *settings) if method in OURS else Run(method, seed)


@contextlib.contextmanager
def timed(record: Record, prefix: str = "") -> Iterator[None]:
    """Put the block's CPU seconds, with its children's, and its wall seconds into the record."""
    cpu, wall = sum(os.times()[:4]), time.perf_counter()
    yield
    record[f"{prefix}cpu_seconds"] = sum(os.times()[:4]) - cpu
    record[f"{prefix}wall_seconds"] = time.perf_counter() - wall


def black_box(simulate: Callable[..., Any]) -> Any:
    """The channel of a batched NumPy function, about which `fit` is told nothing."""
    import scsi_jax as scsi  # The peers run without JAX.

    return scsi.channels.from_numpy(simulate, batched=True)


def fit(run: Run, y: Any, channel: Any, **facts: Any) -> tuple[Any, Record]:
    """Our model, and a record of its verdict, its warnings and its costs."""
    import scsi_jax as scsi

    record: Record = {}
    with warnings.catch_warnings(record=True) as caught, timed(record):
        warnings.simplefilter("always", UserWarning)
        model = scsi.fit(y, channel, progress=False, **run._asdict(), **facts)
    return model, record | {
        "used": model.method.name,
        "grade": model.verdict.grade,
        "verdict": str(model.verdict),
        "simulations": int(model.simulations or 0),
        "warnings": [str(w.message) for w in caught if issubclass(w.category, UserWarning)],
    }


def cached(
    stem: Path, inputs: Iterable[np.ndarray], predict: Callable[[], tuple[Arrays, Record]]
) -> tuple[Arrays, Record]:
    """A peer's predictions and record, which are computed once for the same inputs."""
    checksum = 0
    for array in inputs:
        checksum = zlib.crc32(array.tobytes(), checksum)
    path = stem.with_name(f"{stem.name}-{checksum:08x}.npz")
    if not path.exists():
        costs: Record = {}
        with timed(costs):
            arrays, record = predict()
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(partial := path.with_suffix(".partial.npz"), json.dumps(record | costs), **arrays)
        partial.replace(path)
    with np.load(path) as file:
        arrays = dict(file)
    return arrays, json.loads(str(arrays.pop("arr_0")))


def append(path: Path, case: str, run: Run, record: Record) -> None:
    """Add one line in one write, so that several processes can share the file."""
    line = json.dumps({"case": case, "label": run.label(), **run._asdict(), **record})
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as file:
        file.write(f"{line}\n".encode())
    print(line, file=sys.stderr, flush=True)


def read(path: Path) -> dict[tuple[str, str], list[Record]]:
    """The records of each case and label: one for each seed, which is its latest."""
    groups: dict[tuple[str, str], dict[int, Record]] = {}
    for record in map(json.loads, path.read_text("utf-8").splitlines() if path.exists() else []):
        groups.setdefault((record["case"], record["label"]), {})[record["seed"]] = record
    return {key: list(seeds.values()) for key, seeds in groups.items()}


def mean(records: Sequence[Record], key: str) -> float | None:
    """The mean over the seeds, or None if none measured it. One seed's NaN makes it NaN."""
    values = [record[key] for record in records if key in record]
    return float(np.mean(values)) if values else None


def cell(value: float | None, form: str = ".3f") -> str:
    return "" if value is None else format(value, form)


def costs(records: Sequence[Record]) -> list[str]:
    """The cells under `COSTS`."""
    grades = ", ".join(record["grade"] for record in records if "grade" in record)
    keys = "simulations", "cpu_seconds", "wall_seconds"
    return [grades, *(cell(mean(records, key), ",.0f") for key in keys)]
