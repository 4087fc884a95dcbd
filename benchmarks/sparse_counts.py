"""The peak memory and the time of `scsi.fit` on sparse counts, at two numbers of rows.

Run it as ``python -m benchmarks.sparse_counts``. Each size is fitted in a process of its own, whose
peak resident memory includes the counts, JAX and all that is compiled. The aim is under 4 GB at
100,000 rows of 2,000 columns, and a time that grows no faster than the rows.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.sparse

import scsi_jax as scsi

TYPES, FACTORS, ROWS_PER_BLOCK = 8, 6, 1000
MOST_RATE = 1e4


def molecules(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Poisson counts at the rates ``x``."""
    return rng.poisson(np.clip(x, 0, MOST_RATE)).astype(float)


def counts(rows: int, columns: int) -> scipy.sparse.csr_array:
    """Cells of a few types, with factors and depths of their own. Nine in ten values are 0."""
    rng = np.random.default_rng(0)
    types = rng.normal(-3.3, 1.5, columns) + rng.normal(0, 0.5, (TYPES, columns))
    loadings = rng.normal(0, 0.15, (FACTORS, columns))

    def block(n: int) -> scipy.sparse.csr_array:
        levels = types[rng.integers(TYPES, size=n)] + rng.normal(size=(n, FACTORS)) @ loadings
        rates = np.exp(levels + rng.normal(0, 0.3, (n, 1)))
        return scipy.sparse.csr_array(molecules(rng, rates), dtype=np.float32)

    sizes = np.diff([*range(0, rows, ROWS_PER_BLOCK), rows])
    return scipy.sparse.vstack([block(n) for n in sizes], "csr")


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def measure(rows: int, args: argparse.Namespace) -> tuple[float, float, float]:
    """The seconds of the fit, its CPU seconds and the peak memory. Reading a file counts too."""
    y, channel = counts(rows, args.columns), scsi.channels.from_numpy(molecules, batched=True)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", scsi.VerdictWarning)  # A few steps do not pass it.
        if args.format:
            scsi.write(path := Path(folder, f"counts.{args.format}"), y)
            y = path
        wall, cpu = time.perf_counter(), time.process_time()
        scsi.fit(y, channel, steps=args.steps, bounds=(0, np.inf), progress=False)
        return time.perf_counter() - wall, time.process_time() - cpu, peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[25_000, 100_000])
    parser.add_argument("--columns", type=int, default=2000)
    parser.add_argument("--steps", type=int, help="of the training, in place of the default")
    parser.add_argument("--format", choices=["h5ad", "mtx"], help="fit from such a file")
    args, seconds = parser.parse_args(), []
    print("| Rows | Seconds | CPU seconds | Peak memory, GB |\n|---|---|---|---|")
    for rows in args.rows:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            wall, cpu, peak = pool.submit(measure, rows, args).result()
        print(f"| {rows:,} | {wall:.0f} | {cpu:.0f} | {peak:.2f} |", flush=True)
        seconds.append(cpu)
    if seconds[1:]:
        more, longer = args.rows[-1] / args.rows[0], seconds[-1] / seconds[0]
        print(f"\n{more:g} times the rows take {longer:.2f} times the CPU time.")


if __name__ == "__main__":
    main()
