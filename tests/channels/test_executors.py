"""Simulators in other processes give what they give on one thread."""

import multiprocessing
import os
import sys
import threading
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.channels.simulators.rows import simulate_rows

pytestmark = pytest.mark.brief

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, SPAWN) as executor:
        yield executor


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 0, "processes": False}
    with distributed.Client(
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **settings,
    ) as client:
        yield client


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.mark.parametrize("name", ["threads", "pool", "dask"])
def test_results_are_those_of_one_thread(name, request, run):
    executor, gain = request.getfixturevalue(name), 3

    def selects(rng, x, known):
        y = gain * rng.poisson(x) + known["std"] * rng.normal()
        return (y, rng.random()) if y[0] > 1 else None

    def both(fn, **options):
        return c.from_numpy(fn, workers=1, **options), c.from_numpy(
            fn, executor=executor, **options
        )

    x, known = np.linspace(-1, 5, 300)[:, None], {"std": np.linspace(0, 1, 300)}
    here, there = (simulate_rows(channel, x, 0, known, False) for channel in both(selects))
    assert 0 < here.failed.sum() < (~here.detected).sum() < len(x)
    np.testing.assert_equal(there[:-1], here[:-1])
    assert str(there.error) == str(here.error)

    batched = both(lambda rng, x: rng.normal(x), batched=True)
    np.testing.assert_array_equal(*(simulate_rows(one, np.ones((5000, 2)), 0).y for one in batched))
    np.testing.assert_array_equal(*(run(one, x).y for one in both(lambda rng, x: rng.normal(x))))

    where = c.from_numpy(lambda rng, x: x + os.getpid(), executor=executor)
    assert (os.getpid() in simulate_rows(where, 0 * x, 0).y) == (name != "pool")


def test_a_simulator_from_a_file_reaches_the_workers(pool, tmp_path):
    (tmp_path / "instrument.py").write_text("GAIN = 2\ndef simulate(rng, x): return GAIN * x\n")
    channel = c.from_numpy(load_simulator(f"{tmp_path}/instrument.py:simulate"), executor=pool)
    assert scsi.observe(jax.random.key(0), channel, np.ones((3, 1))).y.tolist() == [[2]] * 3


def test_what_cannot_reach_the_workers_is_explained(pool, monkeypatch):
    def simulate(fn):
        simulate_rows(c.from_numpy(fn, executor=pool), np.ones((2, 1)), 0, strict=False)

    lock = threading.Lock()
    with pytest.raises(scsi.InputError, match="cannot be sent to the executor's workers"):
        simulate(lambda rng, x: x + lock.locked())
    module = types.ModuleType("only_in_this_process")
    exec("def simulate(rng, x): return x", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(scsi.InputError, match=r"could not load.*only_in_this_process"):
        simulate(module.simulate)


def test_a_closed_or_wrong_executor_is_explained():
    with ThreadPoolExecutor(1) as executor:
        channel = c.from_numpy(lambda rng, x: x, executor=executor)
    with pytest.raises(scsi.InputError, match="Keep the executor open"):
        simulate_rows(channel, np.ones((2, 1)), 0, strict=False)
    for wrong in (4, ProcessPoolExecutor):
        with pytest.raises(scsi.InputError, match=r"Give a concurrent\.futures executor"):
            c.from_numpy(lambda rng, x: x, executor=wrong)
