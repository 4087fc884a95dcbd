"""Two processes on loopback, with a device each, against one process with two devices."""

import pickle
import signal
import socket
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from scsi_jax.observations.order import shuffled_rows

pytestmark = pytest.mark.brief

SIMULATOR = """
import os

def noisy(rng, x):
    if os.environ.get("LAMP") == "off":
        raise RuntimeError("the lamp is off")
    return x + 0.5 * rng.normal(size=x.shape)
"""

PROCESS = """
import os, pickle, signal, sys
from unittest import mock
import numpy as np
import scsi_jax as scsi
from harness import RECIPE, Training, ctrl_c, network_route, without_report

index, port, folder, observations, simulator = sys.argv[1:]
os.chdir(folder)
training, second, found = Training(observations, simulator), index == "1", {}
cluster = f"--coordinator=127.0.0.1:{port}", "--process_count=2", f"--process_id={index}"

found["stopped"] = training("run", *cluster, at={0: ctrl_c} if second else {})
found["resumed"] = training("run", report=True)
found["other seed"] = training("seeds", f"--config.seed={index}")
found["odd batch"] = training("odd", "--config.train.batch_size=15")
with mock.patch.object(np, "savez", side_effect=OSError("No space left")):
    found["full disk"] = training("full", "--config.checkpoint_minutes=0")
with mock.patch.dict(os.environ):
    found["simulator"] = training("lamp", at={5: lambda: second and os.environ.update(LAMP="off")})

(planned,) = (j for (_, seed), j in training._jobs.items() if seed == 0)
reads = []
with mock.patch.object(type(planned), "read", lambda _, rows: reads.append(rows) or rows):
    planned.batches(0)
found["rows"] = reads

y, channel = np.load(observations), scsi.channels.gaussian_noise(0.5)
with without_report(), mock.patch.object(network_route, "plan", lambda *_: planned):
    found["fit"] = scsi.fit(y, channel, overrides=RECIPE, progress=False).restore(y)

with open(f"../{index}.pickle", "wb") as file:
    pickle.dump(found, file)
training("term", at={} if second else {0: lambda: signal.raise_signal(signal.SIGTERM)})
"""


@pytest.fixture
def pair(harness, python, observations, tmp_path_factory):
    """Each process works in a folder of its own, as on hosts that share no disk."""
    root = tmp_path_factory.mktemp("hosts")
    (root / "lamp.py").write_text(SIMULATOR)
    simulator = f"--config.channel.simulator={root}/lamp.py:noisy"
    folders = [root / "0", root / "1"]
    for folder in folders:
        folder.mkdir()
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    arguments = ([i, port, folder, observations, simulator] for i, folder in enumerate(folders))
    statuses, outputs = zip(*python(PROCESS, *arguments, devices=1), strict=True)
    assert len(list(root.glob("*.pickle"))) == 2, "\n".join(outputs)
    first, second = (pickle.loads((root / f"{i}.pickle").read_bytes()) for i in range(2))
    found = {name: (first[name], second[name]) for name in first}
    return SimpleNamespace(folders=folders, statuses=statuses, found=found, simulator=simulator)


def test_two_processes_train_as_one_with_two_devices(harness, pair, observations, tmp_path):
    first, second = pair.found["resumed"]
    assert (first.status, second.status) == (0, 0), first.err + second.err
    assert "Resuming from step 10" in first.err
    alone = harness.Training(observations, pair.simulator)(tmp_path)
    for name, expected in alone.last.items():
        parts = first.last[name], second.last[name]
        found = np.concatenate(parts) if name.startswith(".pool") else parts[1]
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=name)
    for name, found in harness.weights(pair.folders[0] / "run").items():
        assert_allclose(found, harness.weights(tmp_path)[name], rtol=1e-4, atol=1e-6)

    # As tests of their own, these would start the processes again in each of pytest's workers.
    _check_the_shares_of_the_data(pair)
    _check_that_the_first_alone_writes(pair)
    _check_that_a_signal_to_one_stops_both(harness, pair)
    _check_that_a_failure_in_one_stops_both(harness, pair)
    assert_equal(*pair.found["fit"])


def _check_the_shares_of_the_data(pair):
    (first,), (second,) = pair.found["rows"]
    batches = shuffled_rows(0, 90, 0, 2 * len(first)).reshape(-1, 4)
    assert_equal(first, batches[:, :2].ravel())
    assert_equal(second, batches[:, 2:].ravel())


def _check_that_the_first_alone_writes(pair):
    for name in ("config.json", "model.npz", "checkpoints", "logs", "metrics.json", "pictures"):
        assert (pair.folders[0] / "run" / name).exists()
    assert not list(pair.folders[1].iterdir())
    assert pair.found["resumed"][1].out == pair.found["resumed"][1].err == ""


def _check_that_a_signal_to_one_stops_both(harness, pair):
    assert [result.status for result in pair.found["stopped"]] == [130, 130]
    assert pair.statuses == (-signal.SIGTERM, -signal.SIGTERM)
    assert harness.saved_steps(pair.folders[0] / "term") == [10]


def _check_that_a_failure_in_one_stops_both(harness, pair):
    for name, message in {
        "other seed": "Processes 0 and 1 differ in their seed",
        "odd batch": "Make train.batch_size a multiple of 2",
        "full disk": "No space left",
        "simulator": "the lamp is off",
    }.items():
        for result in pair.found[name]:
            assert result.status == 1
            assert message in result.err
    # The lamp fails at step 5, and step 0 is the last that both processes know to be sound.
    assert harness.saved_steps(pair.folders[0] / "lamp") == [0]


@pytest.fixture
def joined(harness, observations, tmp_path, monkeypatch):
    """Run the command with a stand-in for JAX's rendezvous, which notes its call and fails."""
    calls = []

    def initialize(**arguments):
        calls.append(arguments)
        raise ValueError("coordinator_address should be defined.")

    stand_in = mock.create_autospec(jax.distributed.initialize, side_effect=initialize)
    monkeypatch.setattr(jax.distributed, "initialize", stand_in)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    yield lambda *flags: (harness.Training(observations)(tmp_path / "run", *flags).err, calls)
    assert not (tmp_path / "run").exists()


@pytest.mark.versions
def test_a_cluster_is_detected_only_on_request(joined):
    assert not joined()[1]
    _, (explicit,) = joined("--coordinator=localhost:7777", "--process_count=2", "--process_id=1")
    assert explicit["cluster_detection_method"] == "deactivate"
    assert explicit["coordinator_bind_address"] == "localhost:7777"
    message, (_, detected) = joined("--distributed")
    assert "cluster_detection_method" not in detected
    assert "Start them with srun" in message


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--process_id=0", "Give all of --coordinator"),
        ("--distributed --coordinator=localhost:7777", "Give all of --coordinator"),
        ("--coordinator=localhost --process_count=2 --process_id=0", "a free port"),
        ("--coordinator=localhost:7777 --process_count=0 --process_id=0", "--process_count is 0"),
        ("--coordinator=localhost:7777 --process_count=2 --process_id=2", "--process_id is 2"),
    ],
)
def test_bad_flags_are_refused_before_any_connection(joined, flags, message):
    error, calls = joined(*flags.split())
    assert message in error
    assert not calls
