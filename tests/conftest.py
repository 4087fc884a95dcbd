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

# The tests whose ids start like this run their programs only briefly, so compiling is their cost.
# A small MLP is brief up to about 1,000 steps. A mixture's fit never is.
BRIEF = (
    "channels/",
    *(f"commands/test_{name}" for name in ("evaluate", "own_data", "paper", "restore")),
    *(f"commands/test_{name}" for name in ("sampling", "subsampling", "tables", "train")),
    *(f"core/test_{name}" for name in ("algorithm", "composition", "dropout", "edm", "pool")),
    "core/test_gradients",
    *(f"core/test_transport.py::test_{name}" for name in ("a_solve", "order", "the_fixed_point")),
    "data/",
    "flows/test_black_boxes.py::test_weights",
    "flows/test_finishing",
    "flows/test_gated",
    "frames/test_parts",
    "frames/test_tiling",
    "methods/test_custom",
    "networks/",
    "scaling/",
    "test_choose.py::test_networks_are_compared",
    "test_clean_and_warm.py::test_a_warm_start",
    "test_disk",
    "test_docs.py::test_a_page_runs_from_top_to_bottom_and_is_right[channels",
    "test_docs.py::test_a_page_runs_from_top_to_bottom_and_is_right[extending",
    "test_docs.py::test_a_page_runs_from_top_to_bottom_and_is_right[generation",
    "test_docs.py::test_a_page_runs_from_top_to_bottom_and_is_right[method",
    "test_docs.py::test_the_examples_in_docstrings",
    "test_fingerprint",
    "test_fit",
    "test_format_3",
    "test_functional",
    *(f"test_model.py::test_{name}" for name in ("a_simulator", "bad_input", "persistent_nan")),
    *(f"test_model.py::test_the_{name}" for name in ("papers_unet", "result", "step")),
    *(f"test_notebooks.py::test_it_runs_and_draws[{number}" for number in (3, 4, 5)),
    "test_pickling",
    "test_posterior.py::test_a_black_box",
    *(f"test_routes.py::test_{name}" for name in ("a_sampler", "asking")),
    "test_saved_models",
    "test_with_channel",
    "training/test_accelerators",
)

# The longest runs from end to end, a fifth of all the time. `-m slow` runs them.
PAGE = "test_docs.py::test_a_page_runs_from_top_to_bottom_and_is_right"
SLOW = (
    "commands/test_evaluate.py::test_the_table_has_every_baseline",
    "commands/test_paper.py::test_methods_get_the_steps_that_fit_their_time",
    "commands/test_sampling.py::test_a_lifted_run_is_its_own_posterior",
    "flows/test_black_boxes.py::test_a_later_posterior_sampler_keeps_to_the_budget",
    "frames/test_tiling.py::test_a_model_of_thumbnails",
    "laws/test_fit.py::test_selected_counts",
    "scaling/test_devices.py::test_a_run_moves_from_one_device_to_four",
    *(f"{PAGE}[{page}" for page in ("batting", "tutorial-simulator", "your-data")),
    "test_model.py::test_each_transport_removes_the_noises_variance",
    "test_model.py::test_the_papers_unet_trains",
    *(f"test_notebooks.py::test_it_runs_and_draws[{number}" for number in (1, 3, 4, 6)),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Compile brief tests, with their fixtures and subprocesses, without optimisation."""
    option = "jax_disable_most_optimizations"
    if option not in jax.config.values or not item.nodeid.removeprefix("tests/").startswith(BRIEF):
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
    from scsi_jax.flows.recipe import Recipe

    override = Recipe.override
    tiny = {"train.steps": 4, "train.batch_size": 16, "train.optimizer": "adam"}
    tiny |= {"network.width": 4, "network.depth": 1, "network.multipliers": (1,)}
    tiny |= {"transport.steps": 1, "transport.solver": "euler"}
    monkeypatch.setattr(Recipe, "override", lambda self, values: override(self, {**values, **tiny}))
    return tiny


@pytest.fixture
def no_pictures(monkeypatch):
    """A work directory gets no pictures, which restore thousands of rows to draw them."""
    monkeypatch.setattr("scsi_jax.models.report._pictures", lambda *_: None)


@pytest.fixture
def image_folder(tmp_path):
    """Smooth random images, as ``train.npy`` and ``test.npy``."""
    folder, rng = tmp_path / "FOLDER", np.random.default_rng(0)
    folder.mkdir()
    for split, count in (("train", 64), ("test", 16)):
        steps = rng.normal(0, 8, (count, 8, 8, 3))
        np.save(folder / f"{split}.npy", (128 + steps.cumsum(1)).clip(0, 255).astype(np.uint8))
    return folder
