"""The peers on counts. Each gives candidates, of which the validation molecules choose one."""

import itertools
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from benchmarks.wide.molecules import SHARES, Expected, Split, baseline
from benchmarks.wide.runs import Record

Candidates = Iterator[tuple[Record, Expected]]

RANKS = (4, 6, 8, 11, 16, 22, 32)
UPDATES = (50, 100, 200, 400)  # After which a factorisation is scored: stopping regularises.
NEIGHBOURS = (3, 5, 15)
COMPONENTS = (10, 20, 50, 100)
MOST_DIFFUSIONS = 12


def _blend(data: Split, expected: Expected, plain: Expected) -> tuple[float, float]:
    """The baseline's best share in a blend, and the validation deviance up to a constant.

    Without it, one molecule where a peer predicts none makes its deviance infinite.
    """
    y, scale = data.validation.tocoo(), SHARES["validation"] / SHARES["train"]
    found = np.array([each[y.row, y.col] for each in (expected, plain)], float)
    totals = np.array([each.sum(dtype=float) for each in (expected, plain)])

    def loss(share: float) -> float:
        weights = np.array([1 - share, share])
        return 2 * (scale * weights @ totals - y.data @ np.log(weights @ found))

    best = minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-3})
    return float(best.x), float(best.fun)


def best_of(data: Split, candidates: Iterable[tuple[Record, Expected]]) -> tuple[Expected, Record]:
    """The candidate that does best on the validation molecules, blended with the baseline."""
    plain = baseline(data)
    scored = ((*_blend(data, each, plain), settings, each) for settings, each in candidates)
    share, _, settings, expected = min(scored, key=lambda candidate: candidate[1])
    return (1 - share) * expected + share * plain, settings | {"baseline": round(share, 3)}


def _search(data: Split, candidates: Candidates, patience: int = 1) -> tuple[Record, Expected]:
    """The best along one setting, which ends after so many in a row that are no better."""
    plain, least, failures = baseline(data), np.inf, 0
    for candidate in candidates:
        failures += 1
        if (loss := _blend(data, candidate[1], plain)[1]) < least:
            best, least, failures = candidate, loss, 0
        if failures == patience:
            break
    return best


def raw(data: Split) -> Candidates:
    yield {}, data.train.toarray()


def _factorisations(data: Split, rank: int) -> Candidates:
    from sklearn.decomposition import non_negative_factorization

    counts, loadings, factors = data.train.toarray(), None, None
    for done, updates in itertools.pairwise((0, *UPDATES)):
        with warnings.catch_warnings(action="ignore"):  # that it stopped where it was told to
            loadings, factors, _ = non_negative_factorization(
                counts,
                loadings,
                factors,
                rank,
                init="custom" if done else "nndsvda",
                solver="mu",
                beta_loss="kullback-leibler",
                tol=0,
                max_iter=updates - done,
                random_state=0,
            )
        yield {"rank": rank, "updates": updates}, loadings @ factors


def factorisation(data: Split) -> Candidates:
    """Poisson factorisation: scikit-learn's NMF with the Kullback-Leibler loss."""
    ranks = (rank for rank in RANKS if rank <= min(data.train.shape))
    yield _search(data, (_search(data, _factorisations(data, rank)) for rank in ranks), patience=2)


def _diffusions(data: Split, operator: sparse.csr_matrix, power: float) -> Candidates:
    """MAGIC's ``operator^t`` on a power of the rates, with each gene's total put right."""
    depth, totals = data.depth.astype(np.float32), data.train.sum(0)
    values = (data.train.toarray() / depth) ** power
    for t in range(1, MOST_DIFFUSIONS + 1):
        values = operator @ values
        expected = depth * values ** (1 / power)
        yield {"t": t, "power": power}, expected * (totals / expected.sum(0))


def magic(data: Split, python: str = sys.executable) -> Candidates:
    """MAGIC, on the graph of the rates' square roots, as its authors advise.

    They diffuse those roots too, which biases sparse genes low. So the rates are also tried.
    """
    settings = {f"{k},{n}": (k, n) for k, n in itertools.product(NEIGHBOURS, COMPONENTS)}
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("magic_graphs.py")
        np.save(folder / "cells.npy", np.sqrt(data.train.toarray() / data.depth))
        try:
            subprocess.run([python, script, folder, *settings], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SystemExit(
                f"MAGIC failed in {python}. Install magic-impute in an environment of its own and "
                "give its interpreter as --magic-python, or leave magic out of --method."
            ) from error
        for (key, (k, n)), power in itertools.product(settings.items(), (0.5, 1)):
            operator = sparse.load_npz(folder / f"{key}.npz").astype(np.float32)
            chosen, expected = _search(data, _diffusions(data, operator, power))
            yield {"knn": k, "n_pca": n} | chosen, expected
