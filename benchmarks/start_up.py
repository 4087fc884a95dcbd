"""The CPU seconds of a fit of one step, which are nearly all tracing and compiling.

Run it as ``python benchmarks/start_up.py mask blur table``. Each case gets a fresh process and no
compilation cache. It uses public names alone, so ``PYTHONPATH`` can point it at another release.
"""

import argparse
import multiprocessing
import os
import time
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter

CASES = "mask", "blur", "table"


def measure(case: str) -> None:
    """200 smooth images of 32 x 32 x 3, or 500 rows of two columns."""
    started = time.process_time()
    from scsi_jax import channels, fit

    imported, rng = time.process_time(), np.random.default_rng(0)
    x = 0.5 + gaussian_filter(rng.normal(size=(200, 32, 32, 3)), (0, 2, 2, 0))
    if case == "mask":
        channel = channels.random_mask(0.5)
        y = np.where(rng.random((200, 32, 32, 1)) < 0.5, np.nan, x)
    elif case == "blur":
        channel = channels.chain(channels.gaussian_blur(1.0), channels.gaussian_noise(0.05))
        y = rng.normal(gaussian_filter(x, (0, 1, 1, 0)), 0.05)
    else:
        channel, y = channels.gaussian_noise(0.5), rng.normal(size=(500, 2))
    warnings.simplefilter("ignore")  # One step earns no good verdict.
    before = time.process_time()
    fit(y, channel, steps=1, progress=False)
    print(f"{case}: imports {imported - started:.1f} s, fit {time.process_time() - before:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for case in parser.parse_args().cases:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(case,))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
