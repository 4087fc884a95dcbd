"""What is spent around the network: in a training step, in Diffrax, and in starting up.

Run it as ``python benchmarks/overheads.py step diffrax help``.
"""

import argparse
import dataclasses
import functools
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from harness import IMAGE, fastest, random_job, record, stepper

from scsi_jax.core.transport import solve
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.training.job import self_consistent_job
from scsi_jax.methods.scsi.training.sharding import split_cpu


class Hollow(Flow):
    """A drift that costs next to nothing, yet gives every weight a gradient."""

    def apply(self, params: Any, x: Any, t: Any, batch: Any, dropout_key: Any = None) -> Any:
        return x * (1e-3 if dropout_key is None else 1e-6 * optax.tree.vdot(params, params))


def _job(name: str, args: argparse.Namespace) -> Any:
    sizes = {"train.batch_size": args.batch_size} if ":" not in name else {}
    return random_job(name, sizes, (2,) if name.startswith("two_moons") else IMAGE)


def step(args: argparse.Namespace) -> None:
    """A step with a hollow network still reads, simulates, solves, pools and optimises."""
    for name in args.configs:
        job, observations = _job(name, args)
        hollow = Hollow(**{f.name: getattr(job.flow, f.name) for f in dataclasses.fields(Flow)})
        steps = {"whole": stepper(job)}
        steps["outside"] = stepper(self_consistent_job(hollow, observations, seed=0))
        whole, outside = (s / job.steps_per_call for s in fastest(steps, args.repeats).values())
        print(f"{name}: {1e3 * outside:.2f} of {1e3 * whole:.2f} ms, {outside / whole:.1%}")
        record(f"`{name}`: share outside the network", "A whole step", outside / whole)


def _through_diffrax(flow: Flow, params: Any, x: Any, batch: Any) -> Any:
    field = functools.partial(flow.apply, params, batch=batch)
    return solve(jax.random.key(0), flow.recipe.transport.build(), field, x)


def _through_scan(flow: Flow, params: Any, x: Any, batch: Any) -> Any:
    steps = flow.recipe.transport.steps

    def midpoint(x: Any, t: Any) -> tuple[Any, None]:
        t, h = jnp.full(len(x), t), 1 / steps
        half = x - h / 2 * flow.apply(params, x, t, batch)
        return x - h * flow.apply(params, half, t - h / 2, batch), None

    return jax.lax.scan(midpoint, x, 1 - jnp.arange(steps) / steps)[0]


def diffrax(args: argparse.Namespace) -> None:
    """The midpoint rule on as many examples as a training step restores."""
    for name in args.configs:
        job, _ = _job(name, args)
        batch = job.read(np.arange(job.rows_per_step))
        inputs = jax.device_put((job.initial_state().params, batch.y, batch))
        solves = {
            f.__name__: functools.partial(jax.jit(functools.partial(f, job.flow)), *inputs)
            for f in (_through_diffrax, _through_scan)
        }
        library, bare = fastest(solves, 1 + args.repeats).values()
        print(f"{name}: {1e3 * library:.2f} against {1e3 * bare:.2f} ms, {library / bare:.2f}")
        record(f"`{name}`: Diffrax's time", "A bare `lax.scan`", library / bare)


def start_up(args: argparse.Namespace) -> None:
    command = [sys.executable, "-m", "scsi_jax.main", "--help"]
    run = functools.partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
    print(f"scsi --help: {fastest({'help': run}, args.repeats)['help']:.2f} s")


def main() -> None:
    tasks = {"step": step, "diffrax": diffrax, "help": start_up}
    small = ["two_moons:small", "cifar_mask:small"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--configs", nargs="+", default=small)
    parser.add_argument("--batch-size", type=int, default=16, help="of configs without a size")
    parser.add_argument("--cpu-devices", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=20)
    args = parser.parse_args()
    split_cpu(args.cpu_devices)
    for task in args.tasks:
        print(f"== {task}")
        tasks[task](args)


if __name__ == "__main__":
    main()
