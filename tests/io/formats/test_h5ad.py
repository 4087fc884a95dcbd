"""AnnData in files and in memory, against what its own library writes and reads."""

import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io import lazy, limits

pytestmark = pytest.mark.filterwarnings(
    "ignore:The 'future.infer_string' option", "ignore:The 'mode.chained_assignment' option"
)

X = np.random.default_rng(0).poisson(0.4, (7, 4)).astype(np.uint8) * 50
GENES = ["ID", "unc-5", "CD4", "CD4_err"]  # Any other table would take some for IDs or error bars.
RAW = np.c_[X, X[:, :1]] * 3.0
RESULTS = X + np.arange(X.size).reshape(X.shape) / 10


def cells(kind=sp.csr_matrix):
    obs = {"depth": np.arange(7) + 10, "type": pd.Categorical([*"ababab", None])}
    return anndata.AnnData(
        kind(X),
        pd.DataFrame(obs, [f"cell{i}" for i in range(7)]),
        pd.DataFrame({"highly_variable": [True, False, True, False]}, GENES),
        {"about": {"donor": "A", "sizes": np.arange(3)}},
        obsm={"X_umap": RAW[:, :2]},
        varm={"PCs": RAW[:4]},
        obsp={"distances": sp.csr_matrix(RAW @ RAW.T)},
        layers={"halves": kind(X / 2)},
        raw={"X": kind(RAW), "var": pd.DataFrame(index=[*GENES, "CD8"])},
    )


def saved(path, kind=sp.csr_matrix):
    with pd.option_context("future.infer_string", False):  # as AnnData 0.12 needs
        cells(kind).write_h5ad(path)
    return path


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("cells") / "cells.h5ad")


@pytest.fixture(params=["file", "object", "backed", "view"])
def source(request, file):
    if request.param == "backed":
        return anndata.read_h5ad(file, backed="r")
    return file if request.param == "file" else cells()[:] if request.param == "view" else cells()


@pytest.mark.parametrize(
    ("kind", "is_large"), [(sp.csr_matrix, True), (sp.csc_array, False), (np.asarray, True)]
)
def test_each_kind_of_matrix(tmp_path, monkeypatch, recwarn, kind, is_large):
    path = saved(tmp_path / "a.h5ad", kind)
    if is_large:
        monkeypatch.setattr(lazy, "SMALL_BYTES", 0)
        monkeypatch.setattr(limits, "SPARSE_BYTES", 0)
    for given in (path, cells(kind), anndata.read_h5ad(path, backed="r")):
        table = io.as_table(given)
        io.write(tmp_path / "out.h5ad", RESULTS[2:, 1:], table[2:][GENES[1:]])
        kept = anndata.read_h5ad(tmp_path / "out.h5ad").layers["input"]
        assert sp.issparse(kept) == (kind is not np.asarray)
        assert_array_equal(dense(kept), X[2:, 1:])
        recwarn.clear()
        io.warn(table)
        assert not recwarn
        assert (table.columns, table.full_scale) == (tuple(GENES), 1)
        assert_array_equal(table.values[[6, 0, 1, 6]], X[[6, 0, 1, 6]])


def test_layers_raw_and_columns(source):
    assert_array_equal(io.read(source, key="halves"), X / 2)
    assert_array_equal(raw := io.read(source, key="raw"), RAW)
    assert raw.columns[-1] == "CD8"
    table = io.read(source, columns="highly_variable")
    assert_array_equal(table, X[:, ::2])
    assert_array_equal(table["depth"], np.arange(7) + 10)
    assert_array_equal(table["unc-5"], X[:, 1])
    assert_array_equal(table.matched(GENES[::-1]), X[:, ::-1])
    assert_array_equal(io.read(table, missing=0), np.where(X, X, np.nan)[:, ::2])
    assert "read X of X, raw, halves" in io.describe(table)
    with pytest.raises(InputError, match="one of: X, raw, halves"):
        io.read(source, key="counts")
    with pytest.raises(InputError, match="lacks CD8"):
        table.matched(["CD4", "CD8"])


@pytest.mark.versions
@pytest.mark.parametrize(("rows", "genes"), [([*range(7)], [*range(4)]), ([5, 1, 2], [3, 0])])
def test_results_keep_all_that_goes_with_their_rows_and_genes(tmp_path, source, rows, genes):
    table = io.read(source, columns=[GENES[j] for j in genes])[rows]
    values, wanted = RESULTS[rows][:, genes], cells()[rows, genes]
    io.write(tmp_path / "out.h5ad", iter([values[:2], values[2:]]), table, shape=values.shape)
    like = table.like(values)
    if isinstance(like, io.Table):
        io.write(tmp_path / "like.h5ad", like)
        like = anndata.read_h5ad(tmp_path / "like.h5ad")
    for found in (anndata.read_h5ad(tmp_path / "out.h5ad"), like):
        assert_array_equal(found.X, values)
        assert found.obs.to_csv() == wanted.obs.to_csv()
        assert found.obs["type"].dtype == "category"
        assert found.var.to_csv() == wanted.var.to_csv()
        assert found.uns["about"]["donor"] == "A"
        assert_array_equal(dense(found.layers["input"]), X[rows][:, genes])
        assert_array_equal(dense(found.layers["halves"]), X[rows][:, genes] / 2)
        assert_array_equal(found.obsm["X_umap"], RAW[rows, :2])
        assert_array_equal(found.varm["PCs"], RAW[genes])
        assert_array_equal(dense(found.obsp["distances"]), RAW[rows] @ RAW[rows].T)
        assert_array_equal(dense(found.raw.X), RAW[rows])


def test_results_for_raw_and_of_other_shapes(tmp_path, source):
    io.write(path := tmp_path / "out.h5ad", RAW + 1, io.read(source, key="raw"))
    found = anndata.read_h5ad(path)
    assert (found.var_names[-1], found.obs_names[0]) == ("CD8", "cell0")
    assert "halves" not in found.layers
    io.write(path, RESULTS[:3], source)
    found = anndata.read_h5ad(path)
    assert (list(found.var_names), list(found.obs)) == (GENES, [])
    io.write(path, RESULTS[:, :2], source)
    found = anndata.read_h5ad(path)
    assert (list(found.var_names), list(found.obs)) == (["0", "1"], ["depth", "type"])


def test_other_formats_in_and_out(tmp_path, file):
    table = io.read(file, columns="CD4,ID")
    io.write(tmp_path / "a.csv", RESULTS[:, :2], table)
    frame = pd.read_csv(tmp_path / "a.csv")
    assert list(frame) == ["obs_names", "depth", "type", "ID", "CD4"]
    io.write(tmp_path / "b.h5ad", io.read(frame, columns="ID,CD4"))
    found = anndata.read_h5ad(tmp_path / "b.h5ad")
    assert (found.obs_names[1], found.obs["depth"].iloc[1]) == ("cell1", 11)
    np.testing.assert_allclose(found[:, "CD4"].X[:, 0], RESULTS[:, 1])
    io.write(tmp_path / "matrix.mtx", table)
    io.write(tmp_path / "c.h5ad", io.read(tmp_path / "matrix.mtx"))
    found = anndata.read_h5ad(tmp_path / "c.h5ad")
    assert (found.obs_names[1], list(found.var_names)) == ("cell1", ["ID", "CD4"])
    assert_array_equal(found.X.toarray(), X[:, ::2])


def test_bad_files(tmp_path, file, monkeypatch):
    def refused(name, content, message):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            io.read(tmp_path / name)

    def changed(name, value):
        (path := tmp_path / "changed").write_bytes(file.read_bytes())
        with h5py.File(path, "r+") as stored:
            del stored[name]
            stored[name] = value
        return path.read_bytes()

    refused("short.h5ad", file.read_bytes()[:-100], "cut short")
    refused("text.h5ad", b"a,b\n1,2\n", "another format than its name says")
    refused("cells.h5", file.read_bytes(), r"End its name with \.h5ad")
    refused("plain.h5ad", changed("obs", 0), "lacks the groups")
    refused("index.h5ad", changed("X/indices", np.full(np.count_nonzero(X), 99)), "damaged")
    refused("rows.h5ad", changed("X", np.ones((3, 4))), "another number of names")
    refused("link.h5ad", changed("X", h5py.ExternalLink(str(file), "X")), "in another file")
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    refused("fine.h5ad", file.read_bytes(), r"\[h5ad\]")
    with pytest.raises(InputError, match=r"\[h5ad\]"):
        io.check_output(tmp_path / "out.h5ad", X.shape)
