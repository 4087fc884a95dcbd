"""Counts that cannot fit are refused at once, and a warning is given once."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax import errors
from scsi_jax.experiments.data.clean import load_clean
from scsi_jax.main import main
from scsi_jax.observations import arrays

RUNS = Path(__file__).parent / "fixtures" / "format-3-runs"
HUGE = 10**14
Y = np.random.default_rng(0).normal(size=(60, 2))
NOISE = scsi.channels.gaussian_noise(0.5)


def saved(name):
    return scsi.load(RUNS / name / "saved"), np.load(RUNS / name / "outputs.npz")["y"][:4]


@pytest.mark.parametrize("name", ["mixture", "frames", "restorer"])
def test_too_many_examples_or_draws(name):
    model, y = saved(name)
    with pytest.raises(scsi.InputError, match=f"n is {HUGE:,}.* MiB or more"):
        model.generate(HUGE)
    with pytest.raises(scsi.InputError, match=f"n is {HUGE:,}.* MiB or more"):
        model.posterior(y, np.int64(HUGE))


@pytest.mark.parametrize(
    "call",
    [
        lambda: scsi.load(RUNS / "commands" / "generator").sample(HUGE),
        lambda: saved("mixture-posterior")[0].calibrate(saved("mixture-posterior")[1], n=HUGE),
        lambda: scsi.fit(Y, NOISE, replicas=10**7),
        lambda: scsi.fit(Y, NOISE, steps=HUGE),
        lambda: load_clean(name="two_moons", count=HUGE),
    ],
)
def test_other_counts(call):
    with pytest.raises(scsi.InputError, match=r"is 10(0?,000)+[.,] "):
        call()


def test_a_pool_that_cannot_fit():
    with pytest.raises(scsi.InputError, match=r"Lower train\.batch_size"):
        scsi.fit(Y, NOISE, overrides={"train.batch_size": 10**9, "schedule.turnover": 10**6})


def test_a_mixture_draws_in_memory_whatever_the_disk_holds(monkeypatch):
    model, y = saved("mixture")
    monkeypatch.setattr(errors, "memory", lambda: 2**20)
    with pytest.raises(scsi.InputError, match="100,000 new rows"):
        model.generate(100_000)
    with pytest.raises(scsi.InputError, match="100,000 draws for each of 4 rows"):
        model.posterior(y, 100_000)


def test_results_beyond_the_memory_go_to_the_disk_if_it_has_room(monkeypatch):
    monkeypatch.setattr(arrays, "memory", lambda: 0)
    monkeypatch.setattr(arrays, "_MOST_BYTES_IN_MEMORY", 0)
    generator = scsi.load(RUNS / "commands" / "generator")
    assert isinstance(generator.sample(4), np.memmap)
    with pytest.raises(scsi.InputError, match="the disk of"):
        arrays.empty((HUGE, 2), float)


@pytest.mark.parametrize("verb", [["generate"], ["posterior", "--input=y.npy"]])
def test_a_count_that_would_fill_the_disk(verb, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUNS / "mixture" / "saved", "model")
    np.save("y.npy", saved("mixture")[1])
    assert main([*verb, "--workdir=model", f"--count={HUGE}", "--output=new/x.npy"]) == 1
    assert f"{HUGE:,} results" in capsys.readouterr().err
    assert not Path("new").exists()


def test_a_choice_gives_each_warning_once_at_the_callers_line():
    def family(std):
        def simulate(rng, x):
            warnings.warn("An old calibration.", stacklevel=1)
            return x + std * rng.normal(size=x.shape)

        return scsi.channels.from_numpy(simulate, batched=True)

    y, usual = {"flux": Y[:, 0], "flux_err": abs(Y[:, 1])}, warnings.showwarning
    with warnings.catch_warnings(record=True, action="always") as said:
        scsi.choose(y, family, [0.3, 0.6], progress=False)
    texts = [str(warning.message) for warning in said]
    assert len(texts) == len(set(texts))
    assert "An old calibration." in texts
    assert [w.filename for w in said if "error bars" in str(w.message)] == [__file__]
    assert warnings.showwarning is usual
