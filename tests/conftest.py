import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_platforms", os.environ.get("SCSI_TEST_PLATFORMS", "cpu"))
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Compile brief tests, with their fixtures and subprocesses, without optimisation."""
    option = "jax_disable_most_optimizations"
    if option not in jax.config.values or not item.get_closest_marker("brief"):
        return (yield)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(option.upper(), "1")
        jax.config.update(option, True)
        try:
            return (yield)
        finally:
            jax.config.update(option, False)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images and spectra that SCSI_TEST_DATA names."""
    folder = os.environ.get("SCSI_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SCSI_TEST_DATA does not name a folder of real data")
    return Path(folder)


@pytest.fixture
def two_cpu_devices():
    """For a test of sharding, of a CPU's defaults, or of a training that a CPU began."""
    if jax.default_backend() != "cpu":
        pytest.skip("It needs JAX's default devices to be two CPUs")


@pytest.fixture
def tiny_budget(monkeypatch):
    """Whatever is trained in this process gets a few steps of a tiny network."""
    from scsi_jax.methods.scsi.recipe import Recipe

    override = Recipe.override
    tiny = {"train.steps": 4, "train.batch_size": 16, "train.optimizer": "adam"}
    tiny |= {"network.width": 4, "network.depth": 1, "network.multipliers": (1,)}
    tiny |= {"transport.steps": 1, "transport.solver": "euler"}
    monkeypatch.setattr(Recipe, "override", lambda self, values: override(self, {**values, **tiny}))
    return tiny


@pytest.fixture
def no_pictures(monkeypatch):
    """A work directory gets no pictures, which restore thousands of rows to draw them."""
    monkeypatch.setattr("scsi_jax.report._pictures", lambda *_: None)


@pytest.fixture
def no_report(monkeypatch, no_pictures):
    """Nor is a network checked or calibrated, which compiles programs of its own."""
    from scsi_jax.diagnostics.verdict import Verdict

    monkeypatch.setattr("scsi_jax.fitting._judge", lambda *_: Verdict(True, 0.0, 3.0, 1.0))
    monkeypatch.setattr("scsi_jax.report._own_calibration", lambda *_: (None, ""))


@pytest.fixture
def image_folder(tmp_path):
    """Smooth random images, as ``train.npy`` and ``test.npy``."""
    folder, rng = tmp_path / "FOLDER", np.random.default_rng(0)
    folder.mkdir()
    for split, count in (("train", 64), ("test", 16)):
        steps = rng.normal(0, 8, (count, 8, 8, 3))
        np.save(folder / f"{split}.npy", (128 + steps.cumsum(1)).clip(0, 255).astype(np.uint8))
    return folder


@pytest.fixture
def dense_rows(monkeypatch):
    """The number of rows of each CSR array that is made dense. No matrix counts as small."""
    from scipy.sparse import csr_array

    from scsi_jax.io import lazy

    found, toarray = [], csr_array.toarray
    monkeypatch.setattr(lazy, "SMALL_BYTES", 0)
    monkeypatch.setattr(csr_array, "toarray", lambda a: found.append(a.shape[0]) or toarray(a))
    return found
