"""Black boxes beside their built-in twins and an oracle, at equal steps.

    python -m benchmarks.images CIFAR --side 24 --steps 600 --cases mask motion

``CIFAR`` is a folder with ``train.npy`` and ``test.npy``. Each training example is corrupted once,
and the twins learn from the same observations. The oracle is the built-in's network, trained on the
clean examples. Times are CPU seconds, with compiling and the verdict.
"""

import argparse
import ast
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import scsi_jax as scsi
from benchmarks.images.twins import CASES, Twins
from scsi_jax.diagnostics import metrics
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.training.job import supervised_job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.model import model_of
from scsi_jax.observations.reading import read_examples

_VALIDATION = 250  # the last images of train.npy
_ROUTES = "built_in", "black_box", "oracle"


class Observed(NamedTuple):
    """The keywords that hand the same observations to a function and to its built-in twin."""

    black_box: dict[str, Any]
    built_in: dict[str, Any]


def observed(twins: Twins, x: np.ndarray, seed: int) -> Observed:
    rng = np.random.default_rng(seed)
    known = twins.known and np.stack([twins.known(rng, x.shape[1:]) for _ in x])
    facts = [()] * len(x) if known is None else [(each,) for each in known]
    outputs = [twins.function(rng, row, *own) for row, own in zip(x, facts, strict=True)]
    is_pair = isinstance(outputs[0], tuple)
    y, latents = map(np.array, zip(*outputs, strict=True)) if is_pair else (np.array(outputs), None)
    own = {k: v for k, v in {"y": y, "latents": latents, "known": known}.items() if v is not None}
    if twins.built_in.structure.masked and latents is None:
        return Observed(own, {"y": y, "latents": 1.0 * (y == x).all(axis=-1, keepdims=True)})
    return Observed(own, own)


def _oracle(x: np.ndarray, channel: Any, rows: dict[str, Any], **settings: Any) -> scsi.Model:
    job = plan(read_problem(channel=channel, **rows, **settings))
    job = supervised_job(job.flow, read_examples(x, "The examples"), job.seed)
    return model_of(NetworkLaw(finished(Network(job.flow, train(job, progress=False).ema), job)))


def run(name: str, route: str, x: np.ndarray, test: np.ndarray, **settings: Any) -> str:
    """One row of the table."""
    twins, side = CASES[name], int(route != "black_box")
    rows, new = (observed(twins, each, seed)[side] for seed, each in enumerate((x, test)))
    channel = twins.built_in if side else twins.function
    if rows["y"].shape != x.shape:
        settings["signal_shape"] = x.shape[1:]
    jax.clear_caches()
    start = time.process_time()
    if route == "oracle":
        model = _oracle(x, channel, rows, **settings)
    else:
        model = scsi.fit(channel=channel, **rows, held_out=new, progress=False, **settings)
    seconds, mean, sample = (
        time.process_time() - start,
        model.posterior_mean(**new),
        model.restore(**new),
    )
    verdict = model.verdict or model.check(*new.values())
    power = ", ".join(f"{ratio:.2f}" for ratio in metrics.power_by_octave(sample, test)[:3])
    psnrs = " | ".join(f"{metrics.psnr(each, test):.2f}" for each in (mean, sample))
    word = f"{verdict.grade} (gap {verdict.gap:.2f})"
    return f"| {name} | {route} | {psnrs} | {power} | {word} | {seconds:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--routes", nargs="+", choices=_ROUTES, default=_ROUTES)
    parser.add_argument("--side", type=int, default=32, help="of the central crop")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validation", action="store_true", help="leave the test split alone")
    parser.add_argument("--overrides", nargs="*", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    x, test = (np.load(args.folder / f"{split}.npy") / 255 for split in ("train", "test"))
    x, test = (x[:-_VALIDATION], x[-_VALIDATION:]) if args.validation else (x, test)
    crop = slice((x.shape[1] - args.side) // 2, (x.shape[1] + args.side) // 2)
    overrides = {k: ast.literal_eval(v) for k, v in (item.split("=") for item in args.overrides)}
    overrides |= {"train.steps": args.steps} if args.steps else {}
    warnings.simplefilter("ignore", scsi.VerdictWarning)
    print("| Case | Route | Mean, dB | Sample, dB | Its power, finest octave first | Verdict | s |")
    print("|---" * 7 + "|")
    for name in args.cases:
        for route in args.routes:
            images = (each[:, crop, crop] for each in (x, test))
            print(run(name, route, *images, overrides=overrides, seed=args.seed), flush=True)


if __name__ == "__main__":
    main()
