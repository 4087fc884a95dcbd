"""From an ``.h5ad`` file to results in ``.h5ad`` and ``.mtx``, by the commands."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

from scsi_jax import load, read


@pytest.mark.filterwarnings("ignore:The 'future.infer_string' option")
def test_the_commands_take_and_write_annotated_counts(scsi, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).poisson([3, 1, 30], (200, 3))
    with pd.option_context("future.infer_string", False):  # as AnnData 0.12 needs
        obs = pd.DataFrame({"batch": np.arange(200) % 2}, [f"cell{i}" for i in range(200)])
        var = pd.DataFrame({"highly_variable": [True, False, True]}, ["CD3", "CD4", "CD8"])
        layers = {"counts": sp.csr_matrix(counts)}
        anndata.AnnData(np.log1p(counts), obs, var, layers=layers).write_h5ad("cells.h5ad")
    settings = {"observations": "cells.h5ad", "key": "counts", "columns": "highly_variable"}
    data = [f"--config.data.{key}={value}" for key, value in settings.items()]
    for words in (
        ["train", "--config=custom", "--config.channel.noise=1", *data],
        ["restore", "--input=cells.h5ad", "--output=mean.h5ad", "--estimate=mean"],
        ["posterior", "--input=cells.h5ad", "--output=draws.mtx", "--count=2"],
        ["generate", "--output=new.h5ad", "--count=5"],
    ):
        result = scsi(*words, "--workdir=run")
        assert result.status == 0, result.err

    mean = anndata.read_h5ad("mean.h5ad")
    assert_allclose(mean.X, load("run").posterior_mean(counts[:, ::2]))
    assert mean.obs.to_csv() == obs.to_csv()
    assert list(mean.var_names) == list(anndata.read_h5ad("new.h5ad").var_names) == ["CD3", "CD8"]
    draws = scipy.io.mmread("draws.mtx", spmatrix=False).toarray().reshape(2, 200, 2)
    assert_allclose(read("draws-mean.mtx"), draws.mean(axis=0))
    assert (tmp_path / "draws-std.barcodes.tsv").read_text().split() == list(obs.index)
