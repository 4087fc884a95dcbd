"""Each case fits a model, and gives its figures beside those of the peers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

import scsi_jax as scsi
from benchmarks.categories import peers
from benchmarks.wide import runs
from benchmarks.wide.runs import Record, Run

_NEW_ROWS, _GENERATED = 2000, 200_000


def _drawn(rng: Generator, chances: np.ndarray) -> np.ndarray:
    totals = chances.cumsum(axis=-1)
    return (totals < rng.random((*totals.shape[:-1], 1)) * totals[..., -1:]).sum(axis=-1)


def _even(k: int, wrong: float) -> np.ndarray:
    return np.where(np.eye(k), 1 - wrong, wrong / (k - 1))


def _instrument(matrix: np.ndarray, gaps: float = 0.0) -> Callable[..., np.ndarray]:
    def simulate(rng: Generator, x: np.ndarray) -> np.ndarray:
        y = _drawn(rng, matrix[x]).astype(float)
        return np.where(rng.random(x.shape) < gaps, np.nan, y) if gaps else y

    return simulate


def _fit(run: Run, y: np.ndarray, simulate: Any, k: Any) -> tuple[scsi.Model, Record]:
    channel = simulate if isinstance(simulate, scsi.channels.Channel) else runs.black_box(simulate)
    model, record = runs.fit(run, y, channel, categories=k)
    return model, record | {"network": model.law.summary()["network"]}


def _wrong(chances: np.ndarray, x: np.ndarray) -> float:
    return float(np.mean(chances.argmax(axis=-1) != x))


def _scores(chances: np.ndarray, x: np.ndarray) -> Record:
    return {"ours": _wrong(chances, x), "calibration": peers.calibration_error(chances, x)}


def joint(run: Run, _: Path) -> Record:
    """Total variation from a law of 4 values in 3 categories, of 5,000 rows with 20% wrong."""
    rng, every, matrix = np.random.default_rng(run.seed), peers.states(4, 3), _even(3, 0.2)
    law, simulate = rng.dirichlet(np.full(len(every), 0.5)), _instrument(matrix)
    x, new = (every[rng.choice(len(law), n, p=law)] for n in (5000, 5 * _NEW_ROWS))
    model, record = _fit(run, y := simulate(rng, x), simulate, 3)
    places = np.ravel_multi_index(tuple(model.generate(_GENERATED).T), (3,) * 4)
    ours = np.bincount(places, minlength=len(law)) / _GENERATED
    ours, peer = (
        abs(a - law).sum() / 2 for a in (ours, peers.exact_em(peers.likelihood(y, matrix)))
    )
    record |= _scores(model.probabilities(simulate(rng, new)), new)
    return record | {"ours": ours, "peers": {"exact EM": peer}}


def _chain(run: Run, moves: np.ndarray, matrix: np.ndarray, rows: int, length: int) -> Record:
    rng, k, simulate = np.random.default_rng(run.seed), len(moves), _instrument(matrix)
    x = np.empty((rows + _NEW_ROWS, length), int)
    x[:, 0] = rng.integers(k, size=len(x))
    for i in range(1, length):
        x[:, i] = _drawn(rng, moves[x[:, i - 1]])
    y = simulate(rng, x)
    model, record = _fit(run, y[:rows], simulate, k)
    best = peers.forward_backward(peers.likelihood(y[rows:], matrix), np.full(k, 1 / k), moves)
    record |= _scores(model.probabilities(y[rows:]), x[rows:])
    return record | {"peers": {"forward-backward, true chain": _wrong(best, x[rows:])}}


def chain(run: Run, _: Path) -> Record:
    """The share wrong in a chain of 40 places that stays 9 times in 10: 2,000 rows, 25% wrong."""
    return _chain(run, _even(3, 0.1), _even(3, 0.25), 2000, 40)


def cycle(run: Run, _: Path) -> Record:
    """The same for 500 chains of 100 places in 4 categories, with random moves and confusion."""
    rng = np.random.default_rng(100)
    moves = 0.7 * np.roll(np.eye(4), 1, axis=1) + 0.3 * rng.dirichlet(np.full(4, 0.3), 4)
    return _chain(run, moves, 0.65 * np.eye(4) + 0.35 * rng.dirichlet(np.ones(4), 4), 500, 100)


def _beside_classes(run: Run, x: np.ndarray, k: int, rate: float) -> Record:
    """Under randomised response. The peer's setting is the best on the truth."""
    rng, matrix = np.random.default_rng(run.seed), (1 - rate) * np.eye(k) + rate / k
    y = _instrument(matrix)(rng, x)
    (train, new), truth = np.split(y, [-_NEW_ROWS]), x[-_NEW_ROWS:]
    model, record = _fit(run, train, scsi.channels.randomised_response(rate), k)
    like, fresh = (peers.likelihood(rows, matrix) for rows in (train, new))
    each = (peers.latent_classes(like, c, 2.0, fresh) for c in (1, 3, 6, 12, 24))
    record |= _scores(model.probabilities(new), truth)
    return record | {"peers": {"latent classes": min(_wrong(found, truth) for found in each)}}


def ratings(run: Run, _: Path) -> Record:
    """The share wrong in 1,500 people's ratings of 25 items by 3 traits, with 40% randomised."""
    rng, fixed = np.random.default_rng([run.seed, 1]), np.random.default_rng(100)
    loadings = 1.5 * np.eye(3)[fixed.integers(3, size=25)].T * fixed.choice([-1, 1], 25)
    scores = rng.normal(size=(1500 + _NEW_ROWS, 3)) @ loadings + fixed.normal(size=25)
    x = np.digitize(scores + 0.7 * rng.normal(size=scores.shape), [-2, -0.7, 0.7, 2])
    return _beside_classes(run, x, 5, 0.4)


def votes(run: Run, _: Path) -> Record:
    """The same for 400 people's 16 votes, by two parties with wings."""
    rng, fixed = np.random.default_rng([run.seed, 1]), np.random.default_rng(100)
    stance = rng.choice([-1, 1], (400 + _NEW_ROWS, 1)) + 0.5 * rng.normal(size=(400 + _NEW_ROWS, 1))
    chances = expit(3 * stance * fixed.normal(size=16) + fixed.normal(size=16))
    return _beside_classes(run, 1 * (rng.random(chances.shape) < chances), 2, 0.4)


def mixed(run: Run, _: Path) -> Record:
    """The share wrong in 3,000 labels, 30% flipped, beside two real columns under noise."""
    rng, centres = np.random.default_rng(run.seed), np.array([[0, 0], [3, 1.5]])

    def simulate(rng: Generator, x: np.ndarray) -> np.ndarray:
        flipped = abs(x[:, :1] - (rng.random((len(x), 1)) < 0.3))
        return np.c_[flipped, x[:, 1:] + rng.normal(size=(len(x), 2))]

    kind = 1 * (rng.random(3000 + _NEW_ROWS) < 0.3)
    y = simulate(rng, np.c_[kind, centres[kind] + 0.5 * rng.normal(size=(len(kind), 2))])
    (model, record), new = _fit(run, y[:3000], simulate, [2, None, None]), y[3000:]
    near = np.exp(-np.sum((new[:, None, 1:] - centres) ** 2, axis=-1) / (2 * 1.25))
    best = [0.7, 0.3] * peers.likelihood(new[:, 0], _even(2, 0.3)) * near
    record |= _scores(model.probabilities(new)[:, 0], kind[3000:])
    return record | {"peers": {"true law": _wrong(best, kind[3000:])}}


def genotypes(run: Run, data: Path) -> Record:
    """The share wrong in 503 people's genotypes, with 5% miscalled and 10% missing."""
    x, matrix = np.load(data / "discrete/genotypes.npz")["lct"].astype(int), _even(3, 0.05)
    simulate, is_known = _instrument(matrix, 0.1), x >= 0
    y = np.where(is_known, simulate(np.random.default_rng(run.seed), x.clip(0)), np.nan)
    model, record = _fit(run, y, simulate, 3)
    like = peers.likelihood(y, matrix)
    classes = (peers.latent_classes(like, c, a) for c in (8, 16, 32) for a in (0.1, 1))
    near = (peers.nearest_neighbours(like, c, w) for c in (5, 10, 20) for w in (40, 80, 160, 2428))
    found = {"latent classes": classes, "nearest neighbours": near}
    best = {
        name: min(_wrong(p[is_known], x[is_known]) for p in each) for name, each in found.items()
    }
    return record | _scores(model.probabilities(y)[is_known], x[is_known]) | {"peers": best}


def _crowd(name: str) -> Callable[[Run, Path], Record]:
    def case(run: Run, data: Path) -> Record:
        file = np.load(data / "discrete/crowd.npz")
        y, x = np.where(file[name] < 0, np.nan, file[name]), file[f"{name}_truth"]
        model, record = _fit(run, y, scsi.channels.estimate_confusion(y, k := x.max() + 1), k)
        record |= _scores(model.probabilities(y)[:, 0], x)
        return record | {"peers": {"Dawid-Skene": _wrong(peers.dawid_skene(y, k), x)}}

    return case


def digits(run: Run, data: Path) -> Record:
    """The share wrong in binarised MNIST with 15% flipped, and that of training on clean pairs."""
    from scsi_jax.methods.scsi.categorical.law import CategoricalLaw
    from scsi_jax.methods.scsi.network import Network
    from scsi_jax.methods.scsi.training.job import supervised_job
    from scsi_jax.methods.scsi.training.loop import train
    from scsi_jax.observations.reading import read_examples

    x, new = (1 * (np.load(data / f"mnist/{split}.npy") > 127) for split in ("train", "test"))
    rng, simulate = np.random.default_rng(run.seed), _instrument(_even(2, 0.15))
    model, record = _fit(run, simulate(rng, x), simulate, 2)
    model.save(Path("runs/categories/digits"))
    record |= _scores(model.probabilities(y := simulate(rng, new)), new)
    flow = model.law.network.flow
    weights = train(supervised_job(flow, read_examples(x, "x"), run.seed), progress=False).ema
    oracle = scsi.Model(CategoricalLaw(Network(flow, weights), model.law.setup))
    return record | {"peers": {"on clean pairs": _wrong(oracle.probabilities(y), new)}}


SIMULATED = {case.__name__: case for case in (joint, chain, cycle, ratings, votes, mixed)}
CASES = SIMULATED | {"genotypes": genotypes, "digits": digits}
CASES |= {name: _crowd(name) for name in ("duck", "dog", "face")}
