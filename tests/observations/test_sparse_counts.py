"""Sparse counts on their way through a fit: their scale, their axes, and few rows at a time."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax import io
from scsi_jax.arrays import as_real
from scsi_jax.methods.problem import read_problem
from scsi_jax.observations import arrays
from scsi_jax.observations.outliers import find_outliers
from scsi_jax.observations.reading import read_examples
from scsi_jax.spaces.axes import guess_axes

RNG = np.random.default_rng(0)


def molecules(rng, x, known):
    return rng.poisson(known * np.clip(x, 0, 1e6)).astype(float)


def test_sparse_bytes_are_counts_and_not_pixels(tmp_path):
    counts = RNG.poisson(1, (30, 100)).astype(np.uint8)
    sp.save_npz(path := tmp_path / "a.npz", sp.csc_array(counts))
    for given in (sp.csr_array(counts), sp.coo_matrix(counts), path):
        assert_array_equal(read_examples(given, "y").all().y, counts)
    assert as_real(sp.csr_array(counts), "y").dtype == float


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.float32])
def test_repeated_entries_are_summed_without_overflow(dtype):
    data = np.array([100, 0, 100, 100], dtype)
    for given in (
        sp.coo_array((data, ([0, 0, 0, 0], [1, 0, 1, 1])), (2, 2)),
        sp.csr_array((data, [1, 0, 1, 1], [0, 4, 4]), (2, 2)),
    ):
        assert_array_equal(scsi.read(given), [[0, 300], [0, 0]])
        assert given.nnz == 4


def test_counts_that_rise_with_their_total_are_a_table_and_a_spectrum_of_counts_is_a_line():
    depth, levels = RNG.lognormal(0, 0.5, (1000, 1)), RNG.lognormal(0, 0.7, 200)
    for means in (levels, np.sort(levels)):
        assert guess_axes((200,), RNG.poisson(depth * means)) == "C"
    for width in (2, 30):
        peaks = np.exp(-0.5 * ((np.arange(200) - RNG.uniform(0, 200, (1000, 1))) / width) ** 2)
        assert guess_axes((200,), RNG.poisson(depth * (1 + 5 * peaks))) == "X"


def test_real_cells_are_a_table_without_outliers_or_markers(real_data):
    counts = np.load(real_data / "cells" / "pbmc.npz")["counts"]
    by_level = np.argsort(-counts.sum(axis=0, dtype=int))
    for genes in (by_level[:200], by_level[:2000], np.arange(0, counts.shape[1], 8)):
        cells = read_examples(sp.csr_array(counts[:, genes]), "y")
        assert cells.schema.axes == "C"
        assert not find_outliers(cells).rows.size
        assert not io.value_checks.about(cells.table)


def test_annotated_counts_are_read_a_few_rows_at_a_time(monkeypatch, dense_rows):
    monkeypatch.setattr(arrays, "_VALUES_PER_READ", 2**14)
    monkeypatch.setattr(io.value_checks, "_MOST_ROWS", 1000)
    counts, genes = RNG.poisson(0.3, (20_000, 80)), [f"g{j}" for j in range(80)]
    obs = pd.DataFrame({name: RNG.uniform(1, 2, 20_000) for name in ("depth", "age", "share")})
    given = anndata.AnnData(sp.csc_array(counts), obs.rename(index=str), pd.DataFrame(index=genes))
    problem = read_problem(
        scsi.read(given, columns=genes[:70]),
        molecules,
        known="depth",
        covariates="age",
        weights="share",
        held_out=given[:50, ::-1],
    ).without_outliers()
    problem.fingerprint()
    assert max(dense_rows) < len(counts) / 2
    assert problem.space.axes == "C"
    for rows in (problem.observations.take(np.arange(50)), problem.held_out.all()):
        assert_array_equal(rows.y, counts[:50, :70])
        assert_array_equal(np.c_[rows.known, rows.covariates, rows.weight], obs[:50])
