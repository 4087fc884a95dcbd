"""The memory that each shipped config's step needs on a T4, by the compiler's own analysis.

Run it as ``python benchmarks/memory.py``, on any machine. The T4 is described to the package, which
plans for it. The compiler is this machine's, and no step is run. A U-Net takes minutes to compile.
"""

import argparse
import functools
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
from described import SHAPES, T4, config_job, described

from scsi_jax.devices import GB
from scsi_jax.methods.scsi.training import memory

SIZES = "", ":paper", ":colab", ":small"


def row(microbatches: int, name: str) -> str:
    logging.basicConfig(format="%(message)s")
    logging.getLogger(memory.__name__).setLevel(logging.INFO)
    jax.config.update("jax_disable_most_optimizations", True)  # of the machine code alone
    with described(T4):
        job = config_job(name, {"train.microbatches": str(microbatches)})
        planned = memory.plan(job, job.blank_state())
    precision = job.flow.recipe.network.precision
    return f"| `{name}` | {precision} | {planned.layout} | {planned.need / GB:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=[n + s for n in SHAPES for s in SIZES])
    parser.add_argument("--microbatches", type=int, default=1, help="where the search starts")
    args = parser.parse_args()
    print("| Config | Precision | With | GB |\n|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        for line in fresh.map(functools.partial(row, args.microbatches), args.configs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
