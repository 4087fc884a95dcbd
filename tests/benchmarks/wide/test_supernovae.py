"""Hidden bins and weighted PCA, on spectra of known rank."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from benchmarks.wide import hidden_bins, supernovae, weighted_pca

BASIS = np.cos(np.outer(np.arange(1, 7), np.linspace(0, np.pi, 40)))


@pytest.fixture
def data(rng, tmp_path):
    """Rank 6, with bars that differ a hundredfold, and gaps at the blue end."""
    std = np.exp(rng.uniform(np.log(0.03), np.log(3), (600, 40)))
    seen = np.arange(40) >= rng.integers(6, size=(600, 1))
    flux, objects = rng.normal(1 + rng.normal(size=(600, 6)) @ BASIS, std), np.arange(600) // 3
    np.savez(tmp_path / "cfa.npz", flux=flux, ivar=seen / std**2, sn=objects, wave=np.arange(40.0))
    return hidden_bins.split(hidden_bins.load(tmp_path))


def test_no_object_is_in_two_parts(data):
    held_out = (data.tasks[f"{part}_stretch"].whole for part in ("validation", "test"))
    objects = [set(part.objects) for part in (data.train, *held_out)]
    assert [len(each) for each in objects] == [140, 30, 30]
    assert len(set.union(*objects)) == 200


def test_hidden_bins_were_seen_and_reach_no_method(data):
    for task in data.tasks.values():
        assert (task.whole.ivar[task.hidden] > 0).all()
        y, std = supernovae.observed(task.given)
        assert np.array_equal(np.isnan(y), task.hidden | (task.whole.ivar == 0))
        assert np.array_equal(np.isnan(y), np.isinf(std))
        assert not np.any(np.array(supernovae.observed(task.given, True))[:, task.hidden])
    places = np.nonzero(data.tasks["test_stretch"].hidden)[1].reshape(90, 4)
    assert (np.diff(places) == 1).all()


def test_one_wild_spectrum_moves_only_the_weighted_score(data):
    task = data.tasks["test_stretch"]
    misses = np.r_[100, np.full(89, 2)][:, None] * supernovae.observed(task.whole)[1]
    expected = {"weighted": (100**2 + 89 * 4) / 90, "robust": 4}
    assert hidden_bins.score(task, task.whole.flux + misses) == pytest.approx(expected)


@pytest.mark.parametrize("prior", [False, True])
def test_weighted_pca_finds_the_plane_that_plain_pca_misses(data, prior):
    start, fitted = (weighted_pca.fit(*data.train[:2], 6, rounds, prior) for rounds in (0, 15))
    assert subspace_angles(fitted.basis.T, BASIS.T).max() < 0.02
    assert subspace_angles(start.basis.T, BASIS.T).max() > 0.06


def test_factors_predict_the_gaussians_conditional_mean(data):
    y, weights = data.train.flux[0], data.train.ivar[0]
    seen, covariance = weights > 0, BASIS.T @ BASIS
    noisy = covariance[seen][:, seen] + np.diag(1 / weights[seen])
    expected = 1 + covariance[:, seen] @ np.linalg.solve(noisy, y[seen] - 1)
    model = weighted_pca.Components(np.ones(40), BASIS, prior=True)
    assert model.predict(y[None], weights[None])[0] == pytest.approx(expected)


def test_validation_finds_the_rank(data, tmp_path, command):
    flags = "--data", tmp_path, "--method", "interpolation", "pca"
    printed, (line, pca) = command(supernovae.main, *flags)
    assert set(pca["chosen"].values()) == {"rank 6"}
    assert pca["test_scattered_robust"] < line["test_scattered_robust"] / 10
    assert f"{pca['test_stretch_weighted']:.2f} (rank 6)" in printed
    assert (tmp_path / "supernovae.png").exists()


def test_the_band_of_the_true_law_covers(data, rng):
    class Prior:
        def posterior(self, y, n, known):
            return 1 + rng.normal(size=(n, len(y), 6)) @ BASIS

    coverage = supernovae.band(Prior(), data.tasks["test_scattered"])[1]
    assert coverage == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize("flags", [[], ["--black-box"]])
def test_ours_is_fitted_and_scored(data, tmp_path, command, tiny_budget, flags):
    printed, (record,) = command(supernovae.main, "--data", tmp_path, "--method=scsi", *flags)
    assert np.isfinite([record[f"test_{figure}"] for figure in supernovae.FIGURES]).all()
    assert f"{record['coverage']:.1%}" in printed
