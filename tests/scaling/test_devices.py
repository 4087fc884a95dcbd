"""What the devices of one process share, and runs that move between numbers of them."""

import pickle
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import scsi_jax as scsi
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training.sharding import place_state

pytestmark = pytest.mark.brief

COLLECTIVE = re.compile(r"= (.+?) (all-[\w-]+|collective-[\w-]+|reduce-scatter|send|recv)\(")


@pytest.mark.parametrize(
    "on_host",
    [False, pytest.param(True, marks=pytest.mark.versions)],
    ids=["in JAX", "on the host"],
)
def test_the_step_shares_only_gradients_and_metrics(harness, observations, on_host):
    sizes = []

    def noisy(rng, x):
        sizes.append(len(x))
        return x + rng.normal(size=x.shape)

    channel = scsi.channels.gaussian_noise(1.0)
    if on_host:
        channel = scsi.channels.from_numpy(noisy, batched=True)
    job = plan(read_problem(np.load(observations), channel, overrides=harness.RECIPE))
    state, batches = place_state(job.blank_state(), job.mesh), job.batches(0)
    step = job.compiled.lower(state, batches, 1).compile()

    shapes, kinds = zip(*COLLECTIVE.findall(step.as_text()), strict=True)
    assert set(kinds) == {"all-reduce"}
    axes = re.findall(r"\[([\d,]*)\]", " ".join(shapes))
    reduced = sum(np.prod([int(n) for n in text.split(",") if n], dtype=int) for text in axes)
    weights = sum(leaf.size for leaf in jax.tree.leaves(state.params))
    assert weights < reduced <= weights + 2  # the loss, and whether all was finite

    (state_in, batches_in, _), _ = step.input_shardings
    assert batches_in.y.shard_shape(batches.y.shape) == (50, 2, 2)
    for shardings in (state_in, step.output_shardings[0]):
        assert shardings.pool.x.shard_shape((64, 2)) == (32, 2)
        assert shardings.pool.source.y.shard_shape((64, 2)) == (32, 2)
    sizes.clear()
    jax.block_until_ready(step(state, batches, 1))
    assert sizes == [8, 8] * on_host


MASK = "--config.channel.missing=0.3", "--config.channel.noise=0.5"
COUNTS = (1, 37)

ON_FOUR = f"""
import pickle, sys
import numpy as np
import scsi_jax as scsi
from harness import Training, ctrl_c

folder, file = sys.argv[1:]
model, y = scsi.load(folder), np.load(file)
from_one = model.restore(y[:37])
result = Training(file, *{MASK})(folder, at={{5: ctrl_c}})
model = scsi.load(folder)
with open(folder + ".pickle", "wb") as out:
    pickle.dump((result, from_one, [model.restore(y[:n]) for n in {COUNTS}]), out)
"""


@pytest.mark.slow
def test_a_run_moves_from_one_device_to_four_and_back(
    harness, python, observations, tmp_path, monkeypatch
):
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    y = np.load(observations)
    y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
    np.save(file := tmp_path / "y.npy", y)
    training, folder = harness.Training(file, *MASK), tmp_path / "run"

    on_one = training(folder, at={0: harness.ctrl_c})
    assert on_one.status == 130, on_one.err
    expected = scsi.load(folder).restore(y[:37])

    ((status, output),) = python(ON_FOUR, [folder, file], devices=4)
    assert status == 0, output
    on_four, from_one, restored = pickle.loads((tmp_path / "run.pickle").read_bytes())
    assert "and 4 devices" in on_four.err
    assert_equal(on_four.first, on_one.last)
    assert_allclose(from_one, expected, atol=1e-5)

    model = scsi.load(folder)
    for count, found in zip(COUNTS, restored, strict=True):
        assert found.shape == (count, 2)
        assert_allclose(model.restore(y[:count]), found, atol=1e-5)
    again = training(folder)
    assert_equal(again.first, on_four.last)
    assert (again.status, again.first[".step"], again.last[".step"]) == (0, 10, 20)
