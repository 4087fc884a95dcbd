"""How often `choose` keeps the true value of a channel's parameter, and how often it returns it.

Run it as ``python -m benchmarks.choosing``. Each problem has 2,000 rows, of which 500 are held out.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import scsi_jax as scsi
from benchmarks.laws.report import markdown
from benchmarks.laws.sources import Rows
from scsi_jax import channels

ROWS = 2_000


class Case(NamedTuple):
    law: Callable[[np.random.Generator], Rows]
    family: Callable[[float], Any]
    truth: float
    values: tuple[float, ...]
    keywords: dict[str, Any] = {}  # noqa: RUF012


def gaussian(columns: int) -> Callable[[np.random.Generator], Rows]:
    return lambda rng: rng.normal(size=(ROWS, columns))


def two_points(rng: np.random.Generator) -> Rows:
    return rng.choice([-1.0, 1.0], (ROWS, 1))


def masked(rate: float) -> scsi.Channel:
    return channels.chain(channels.gaussian_noise(0.3), channels.random_mask(rate))


def twice(std: float) -> scsi.Channel:
    return channels.from_numpy(lambda rng, x: x + rng.normal(0, std, (len(x), 2)), batched=True)


def counts(gain: float) -> scsi.Channel:
    return channels.from_numpy(lambda rng, x: gain * rng.poisson(x.clip(0) / gain), batched=True)


NOISE = channels.gaussian_noise
CASES = {
    "gaussian": Case(gaussian(1), NOISE, 0.5, (0.1, 0.5, 0.8, 1.6)),
    "two_points": Case(two_points, NOISE, 0.4, (0.2, 0.4, 0.6, 0.8)),
    "mask": Case(gaussian(2), masked, 0.3, (0.1, 0.2, 0.3, 0.4)),
    "twice": Case(gaussian(1), twice, 0.5, (0.25, 0.35, 0.5, 0.7), {"signal_shape": (1,)}),
    "bounded": Case(
        lambda rng: rng.uniform(size=(ROWS, 1)), NOISE, 0.2, (0.1, 0.2, 0.4), {"bounds": (0, 1)}
    ),
    "gain": Case(
        lambda rng: rng.gamma(4, 3, (ROWS, 1)),
        counts,
        2.0,
        (1.0, 2.0, 3.0),
        {"bounds": (0, 60), "max_simulations": 20_000},
    ),
}


def choose(case: Case, seed: int) -> scsi.Choice:
    channel, x = case.family(case.truth), case.law(np.random.default_rng(seed))
    seen, mask = scsi.observe(jax.random.key(seed), channel, x)
    y = np.asarray(seen) if mask is None else np.where(np.asarray(mask) > 0, seen, np.nan)
    with warnings.catch_warnings(action="ignore", category=scsi.VerdictWarning):
        return scsi.choose(y, case.family, case.values, seed=seed, progress=False, **case.keywords)


def row(name: str, seeds: int) -> list[str]:
    case, started = CASES[name], time.monotonic()
    choices = [choose(case, seed) for seed in range(seeds)]
    kept = (f"{v:g}: {sum(v in choice.plausible for choice in choices)}" for v in case.values)
    returned = sum(choice.value == case.truth for choice in choices)
    figures = seeds, returned, sum(choice.decided for choice in choices)
    seconds = (time.monotonic() - started) / seeds
    return [name, f"{case.truth:g}", ", ".join(kept), *map(str, figures), f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    header = "Case", "Truth", "Times plausible", "Seeds", "Truth returned", "Decided", "Seconds"
    print(markdown(header, (row(name, args.seeds) for name in args.cases)))


if __name__ == "__main__":
    main()
