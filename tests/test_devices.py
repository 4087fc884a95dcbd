"""What the package makes of the devices that JAX reports, and of those that it does not."""

import logging
import subprocess
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.described import A100, T4, TPU, described
from scsi_jax import devices, internals
from scsi_jax.config.loading import load_config
from scsi_jax.config.schema import recipe_overrides
from scsi_jax.devices import Device
from scsi_jax.methods.scsi import defaults, device_defaults
from scsi_jax.methods.scsi.categorical import defaults as categorical
from scsi_jax.spaces.categories import Categories
from scsi_jax.spaces.space import Space
from scsi_jax.store import hosts

CPU = Device("cpu", "CPU", 16e9)
IMAGES = Space((32, 32, 3), "YXC")


def reported(kind, statistics=None, **more):
    return SimpleNamespace(device_kind=kind, memory_stats=lambda: statistics, **more)


@pytest.mark.parametrize(
    ("platform", "device", "precision"),
    [
        ("gpu", reported("Tesla T4", compute_capability="7.5"), "float16"),
        ("gpu", reported("NVIDIA A100", compute_capability="8.0"), "float16"),
        ("gpu", reported("GeForce GTX 1080", compute_capability="6.1"), "float32"),
        ("gpu", reported("AMD Instinct MI250", compute_capability="gfx90a"), "float16"),
        ("tpu", reported("TPU v5 lite"), "bfloat16"),
        ("cpu", reported("cpu"), "float32"),
    ],
)
def test_each_kind_has_its_fastest_precision(platform, device, precision):
    found = Device.of(platform, [device])
    assert found.fastest_precision == precision
    assert np.isinf(found.memory) == (platform != "cpu")
    assert "inf" not in str(found)


def test_the_fullest_device_sets_the_limit():
    pair = [reported("T4", {"bytes_limit": 12e9, "bytes_in_use": used}) for used in (1e9, 3e9)]
    found = Device.of("gpu", pair)
    assert (str(found), found.taken) == ("2 x T4, with 12.0 GB each for JAX", 3e9)


@pytest.mark.parametrize(
    ("device", "precision"),
    [(CPU, "float32"), (T4, "float16"), (A100, "float16"), (TPU, "float32")],
)
def test_the_defaults_on_each_device(device, precision):
    def of_config(name):
        given = recipe_overrides(load_config(name))
        return defaults.default_recipe(IMAGES, 50_000, given, "exact").override(given)

    with described(CPU):
        small = defaults.default_recipe(IMAGES, 50_000)
    with described(device):
        plain, paper = of_config("cifar_mask"), of_config("cifar_mask:paper")
        gated = defaults.default_recipe(IMAGES, 50_000)
        compact = defaults.default_recipe(IMAGES, 50_000, {"network.name": "compact"})
        lifted = defaults.lifted_recipe(IMAGES, 50_000, "unet")
        sampler = defaults.sampler_recipe(IMAGES, 50_000, "unet")
        generator = defaults.generator_recipe(IMAGES, 50_000, None)
        blocks = device_defaults.values_in_a_block(), device_defaults.values_in_a_guided_block()
    is_large = device is not CPU
    assert {r.network.precision for r in (plain, lifted, sampler)} == {precision}
    assert {r.network.precision for r in (paper, gated, compact, generator)} == {"float32"}
    assert [r.restoring_interval > 1 for r in (plain, lifted, paper)] == [is_large, is_large, False]
    assert (gated.network.width > small.network.width) == is_large
    assert (compact.train.batch_size == 128) == (generator.network.name == "compact") == is_large
    assert (lifted.train.batch_size == sampler.train.batch_size) == is_large
    assert (min(blocks) > 2**17) == is_large


@pytest.mark.parametrize("device", [CPU, T4, A100, TPU], ids=lambda device: device.kind)
def test_the_defaults_for_categories_on_each_device(device):
    def sizes(shape, axes, is_line=False, given=None):
        space = Space(shape, axes, categories=Categories(((0, 1),)))
        recipe = categorical.default_recipe(space, 8000, 2, is_line, given or {})
        return recipe.network.width, recipe.train.batch_size, recipe.train.steps

    with described(device):
        image, line, table = sizes((28, 28), "YX"), sizes((128,), "X", True), sizes((8,), "C")
        assert sizes((28, 28), "YX", given={"network.width": 8})[0] == 8
    assert image == ((32, 16, 4000) if device is CPU else (64, 64, 16_000))
    assert line == ((24, 16, 3000) if device is CPU else (48, 32, 3000))
    assert table == (64, 1024, 4000)


@pytest.fixture
def idle_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_is_installed", lambda modules: False)
    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: SimpleNamespace(stdout="Tesla T4\n"))


@pytest.mark.usefixtures("idle_gpu")
def test_an_idle_gpu_is_a_warning_unless_the_cpu_was_chosen(monkeypatch, caplog, recwarn):
    logger = logging.getLogger("scsi_jax")
    monkeypatch.setattr(logger, "propagate", True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with described(CPU), caplog.at_level(logging.INFO, "scsi_jax"):
        devices.announce()
        assert "Devices: 1 x CPU" in caplog.text
        assert "unset JAX_PLATFORMS" in caplog.text
        assert not recwarn
        monkeypatch.setattr(devices, "_is_cpu_chosen", lambda: False)
        with pytest.warns(UserWarning, match=r'Tesla T4.*pip install "\.\[cuda\]"'):
            devices.announce()
    with described(T4):
        assert not devices.unused_accelerator()


def test_a_plugin_that_did_not_start_is_not_to_be_installed_again(monkeypatch, tmp_path):
    (tmp_path / "jax_cuda12_plugin").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(devices, "_nvidia_gpu", lambda: "Tesla T4")
    monkeypatch.setattr(devices, "_is_cpu_chosen", lambda: False)
    with described(CPU):
        assert "JAX_PLATFORMS=cuda shows why" in devices.unused_accelerator()


@pytest.mark.usefixtures("idle_gpu")
def test_an_idle_tpu_names_its_extra_and_a_broken_driver_is_no_gpu(monkeypatch):
    def broken(command, **_):
        raise subprocess.CalledProcessError(9, command)

    monkeypatch.setattr(devices.shutil, "which", lambda name: name)
    monkeypatch.setattr(subprocess, "run", broken)
    monkeypatch.setattr(devices, "_is_cpu_chosen", lambda: False)
    with described(CPU):
        for chips, words in ((0, ""), (4, '".[tpu]"')):
            monkeypatch.setattr(devices, "tpu_chips", lambda chips=chips: chips)
            assert devices.unused_accelerator().rpartition(" ")[2] == words


def test_on_a_tpu_float64_runs_on_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with internals.in_float64():
        assert jax.config.values["jax_default_device"].platform == "cpu"
        assert jnp.zeros(1).dtype == np.float64
    assert jax.config.values["jax_default_device"] is None


def test_a_coordinator_keeps_jax_from_giving_each_process_one_device():
    """Under Slurm or Open MPI, JAX's detection would set ``local_device_ids`` to the local rank."""
    arguments = hosts._arguments(hosts.Cluster("127.0.0.1:7777", 2, 1))
    assert arguments["cluster_detection_method"] == "deactivate"
    assert "local_device_ids" not in arguments


@pytest.mark.parametrize(("size", "effort"), [("paper", (32, 256)), ("small", (2, 16))])
def test_em_posterior_has_its_own_papers_effort_at_full_size(size, effort):
    rival = load_config(f"cifar_mask:{size}").evaluate
    assert (rival.em_rounds, rival.em_steps) == effort
