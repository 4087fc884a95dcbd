"""Two processes whose hosts simulate ahead, against one process with two devices."""

import socket

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = [pytest.mark.brief, pytest.mark.slow]

PROCESS = """
import sys, time
from unittest import mock
import jax, numpy as np
from scsi_jax.store import hosts

folder, *cluster = sys.argv[1:]
if cluster:
    hosts.join(hosts.Cluster(f"127.0.0.1:{cluster[0]}", 2, int(cluster[1])))

import scsi_jax as scsi
from benchmarks.described import T4, described
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training import loop, memory, sharding, timing
from scsi_jax.methods.scsi.training.job import supervised_job
from scsi_jax.observations.reading import read_examples

recipe = {
    **{"network.name": "compact", "network.width": 4, "network.depth": 1},
    **{"network.multipliers": (1,), "network.precondition": False, "start.spectrum": False},
    **{"transport.solver": "euler", "transport.steps": 1, "transport.fitted_start": False},
    **{"schedule.renewal": 1 / 4, "schedule.turnover": 4, "schedule.interval": 2},
    **{"train.steps": 4, "train.batch_size": 8, "train.optimizer": "adam"},
}
x, channel = np.random.default_rng(0).random((32, 8, 8, 1), np.float32), scsi.channels.jpeg(10, 90)
with described(T4):
    y, latents = scsi.observe(jax.random.key(0), channel, x)
    job = plan(read_problem(y, channel, latents=latents, overrides=recipe))
    found = []
    for each in job, supervised_job(job.flow, read_examples(x, "The examples"), 0):
        found += jax.tree.leaves(sharding.gather_state(loop.train(each, progress=False)))
    planned = memory.plan(job, state := memory.initial_state(job))
    assert planned.layout.is_pool_on_host
    # As --dry_run times it, by clocks that disagree.
    clock = lambda real=time.perf_counter: real() * (10 + 20 * jax.process_index())
    with mock.patch.object(timing.time, "perf_counter", clock):
        assert len(set(hosts.exchange(timing.seconds_per_step(planned, state)))) == 1
if hosts.leads():
    np.savez(f"{folder}/{jax.process_count()}.npz", *jax.device_get(found))
"""


def test_two_processes_simulate_ahead_as_one_with_two_devices(python, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    results = python(PROCESS, [tmp_path, port, 0], [tmp_path, port, 1], devices=1)
    for status, output in results + python(PROCESS, [tmp_path], devices=2):
        assert status == 0, output
    with np.load(tmp_path / "1.npz") as alone, np.load(tmp_path / "2.npz") as shared:
        for name in alone:
            assert_allclose(shared[name], alone[name], atol=1e-4, err_msg=name)
