"""What channels declare, how chains compose it, and that a user's declaration counts as ours."""

import dataclasses
import importlib
import json
import pickle
import sys

import cloudpickle
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels import LinearGaussian, Structure, registry
from scsi_jax.channels.camera import in_fractions
from scsi_jax.channels.identification.compatibility import same_channel
from scsi_jax.channels.registry import describe, rebuild
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.preparation import prepare

pytestmark = pytest.mark.brief

NOISE, MASK, BLUR = c.gaussian_noise(0.3), c.random_mask(0.5), c.gaussian_blur(1)
BARS, LIMITS = c.error_bars(4), c.limits(0, 1)
MATRIX = np.array([[1.0, 2.0], [0.0, -1.0], [3.0, 1.0]])
MIXER = c.from_numpy(
    lambda rng, x: x @ MATRIX.T + 5,
    batched=True,
    structure=Structure(linear=LinearGaussian(matrix=MATRIX, offset=5)),
)
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(300, 1)) + RNG.normal(0, 0.3, (300, 1))


def saved(channel):
    return json.loads(json.dumps(describe(channel), allow_nan=False))


def test_a_chains_likelihood_is_the_one_that_it_simulates():
    channel = c.chain(MIXER, NOISE, MASK, c.gaussian_noise([0.4, 0, 1]))
    x, linear = RNG.normal(size=(20_000, 2)), channel.structure.linear
    left = simulate_rows(channel, x, 0).seen - x @ linear.matrix.T - linear.offset
    assert_allclose(np.nanmean(left, axis=0), 0, atol=0.04)  # 4 standard errors
    assert_allclose(np.nanstd(left, axis=0), linear.std, rtol=0.03)


@pytest.mark.parametrize(
    ("stages", "matrix"),
    [
        ((NOISE, LIMITS, MASK), 1),
        ((MASK, BARS, LIMITS), 1),
        ((BLUR, MASK, NOISE), None),
        ((MASK, MIXER), None),
        ((NOISE, BLUR), "none"),
        ((NOISE, BARS), "none"),
        ((BARS, NOISE), "none"),
        ((LIMITS, NOISE), "none"),
        ((LIMITS, LIMITS), "none"),
        ((MIXER, BLUR), "none"),
        ((NOISE, c.poisson_noise(3)), "none"),
    ],
)
def test_a_chain_is_linear_only_with_its_noise_and_limits_last(stages, matrix):
    linear = c.chain(*stages).structure.linear
    assert (linear.matrix if linear else "none") == matrix


def test_a_chain_keeps_the_facts_of_its_stages():
    found = c.chain(BLUR, c.jpeg(5, 9), c.camera_noise(1, 1, 0), LIMITS, c.block_mask(3)).structure
    assert (found.block, found.counts, found.gap, found.limits) == (16, True, 3, (0, 1))
    assert found.like_signal
    assert found.kernel is None
    linked = c.camera_noise(1, 1, 0, correlation=(0, 0.1))
    assert c.chain(BLUR, linked, MASK).structure.kernel is BLUR.structure.kernel
    assert c.chain(LIMITS, NOISE).structure.limits is None
    assert c.chain(MIXER, NOISE).structure.like_signal is None


def test_replacing_a_part_keeps_only_what_is_still_true():
    said = Structure(pointwise=True)
    doubled = dataclasses.replace(NOISE, simulate=lambda key, x: (2 * x, None), structure=said)
    assert doubled.structure is said
    assert dataclasses.replace(NOISE, simulate=BLUR.simulate).structure is BLUR.structure
    assert c.Channel(MASK.simulate, lambda key, seen: seen.y).structure.masked
    assert describe(dataclasses.replace(NOISE, structure=said))[0]["name"] == "user_code"
    copy = pickle.loads(cloudpickle.dumps(MASK))
    assert describe(dataclasses.replace(copy)) == describe(MASK)
    assert not dataclasses.replace(copy, simulate=lambda key, x: (x, None)).structure.facts()


@pytest.mark.parametrize("wrap", [c.from_numpy, c.from_jax])
def test_a_declared_mask_acts_as_a_built_in_one(wrap):
    said = Structure(pointwise=True, masked=True, exact=True)
    own = wrap(lambda _, x: (x * (x > 0), x > 0), structure=said)
    x = np.array([[-1.0, 2.0], [3.0, -4.0]])
    found = simulate_rows(c.chain(own, c.gaussian_noise(0)), x, 0)
    assert_array_equal(found.seen, np.where(x > 0, x, np.nan))
    assert not found.latents
    assert_array_equal(jax.vmap(own.runner.draw, (None, 0))(jax.random.key(0), x).mask, x > 0)
    for channel in (own, rebuild(saved(own))):
        assert (channel.embed, channel.guess) == (MASK.embed, MASK.guess)
        assert channel.structure.exact
    with pytest.raises(scsi.InputError, match=r"masked=True.*no latent"):
        simulate_rows(wrap(lambda _, x: x, structure=said), x, 0)


def test_declared_counts_are_converted_as_a_cameras_are():
    own = c.from_numpy(lambda rng, x: np.floor(x) + 100, structure=Structure(counts=True))
    converted = in_fractions(own, 255)
    assert_allclose(simulate_rows(converted, [[7.5 / 255]], 0).y, 107 / 255, rtol=1e-6)
    assert in_fractions(converted, 255) is converted
    assert saved(same_channel(own, saved(converted), None)) == saved(converted)


def test_declared_facts_are_saved_and_declared_functions_are_asked_for():
    said = Structure(linear=LinearGaussian(std=[1, 2], matrix=MATRIX), limits=(0, np.inf))
    stored = saved(c.from_numpy(lambda rng, x: x, structure=said))
    found = rebuild(stored).structure
    np.testing.assert_equal((found.linear.matrix, found.limits), (MATRIX, (0, np.inf)))
    with pytest.raises(scsi.InputError, match="declared structure"):
        same_channel(c.from_numpy(lambda rng, x: x), stored, None)
    inverted = c.from_numpy(lambda rng, x: x, structure=Structure(invert=lambda seen, _: seen.y))
    with pytest.raises(scsi.InputError, match="channel=your_channel"):
        rebuild(saved(inverted))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Structure(linear=True),
        lambda: Structure(kernel=np.ones((2, 3))),
        lambda: Structure(limits=0),
        lambda: Structure(block=0),
        lambda: LinearGaussian(std=-1),
        lambda: LinearGaussian(matrix=[1, 2]),
        lambda: c.from_numpy(lambda rng, x: x, structure={"masked": True}),
    ],
)
def test_a_bad_declaration_is_refused(make):
    with pytest.raises(scsi.InputError, match="Give"):
        make()


OUTSIDE = """
from scsi_jax import channels

@channels.register
def outside_noise(std):
    structure = channels.Structure(linear=channels.LinearGaussian(std=std), pointwise=True)
    return channels.from_numpy(lambda rng, x: rng.normal(x, std), batched=True, structure=structure)
"""


@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
def test_a_channel_from_outside_takes_one_file_and_is_fitted_as_ours_is(tmp_path, monkeypatch):
    (tmp_path / "outside.py").write_text(OUTSIDE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "FACTORIES", dict(registry.FACTORIES))
    channel = importlib.import_module("outside").outside_noise(0.3)
    del sys.modules["outside"]
    own, ours = (scsi.fit(Y, each, progress=False) for each in (channel, NOISE))
    assert_array_equal(own.posterior_mean(Y), ours.posterior_mean(Y))
    assert own.simulations < ours.simulations + 200  # for the fingerprint and the checks
    own.save(tmp_path / "model")
    assert scsi.load(tmp_path / "model").check(Y).consistent
    del registry.FACTORIES["outside_noise"]
    with pytest.raises(scsi.InputError, match="registered by the module outside"):
        scsi.load(tmp_path / "model")


def test_what_could_not_be_rebuilt_is_not_registered(monkeypatch):
    monkeypatch.setattr(registry, "FACTORIES", dict(registry.FACTORIES))

    def jpeg(quality):
        return MIXER

    def mapped(function):
        return MIXER

    with pytest.raises(scsi.InputError, match="another name"):
        c.register(jpeg)
    with pytest.raises(scsi.InputError, match="could not rebuild mapped"):
        c.register(mapped)(abs)


def test_a_network_is_planned_alike_for_a_declared_mask_and_a_built_in_one():
    def dropouts(rng, x):
        seen = rng.random(x.shape) < 0.5
        return x * seen, seen

    own = c.from_numpy(dropouts, batched=True, structure=MASK.structure)
    y = np.where(RNG.random((200, 2)) < 0.5, RNG.normal(5, 2, (200, 2)), np.nan)
    flows = [prepare(read_problem(y, each).observations, each, {}, 0) for each in (own, MASK)]
    assert (flows[0].recipe, flows[0].schema) == (flows[1].recipe, flows[1].schema)
