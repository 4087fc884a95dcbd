"""The memory that each shipped config's step needs on a T4, by the compiler's own analysis.

Run it as ``python benchmarks/memory.py``, on any machine. The T4 is described to the package, which
plans for it. The compiler is this machine's, and no step is run.

A U-Net takes minutes to compile. So each step is first traced, and those with the same layers,
batches and optimiser and with arrays of about one size form a group. Its largest is compiled.
"""

import argparse
import collections
import functools
import logging
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from described import SHAPES, T4, config_job, described

from scsi_jax.devices import GB
from scsi_jax.methods.scsi.training import memory
from scsi_jax.methods.scsi.training.job import Job

SIZES = "", ":paper", ":colab", ":small"
NAMES = [name + size for name in SHAPES for size in (SIZES if name != "mri" else ("",))]


class Shapes(NamedTuple):
    """What decides a step's memory. ``arrays`` counts the bytes of its state and feature maps."""

    layers: str
    pairs: int
    restored: int
    optimizer: str
    arrays: int

    @property
    def group(self) -> tuple[Any, ...]:
        return *self[:-1], round(math.log2(self.arrays))


def size_of(arrays: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(arrays))


def shapes_of(job: Job) -> Shapes:
    """The feature maps are all that the network's backward pass keeps, for the whole batch."""
    flow, state = job.flow, job.blank_state()
    network, train = flow.recipe.network, flow.recipe.train
    pairs = train.batch_size * flow.recipe.schedule.corruptions

    def backward(params: Any) -> Any:
        x, batch = jax.tree.map(lambda a: jax.numpy.repeat(a, pairs, axis=0), flow.example())
        inputs = x, np.zeros(pairs, np.float32), batch, jax.random.key(0)
        return jax.vjp(lambda params: flow.apply(params, *inputs), params)[1]

    sizes = network.width, network.depth, network.multipliers, network.patch, network.stages
    return Shapes(
        f"{network.name} {sizes} in {network.precision}",
        pairs,
        job.restores * job.rows_per_step * flow.recipe.restoring_interval,
        train.optimizer,
        size_of(state) + size_of(jax.eval_shape(backward, state.params)),
    )


def traced(names: list[str]) -> dict[str, Shapes]:
    jax.config.update("jax_disable_most_optimizations", True)  # of the machine code alone
    found = {}
    for name in names:
        with described(T4):
            found[name] = shapes = shapes_of(config_job(name))
        cells = f"`{name}`", *map(str, shapes[:-1]), f"{shapes.arrays / GB:.3f}"
        print(f"| {' | '.join(cells)} |", flush=True)
    return found


def compiled(microbatches: int, group: list[str]) -> str:
    logging.basicConfig(format="%(message)s")
    logging.getLogger(memory.__name__).setLevel(logging.INFO)
    jax.config.update("jax_disable_most_optimizations", True)
    with described(T4):
        job = config_job(group[0], {"train.microbatches": str(microbatches)})
        planned = memory.plan(job, job.blank_state())
    precision, others = job.flow.recipe.network.precision, ", ".join(f"`{n}`" for n in group[1:])
    return f"| `{group[0]}` | {precision} | {planned.layout} | {planned.need / GB:.2f} | {others} |"


def groups(found: dict[str, Shapes]) -> list[list[str]]:
    """The names in each, from the largest down."""
    grouped = collections.defaultdict(list)
    for name in sorted(found, key=lambda name: -found[name].arrays):
        grouped[found[name].group].append(name)
    return list(grouped.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=NAMES)
    parser.add_argument("--microbatches", type=int, default=1, help="where the search starts")
    parser.add_argument("--trace", action="store_true", help="only list the groups")
    args = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        chosen = [args.configs]
        if len(args.configs) > 1 or args.trace:
            print("| Config | Layers | Pairs | Restored | Optimiser | Traced GB |")
            print("|---" * 6 + "|", flush=True)
            chosen = groups(fresh.submit(traced, args.configs).result())
        if args.trace:
            print("", *(" > ".join(group) for group in chosen), sep="\n")
            return
        print("\n| Config | Precision | With | GB | No larger |\n" + "|---" * 5 + "|", flush=True)
        for line in fresh.map(functools.partial(compiled, args.microbatches), chosen):
            print(line, flush=True)


if __name__ == "__main__":
    main()
