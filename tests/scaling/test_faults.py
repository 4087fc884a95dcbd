"""Whatever stops a run, the same command ends with the state of an unbroken one."""

import errno
import os
import re
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_equal

import scsi_jax as scsi
from scsi_jax import core, runs
from scsi_jax.methods.scsi.training import checkpoints, job
from scsi_jax.store import events

pytestmark = pytest.mark.brief

NOISE, EVERY_CALL = "--config.channel.noise=0.5", "--config.checkpoint_minutes=0"


@pytest.fixture(scope="module")
def training(harness, observations):
    return harness.Training(observations, NOISE)


@pytest.fixture(scope="module")
def unbroken(harness, training, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    result = training(folder, EVERY_CALL)
    assert result.status == 0, result.err
    assert harness.saved_steps(folder) == [15, 20]
    return SimpleNamespace(folder=folder, state=result.last, weights=harness.weights(folder))


@pytest.fixture
def finish(harness, training, unbroken):
    """Run the command again, compare the outcome with the unbroken run's, and return its log."""

    def run(folder):
        result = training(folder)
        assert result.status == 0, result.err
        assert_equal(result.last or unbroken.state, unbroken.state)
        assert_equal(harness.weights(folder), unbroken.weights)
        assert harness.saved_steps(folder)[-1] == 20
        return result.err

    return run


@pytest.fixture
def halfway(harness, training, tmp_path):
    assert training(tmp_path / "run", at={5: harness.ctrl_c}).status == 130
    return tmp_path / "run"


def test_ctrl_c_saves_then_exits(harness, halfway, finish, monkeypatch):
    assert harness.saved_steps(halfway) == [10]
    monkeypatch.delattr(job.Job, "initial_state")  # a resumed run does not compile it
    assert "Resuming from step 10" in finish(halfway)


def test_sigterm_saves_before_it_takes_its_course(harness, training, finish, tmp_path):
    found = []
    before = signal.signal(signal.SIGTERM, lambda *_: found.extend(harness.saved_steps(tmp_path)))
    try:
        training(tmp_path, at={0: lambda: signal.raise_signal(signal.SIGTERM)})
    finally:
        signal.signal(signal.SIGTERM, before)
    assert found == [5]
    finish(tmp_path)


@pytest.mark.parametrize(
    ("handler", "status", "step"), [(signal.SIG_IGN, 0, 20), (lambda *_: None, 130, 10)]
)
def test_a_stopped_run_never_passes_for_finished(
    harness, training, tmp_path, monkeypatch, handler, status, step
):
    monkeypatch.setattr(training, "on_ctrl_c", handler)
    assert training(tmp_path, at={5: harness.ctrl_c}).status == status
    assert harness.saved_steps(tmp_path) == [step]


def test_a_second_ctrl_c_stops_at_once(harness, training, tmp_path):
    assert training(tmp_path, at={5: lambda: (harness.ctrl_c(), harness.ctrl_c())}).status == 130
    assert harness.saved_steps(tmp_path) == []


def test_a_kill_at_any_moment(training, finish, tmp_path, monkeypatch):
    """A kill leaves the files as they are. So copy them before each rename and removal.

    Saves repeat each other once old checkpoints are being removed, so the steps' names are ignored.
    """
    folder, copies = tmp_path / "run", {}

    def copying(operation):
        def run(path, *arguments, **options):
            listing = tuple(sorted(re.sub(r"\d+", "", str(file)) for file in folder.rglob("*")))
            if listing not in copies:
                copies[listing] = shutil.copytree(folder, tmp_path / str(len(copies)))
            return operation(path, *arguments, **options)

        return run

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "rmdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        training(folder, EVERY_CALL)
    assert len(copies) > 10
    assert any(list(copy.glob("checkpoints/*.orbax-checkpoint-tmp*")) for copy in copies.values())
    for copy in copies.values():
        finish(copy)
        assert not list(copy.glob(".partial-*/model.npz"))


def empty_every_file(folder):
    for file in filter(Path.is_file, folder.rglob("*")):
        file.write_bytes(b"")


def cut_the_largest_file(folder):
    file = max(filter(Path.is_file, folder.rglob("d/*")), key=lambda file: file.stat().st_size)
    file.write_bytes(file.read_bytes()[:100])


def leave_only_the_folder(folder):
    shutil.rmtree(folder)
    folder.mkdir()


def change_a_value(folder):
    arrays, handler = folder / "default", checkpoints.ocp.StandardCheckpointer()
    found = handler.restore(arrays)
    name = next(name for name in found if name.startswith("pool"))
    handler.save(arrays, {**found, name: found[name] + 1}, force=True)
    handler.close()


@pytest.mark.parametrize(
    "damage",
    [
        empty_every_file,
        cut_the_largest_file,
        pytest.param(leave_only_the_folder, marks=pytest.mark.versions),
        change_a_value,
    ],
)
def test_a_damaged_checkpoint_is_skipped_with_a_warning(unbroken, finish, tmp_path, damage):
    folder = shutil.copytree(unbroken.folder, tmp_path / "run")
    damage(folder / "checkpoints" / "20")
    log = finish(folder)
    assert "Skipping the damaged checkpoint 20" in log
    assert "Resuming from step 15" in log


def test_with_no_sound_checkpoint_the_model_is_not_trained_over(harness, training, halfway):
    before = harness.weights(halfway)
    empty_every_file(halfway / "checkpoints")
    result = training(halfway)
    assert result.status == 1
    assert "No checkpoint in" in result.err
    assert_equal(harness.weights(halfway), before)


@pytest.mark.parametrize(
    ("owner", "name", "kept"),
    [(os, "rename", [10]), (np, "savez", [10, 15]), (events.EventFile, "_write", [10, 20])],
    ids=["checkpoint", "model", "log"],
)
def test_a_full_disk_stops_the_run_and_leaves_a_good_checkpoint(
    harness, training, halfway, finish, monkeypatch, owner, name, kept
):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, full)
        result = training(halfway, *[EVERY_CALL] * (name != "_write"))
    assert result.status == 1
    assert "No space left on device). Free some space" in result.err
    assert harness.saved_steps(halfway) == kept
    assert harness.weights(halfway)
    finish(halfway)


def test_a_second_run_is_refused_while_the_first_trains(harness, training, finish, tmp_path):
    second = []
    at = {5: lambda: second.append(harness.scsi(*training.words, f"--workdir={tmp_path}"))}
    assert training(tmp_path, at=at).status == 0
    assert second[0].status == 1
    assert "Another process is working in" in second[0].err
    finish(tmp_path)


def test_a_second_run_is_refused_before_it_reads_the_data(training, tmp_path, monkeypatch):
    monkeypatch.delattr(runs.training, "load_run_data")
    with filelock.FileLock(tmp_path / ".lock"):
        assert "Another process" in training(tmp_path).err


def test_relative_paths_home_spaces_and_a_move(
    harness, training, observations, unbroken, tmp_path, monkeypatch
):
    home, elsewhere = tmp_path / "my home", tmp_path / "else where"
    home.mkdir()
    elsewhere.mkdir()
    monkeypatch.setenv("HOME", str(home))
    shutil.copy(observations, home / "my data.npy")

    monkeypatch.chdir(home)
    data = "--config.data.observations="
    assert training("runs/é [1]", f"{data}my data.npy", at={5: harness.ctrl_c}).status == 130
    (home / "runs" / "é [1]").rename(home / "moved run")

    monkeypatch.chdir(elsewhere)
    assert "Resuming from step 10" in training("~/moved run", f"{data}~/my data.npy").err
    assert_equal(harness.weights(home / "moved run"), unbroken.weights)
    (home / "moved run").rename(home / "[old] run")
    assert "Resuming from step 20" in training("~/[old] run").err
    files = "--input=~/my data.npy", "--output=~/my output.npy"
    assert harness.scsi("restore", "--workdir=../my home/[old] run", *files).status == 0
    assert np.load(home / "my output.npy").shape == (100, 2)
    assert not list(elsewhere.iterdir())


def test_persistent_nan_stops_the_run_with_a_finite_checkpoint(harness, training, tmp_path):
    result = training(tmp_path, "--config.train.learning_rate=1e30")
    assert result.status == 1
    assert "learning_rate is too high" in result.err
    for array in (*result.last.values(), *harness.weights(tmp_path).values()):
        assert np.isfinite(array).all()


def _one_step(field, channel, y):
    regression = core.Regression(lambda params, x, t, latent: field(params, x), optax.adam(0.1))
    algorithm = core.self_consistent(regression, channel, core.Schedule(pool_draws=4))

    def run(key):
        before = algorithm.init(key, jnp.zeros(()), scsi.Observation(jnp.ones((4, 1))))
        return before, *algorithm.step(key, before, scsi.Observation(y))

    return jax.device_get(jax.jit(run)(jax.random.key(0)))


def test_an_infinite_gradient_of_a_finite_loss_changes_no_weight():
    channel = scsi.channels.gaussian_noise(1.0)
    before, after, info = _one_step(lambda w, x: jnp.sqrt(w) * x, channel, jnp.ones((2, 1)))
    assert np.isfinite(info.loss)
    assert not info.finite
    for name in ("params", "ema", "opt_state"):
        assert_equal(*(jax.tree.leaves(getattr(state, name)) for state in (before, after)))


def test_one_bad_restored_example_stays_out_and_the_rest_train():
    def field(w, x):
        return w * x + jnp.where(x > 50, jnp.nan, 0)

    y = jnp.array([[100.0], [2.0]])
    before, after, info = _one_step(field, scsi.channels.gaussian_noise(1.0), y)
    assert not info.finite
    assert_equal(after.pool.x.ravel(), [1, 2, 1, 1])
    assert np.isfinite(after.params)
    assert after.params != before.params


def test_a_bad_embedding_does_not_seed_the_pool():
    channel = scsi.Channel(lambda key, x: scsi.Observation(x), lambda key, seen: seen.y / 0)
    before, after, _ = _one_step(lambda w, x: w * x, channel, jnp.ones((2, 1)))
    assert np.isfinite([before.pool.x, after.pool.x]).all()
