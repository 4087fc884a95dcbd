"""Molecular cross-validation and its peers, on counts whose rates are known."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance

from benchmarks.wide import cells, count_peers, molecules


@pytest.fixture
def made(rng, tmp_path):
    """Three kinds of cell, which differ in the first 20 of 40 genes; and the mean counts."""
    kinds, rates = rng.integers(3, size=300), np.ones((3, 40)) * 5
    rates[:, :20] = np.array([[0.2, 1, 5], [1, 5, 0.2], [5, 0.2, 1]])[:, np.arange(20) % 3]
    means = rng.lognormal(0, 0.3, (300, 1)) * rates[kinds]
    names = np.arange(40).astype(str)
    np.savez(tmp_path / "pbmc.npz", counts=rng.poisson(means), genes=names, label2=names[kinds])
    return molecules.load(tmp_path), means


def test_each_molecule_goes_to_one_part(made):
    data, counts = molecules.split(made[0], 40), made[0].counts
    assert np.array_equal(sum(data[:3]).toarray(), counts.toarray())
    shares = [part.sum() / counts.sum() for part in data[:3]]
    assert shares == pytest.approx(list(molecules.SHARES.values()), abs=0.01)


def test_the_genes_that_vary_are_kept_though_others_are_brighter(made):
    assert molecules.split(made[0], 20).genes.astype(int).tolist() == list(range(20))


def test_the_score_is_a_ratio_of_scikit_learns_deviances(made):
    data = molecules.split(made[0], 20)
    test, train, means = data.test.toarray().ravel(), data.train.toarray(), made[1][:, :20]
    plain = 0.8 * np.outer(data.depth, train.mean(0)).ravel()
    found, base = (mean_poisson_deviance(test, each) for each in (0.4 * means.ravel(), plain))
    assert molecules.score(data, 0.5 * means) == pytest.approx(found / base, rel=1e-5)


def test_the_peers_near_the_truth_are_computed_once(made, tmp_path, command, monkeypatch):
    flags = "--data", tmp_path, "--genes=20", "--method", "raw", "factorisation"
    printed, (raw, factorised) = command(cells.main, *flags)
    truth = molecules.score(molecules.split(made[0], 20), 0.5 * made[1][:, :20])
    assert truth < factorised["test"] < 1.25 * truth < raw["test"] < 1
    assert f"{factorised['test']:.4f}" in printed
    assert (tmp_path / "cells-20.png").exists()

    monkeypatch.delattr(count_peers, "factorisation")
    again = cells.peer(molecules.split(made[0], 20), "factorisation", tmp_path)[1]
    assert again.items() <= factorised.items()
    with pytest.raises(AttributeError):  # Another split must not get those predictions.
        cells.peer(molecules.split(made[0], 20, seed=1), "factorisation", tmp_path)


def test_diffusion_among_cells_of_a_kind_gives_their_mean_rate(made):
    data = molecules.split(made[0], 20)
    alike = data.populations[:, None] == data.populations
    operator = sparse.csr_matrix(alike / alike.sum(1, keepdims=True))
    _, expected = next(count_peers._diffusions(data, operator, 1))
    assert np.corrcoef(expected.ravel(), made[1][:, :20].ravel())[0, 1] > 0.97
    assert expected.sum(0) == pytest.approx(data.train.sum(0), rel=1e-5)


def test_a_missing_magic_names_the_remedy(made):
    with pytest.raises(SystemExit, match="--magic-python"):
        next(count_peers.magic(molecules.split(made[0], 20), "no-such-python"))


def test_the_prediction_is_the_mean_rate_of_each_cells_own_draws(made, rng, monkeypatch):
    class Gamma:
        def posterior(self, y, n, seed, known):
            return np.log(rng.gamma(1 + y.toarray(), 1 / (1 + known), (n, *y.shape)))

    monkeypatch.setattr(cells, "_VALUES_AT_ONCE", 500_000)
    data = molecules.split(made[0], 20)
    exact = data.depth * (1 + data.train.toarray()) / (1 + data.depth)
    assert np.mean(abs(cells.predict(Gamma(), data, 200) / exact - 1)) < 200**-0.5


@pytest.mark.slow
@pytest.mark.brief
def test_ours_is_fitted_and_scored(made, tmp_path, command, tiny_budget):
    printed, (record,) = command(cells.main, "--data", tmp_path, "--method=scsi", "--draws=4")
    assert record["simulations"] > 0
    assert np.isfinite(record["test"])
    assert f"{record['test']:.4f}" in printed
