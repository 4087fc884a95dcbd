import re

import jax
import numpy as np
import pytest

from benchmarks.described import T4, described
from scsi_jax.main import main
from scsi_jax.methods.scsi.training import forecast, timing

pytestmark = pytest.mark.brief


@pytest.fixture
def dry(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(timing, "_SECONDS", 0.01)

    def run(*words):
        assert main([*words, "--dry_run", f"--workdir={tmp_path / 'run'}"]) == 0
        assert not (tmp_path / "run").exists()
        return capsys.readouterr().out

    return run


def test_it_prints_the_devices_the_data_the_memory_and_the_time(dry, tiny_budget):
    text = dry("--config=two_moons:small", "--config.data.count=300")
    assert re.search(r"Devices: \d x .*\nData: 300 x \(2,\)", text)
    assert re.search(r"Memory: \d\.\d\d GB of", text)
    assert re.search(r"Expected time: about \d+ seconds for 4 steps.*timed", text)


def test_a_slow_step_is_not_run_and_its_forecast_is_never_nan(dry, tiny_budget, monkeypatch):
    monkeypatch.setattr(jax.stages.Lowered, "cost_analysis", lambda _: None)  # as on a GPU
    monkeypatch.setattr(forecast, "_flops_per_second", lambda: 10.0)
    monkeypatch.delattr(timing, "seconds_per_step")
    text = dry("--config=two_moons:small", "--config.data.count=300")
    assert re.search(r"about \d+ (minutes|hours|days) for 4 steps.*projected", text)


def test_a_mixture_and_a_study_have_no_step_to_measure(dry, tmp_path):
    np.save(y := tmp_path / "y.npy", np.random.default_rng(0).normal(size=(300, 2)))
    with described(T4):
        text = dry("--config=custom", f"--config.data.observations={y}", "--config.channel.noise=1")
    assert re.search(r"Tesla T4, with 12.1 GB.*Method: mixture", text, re.DOTALL)
    assert "closed form" in dry("--config=gaussian")


def test_a_size_for_an_accelerator_names_the_one_for_a_cpu(dry, tiny_budget, monkeypatch):
    warnings = []
    monkeypatch.setattr(forecast._LOG, "warning", lambda text, *args: warnings.append(text % args))
    dry("--config=two_moons:paper", "--config.data.count=300", "--config.train.steps=4")
    assert "--config=two_moons:small" in warnings[0]
