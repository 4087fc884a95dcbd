"""Planning a step's memory, and running its phases apart, on accelerators that are described."""

import dataclasses
import logging
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from benchmarks.described import T4, described
from scsi_jax.devices import DeviceMemoryError
from scsi_jax.experiments.comparisons.blocks import Blockwise
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training import loop, memory
from scsi_jax.methods.scsi.training.job import Job, supervised_job
from scsi_jax.methods.scsi.training.phases import PhasedSteps
from scsi_jax.observations.reading import read_examples

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("two_cpu_devices")]

X = np.random.default_rng(0).random((64, 16, 16, 1), np.float32)
RECIPE = {
    **{"network.name": "compact", "network.width": 16, "network.depth": 2},
    **{"network.multipliers": (1,), "network.precondition": False, "start.spectrum": False},
    **{"transport.solver": "euler", "transport.steps": 1, "transport.fitted_start": False},
    **{"schedule.renewal": 1 / 16, "schedule.turnover": 8, "schedule.shrink": 0.0},
    **{"train.steps": 4, "train.batch_size": 32, "train.optimizer": "adam", "train.flip": True},
}


def job_of(channel, **changes):
    y, latents = scsi.observe(jax.random.key(0), channel, X)
    return plan(read_problem(y, channel, latents=latents, overrides=RECIPE | changes))


def with_room(size):
    return described(dataclasses.replace(T4, memory=size / memory._USABLE))


def run(job, state, first=0, last=4):
    state = loop.placed(job, state)
    for step in range(first, last):
        state, info = job.advance(state, step, 1)
        assert info.finite == 1
    return jax.tree.map(np.array, state)


def assert_same(found, expected, **tolerances):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, **tolerances)


@pytest.fixture(scope="module")
def whole():
    """A job, its first state, its plan with room to spare, and its last state."""
    with described(T4):
        job = job_of(scsi.channels.gaussian_noise(0.2))
        first = jax.tree.map(np.array, memory.initial_state(job))
        planned = memory.plan(job, first)
        return job, first, planned, run(planned.job, jax.tree.map(np.array, first))


def fresh(state):
    return jax.tree.map(np.array, state)


@pytest.mark.versions
def test_a_step_that_fits_is_left_alone_and_compiled_once(whole, caplog):
    job, first, planned, last = whole
    assert planned.job is job
    assert planned.layout == (1, False, False)
    assert not np.allclose(last.pool.x, first.pool.x)
    with described(T4):
        again = memory.plan(dataclasses.replace(job), first).job
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            run(again, fresh(first), last=2)
    assert "compilation of jit(run)" not in caplog.text


def test_a_small_device_gets_micro_batches_and_the_same_weights(whole):
    job, first, roomy, last = whole
    with with_room(0.5 * roomy.need):
        planned = memory.plan(job, first)
        assert planned.layout.microbatches > 1
        assert planned.need <= 0.5 * roomy.need
        assert planned.job.flow is job.flow
        assert_same(run(planned.job, fresh(first)), last, atol=2e-4)


def test_the_last_resorts_give_the_same_weights_too(whole):
    job, first, _, last = whole
    with described(T4):
        lean = memory._laid_out(job, memory.Layout(1, True, True), is_ahead=False)
        assert loop.placed(lean, fresh(first)).pool.x.devices() == {jax.devices("cpu")[0]}
        assert_same(run(lean, fresh(first)), last, atol=2e-4)


def test_each_way_of_saving_is_tried_before_the_keys_are_named(whole, monkeypatch):
    job, first, *_ = whole
    tried = []

    def need(job, layout, *_):
        tried.append(tuple(layout))
        return memory.Need(1e9, 2e9 + 30e9 / layout.microbatches)

    monkeypatch.setattr(memory, "_need", need)
    with with_room(12e9):
        assert memory.plan(job, first).layout.microbatches == 4
    assert len(tried) == 2
    with with_room(2e9), pytest.raises(DeviceMemoryError, match=r"train\.batch_size.*=float16"):
        memory.plan(job, first)
    assert tried[-3:] == [(16, False, False), (16, True, False), (16, True, True)]


def test_a_pool_that_would_fill_the_device_starts_on_the_host(whole, monkeypatch):
    job, first, *_ = whole
    monkeypatch.setattr(memory, "_need", lambda *_: memory.Need(0, 0))
    with with_room(first.pool.x.nbytes):
        assert memory.plan(job, first).layout == (1, False, True)


def test_a_compiler_that_runs_out_is_given_less(whole, monkeypatch):
    job, first, *_ = whole

    def refuse(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Ran out of memory in space hbm.")

    monkeypatch.setattr(jax.stages.Lowered, "compile", refuse)
    with described(T4):
        need = memory._need(job, layout := memory.Layout(1, False, False), first, 1e9)
        assert memory._leaner(job, layout, first, need, 1e9).microbatches == 2


def test_running_out_all_the_same_names_the_key(whole, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr(Job, "advance", exhausted)
    monkeypatch.setattr(Job, "initial_state", lambda _: fresh(whole[1]))
    with described(T4), pytest.raises(scsi.InputError, match=r"train\.microbatches=2"):
        loop.train(whole[0], progress=False)


@pytest.fixture(scope="module")
def jpeg():
    with described(T4):
        job = job_of(scsi.channels.jpeg(10, 90), **{"schedule.interval": 2})
        first = fresh(memory.initial_state(job))
        return memory.plan(job, first).job, first


@pytest.mark.versions
def test_jpeg_is_in_no_program_of_the_device_and_runs_a_step_ahead(jpeg, monkeypatch):
    job, first = jpeg
    events, learn, fed = [], job.phased._learn, job.phased._fed
    with described(T4):
        for program in job.phased.lowered(first, job.batches):
            assert not re.search(r"custom_call @\w*callback", program.as_text())

        def watched(pool, fresh, step, draws):
            events.append(f"simulate {step}" if draws else f"store {len(fresh.x)}")
            return fed(pool, fresh, step, draws)

        monkeypatch.setattr(job.phased, "_fed", watched)
        monkeypatch.setattr(job.phased, "_learn", lambda *a: events.append("learn") or learn(*a))
        run(job, fresh(first))
    assert ", ".join(events) == (
        "simulate 0, learn, store 4, simulate 1, learn, simulate 2, learn, store 4, simulate 3, "
        "learn"
    )


@pytest.mark.versions
def test_the_phases_that_were_planned_are_not_compiled_again(jpeg, caplog):
    """On a GPU, each compilation of a U-Net takes minutes."""
    with described(T4):
        job = memory.plan(dataclasses.replace(jpeg[0], phased=None), first := jpeg[1]).job
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            run(job, fresh(first))
    assert set(re.findall(r"compilation of jit\((_\w+ing)\)", caplog.text)) == {"_feeding"}


@pytest.mark.parametrize("stop", [1, 2])
def test_a_run_that_simulates_ahead_resumes_exactly(jpeg, stop):
    job, first = jpeg
    with described(T4):
        unbroken = run(job, fresh(first))
        resumed = run(job, run(job, fresh(first), last=stop), first=stop)
    assert not np.array_equal(unbroken.pool.x, first.pool.x)
    jax.tree.map(assert_array_equal, resumed, unbroken)


def test_an_interval_restores_each_row_once_on_the_devices_or_the_host(whole):
    job, first, *_ = whole
    with described(T4):
        there, here = (
            run(dataclasses.replace(job, phased=steps), fresh(first))
            for host in (None, jax.devices("cpu")[0])
            for steps in [PhasedSteps(job.phases, job.mesh, job.seed, 2, host, quick=True)]
        )
    assert_same(here, there, atol=2e-4)
    assert_array_equal(there.pool.source.y, whole[3].pool.source.y)


def test_a_supervised_job_simulates_ahead_too(jpeg):
    with described(T4):
        job = supervised_job(jpeg[0].flow, read_examples(X, "The examples"), 0)
        assert memory.plan(job, job.blank_state()).job.phased
        state = loop.train(job, progress=False)
    assert state.step == 4
    assert not np.array_equal(*(jax.tree.leaves(s.ema)[0] for s in (state, job.initial_state())))


def test_a_failed_simulation_ahead_stops_the_run_and_keeps_a_sound_state():
    calls, saved, waits = [], [], []

    def simulate(rng, x):
        calls.append(len(x))
        if len(calls) > fails_after:
            raise ValueError("worn out")
        return x + 0.1 * rng.normal(size=x.shape)

    class Recorder:
        seconds_between_saves = np.inf
        resume = staticmethod(lambda blank: None)
        log = staticmethod(lambda step, info: waits.append(len(calls) - before - step))
        save = staticmethod(lambda state: saved.append(int(state.step)))

    fails_after = np.inf
    with described(T4):
        job = job_of(scsi.channels.from_numpy(simulate, batched=True), **{"train.steps": 200})
        before = len(calls)
        fails_after = before + 70
        with pytest.raises(scsi.InputError, match="worn out"):
            loop.train(job, Recorder(), progress=False)
    assert saved == [50]
    assert np.median(waits) == 3  # A step's report is read two steps on, with a third simulated.


def test_a_rivals_block_shrinks_until_it_fits():
    def sampler():
        return Blockwise(lambda key, scale, x: scale * x, X.shape[1:])

    with with_room(20 * X[0].nbytes):
        assert_array_equal((small := sampler())((0,), np.float32(2), X), 2 * X)
        assert 1 < small.size <= 16 < sampler().size
    with with_room(X[0].nbytes), pytest.raises(DeviceMemoryError, match=r"evaluate\.dps_width"):
        sampler()((0,), np.float32(2), X)
