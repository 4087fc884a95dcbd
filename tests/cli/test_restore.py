import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax

pytestmark = pytest.mark.brief


@pytest.fixture
def masked(masked_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.load(masked_run.data / "test.npy")[:5] / 255
    seen = np.random.default_rng(1).random((5, 9, 10, 1)) > 0.5
    np.save("masked.npy", np.where(seen, x, np.nan))
    return x, seen


def test_nan_and_a_mask_file_mean_the_same(scsi, moved_run, masked):
    x, seen = masked
    np.save("zeros.npy", x * seen)
    np.save("mask.npy", seen[..., 0])
    restore = ["restore", f"--workdir={moved_run}", "--estimate=mean"]
    assert scsi(*restore, "--input=masked.npy", "--output=a.npy").status == 0
    assert scsi(*restore, "--input=zeros.npy", "--latents=mask.npy", "--output=b.npy").status == 0
    restored = np.load("a.npy")
    assert_array_equal(restored, np.load("b.npy"))
    assert_allclose(restored * seen, x * seen, atol=1e-6)
    assert np.mean((restored - x) ** 2) < 0.05 * x.var()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--input=absent.npy", "does not exist"),
        ("--input=small.npy", "the model needs (N, 9, 10, 3)"),
        ("--latents=small.npy", "needs latents of shape (5, 9, 10, 1)"),
        ("--output=masked.npy", "would overwrite the input"),
        ("--output=out.csv", "cannot hold"),
        ("--workdir=.", "There is no model"),
        ("--estimate=median", "invalid choice"),
        ("--seed=-1", "seed is -1"),
    ],
)
def test_bad_input_writes_nothing(refused, masked_run, masked, tmp_path, change, message):
    np.save("small.npy", np.zeros((5, 4, 4, 2)))
    before = {p: p.read_bytes() for p in tmp_path.iterdir()}
    words = f"--workdir={masked_run.workdir}", "--input=masked.npy", "--output=out.npy", change
    assert message in refused("restore", *words)
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before


def test_a_damaged_or_newer_model_is_explained(moved_run):
    file = moved_run / "model.npz"
    np.savez(file, header=json.dumps({"format_version": 999}))
    with pytest.raises(scsi_jax.InputError, match="format version 999"):
        scsi_jax.load(moved_run)
    np.savez(file, header=np.array([{}], object))
    with pytest.raises(scsi_jax.InputError, match="damaged"):
        scsi_jax.load(moved_run)
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(scsi_jax.InputError, match="damaged"):
        scsi_jax.load(moved_run)
