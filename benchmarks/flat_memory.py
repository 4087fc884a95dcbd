"""The memory that training and restoring allocate on the host, at one and ten times the data.

Run it as ``python benchmarks/flat_memory.py``. `tracemalloc` counts NumPy's and Python's
allocations. It leaves out the pages of a memory-mapped file, which the system can drop at will,
and XLA's buffers, whose shapes do not depend on the number of examples.
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from scsi_jax.main import main as scsi

ROWS, COLUMNS = 400_000, 16


def peak_megabytes(*words: str) -> float:
    tracemalloc.start()
    if scsi(words):
        raise SystemExit(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(folder: Path, rows: int) -> tuple[float, float]:
    data, workdir = folder / f"{rows}.npy", f"--workdir={folder / str(rows)}"
    np.save(data, np.random.default_rng(0).standard_normal((rows, COLUMNS), np.float32))
    settings = {
        "data.observations": data,
        "channel.noise": 0.5,
        "network.width": 8,
        "train.steps": 100,
    }
    overrides = [f"--config.{key}={value}" for key, value in settings.items()]
    return (
        peak_megabytes("train", "--config=custom", workdir, *overrides),
        peak_megabytes("restore", workdir, f"--input={data}", f"--output={folder / 'out.npy'}"),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), 1000)  # imports and caches are filled once
        small, large = (measure(Path(folder), rows) for rows in (ROWS, 10 * ROWS))
    for verb, a, b in zip(("train", "restore"), small, large, strict=True):
        print(f"{verb}: {a:.0f} MB, and {b:.0f} MB at ten times the data: {b / a:.2f} times")


if __name__ == "__main__":
    main()
