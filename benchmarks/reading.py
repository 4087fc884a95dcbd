"""How the time to read a table grows with its rows: ``python -m benchmarks.reading``."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import scsi_jax as scsi

SUFFIXES = (".csv", ".csv.gz", ".ecsv", ".vot", ".tbl", ".mrt", ".cat", ".xlsx")
SUFFIXES += (".parquet", ".fits", ".mat")


def seconds_to_read(path: Path, rows: int) -> float:
    """The least processor time of three, for a column of names and five of numbers."""
    values = np.random.default_rng(0).normal(size=(rows, 5))
    table = {"name": [f"star{i}" for i in range(rows)], **dict(zip("ugriz", values.T, strict=True))}
    scsi.write(path, table)
    times = []
    for _ in range(3):
        start = time.process_time()
        found = scsi.read(path)
        times.append(time.process_time() - start)
    np.testing.assert_allclose(found, values, rtol=1e-15)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    rows = parser.parse_args().rows
    print(f"| Format | Seconds for {rows:,} rows | Over a tenth of the rows |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for suffix in SUFFIXES:
            few, many = (seconds_to_read(Path(folder, f"a{suffix}"), n) for n in (rows // 10, rows))
            print(f"| `{suffix}` | {many:.2f} | {many / few:.1f} |", flush=True)


if __name__ == "__main__":
    main()
