"""What every channel promises."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from scsi_jax import channels as c
from scsi_jax import observe
from scsi_jax.channels.registry import FACTORIES, describe, rebuild
from scsi_jax.core.channel import Observation, embed_batch, simulate_batch
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief

IMAGE, ROW = (9, 11, 3), (40,)
SENSOR = {"spread": 0.5, "correlation": (0.1, [0, 0.1, 0.2]), "bits": 8, "step": 1 / 255}
BUILT_IN = {
    "gaussian_noise": (c.gaussian_noise([0.1, 0.2, 0.3]), IMAGE),
    "poisson_noise": (c.poisson_noise(30), IMAGE),
    "additive_poisson_noise": (c.additive_poisson_noise(0.5, 0.2), IMAGE),
    "camera_noise": (c.camera_noise([0.1, 0, 0.2], 0.1, 0.05, **SENSOR), IMAGE),
    "psf": (c.psf(np.outer([1, 3, 2], [1, 2, 4, 1])), IMAGE),
    "random_mask": (c.random_mask(0.5, fill="noise"), IMAGE),
    "block_mask": (c.block_mask(3, 4), IMAGE),
    "gaussian_blur": (c.gaussian_blur(1.0), IMAGE),
    "motion_blur": (c.motion_blur(3), IMAGE),
    "jpeg": (c.jpeg(1, 100), IMAGE),
    "random_projection": (c.random_projection(3), ROW),
    "spectrograph": (c.spectrograph(50, 1, 2, tilt=0.1), ROW),
    "downsample": (c.downsample(3, dither=True), (9, 12, 3)),
    "tomography": (c.tomography(4), IMAGE),
    "chain": (c.chain(c.motion_blur(3), c.jpeg(5, 95), c.random_mask(0.2)), IMAGE),
}
OBSERVED_SHAPES = {"downsample": (3, 4, 3), "tomography": (4, 16, 3)}
ALL = BUILT_IN | {
    "from_jax": (c.from_jax(lambda key, x: x + jax.random.normal(key, x.shape)), ROW),
    "from_numpy": (c.from_numpy(lambda rng, x: (x + rng.normal(size=x.shape), rng.random())), ROW),
}


def test_every_factory_is_covered():
    for_tables = {"error_bars", "limits"}  # in test_measurement_errors.py, with from_pairs
    for_tables |= {"confusion", "randomised_response", "erasure"}  # in test_categorical.py
    others = {
        "estimate_coil_maps",
        "estimate_confusion",
        "fourier_mask",
        "from_pairs",
        "estimate_camera_noise",
        "identify",
        "register",
    }
    assert {*ALL, *for_tables, *others} == {name for name in c.__all__ if name.islower()}
    assert FACTORIES.keys() >= {*BUILT_IN, *for_tables} - {"chain"}


@pytest.mark.parametrize("name", ALL)
def test_contract(name, rng):
    channel, shape = ALL[name]
    back_project = channel.structure.back_project
    assert (back_project is not None) == (name in OBSERVED_SHAPES)

    def per_device(key, x):
        key = jax.random.fold_in(key, jax.lax.axis_index("devices"))
        observation = simulate_batch(key, channel, x)
        for kind in map(jax.typeof, jax.tree.leaves(observation)):
            assert kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
        if back_project:
            return observation, jax.vmap(lambda each: back_project(each, shape))(observation), None
        embedded = embed_batch(key, channel, observation)
        guess = channel.guess and jax.vmap(channel.guess)(embedded, observation.latent)
        return observation, embedded, guess

    mesh, split = Mesh(jax.devices()[:2], "devices"), PartitionSpec("devices")
    specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    sharded = jax.jit(jax.shard_map(per_device, mesh=mesh, **specs))

    def step(seed, x):
        return jax.device_get(sharded(jax.random.key(seed), x))

    x = np.tile(rng.random(shape, np.float32), (4, *[1] * len(shape)))
    (y, latent), embedded, guess = step(0, x)
    assert y.shape == (4, *OBSERVED_SHAPES.get(name, shape))
    assert embedded.shape == x.shape
    assert y.dtype == embedded.dtype == np.float32
    assert guess is None or guess.shape == x.shape
    np.testing.assert_array_equal(step(0, x)[0].y, y)

    # Two examples on each of two devices, in two steps.
    again = step(1, x)[0]
    distinct = {example.tobytes() for example in [*y, *again.y]}
    if name == "downsample":  # There are only nine shifts, so some repeat.
        assert len(distinct) == len(np.unique([*latent, *again.latent], axis=0)) > 2
    elif name in (
        "gaussian_blur",
        "psf",
    ):  # It draws nothing. XLA may round each row in its own way.
        assert np.ptp([*y, *again.y], axis=0).max() < 1e-6
    else:
        assert len(distinct) == 8

    wild = (x - 0.5) * np.float32([0, -1, 10, 1e4]).reshape(-1, *[1] * len(shape))
    assert all(np.isfinite(array).all() for array in jax.tree.leaves(step(0, wild)))
    assert np.isnan(step(0, x * np.nan)[0].y).any()


@pytest.mark.parametrize("name", ["jpeg", "from_numpy"])
def test_host_channels_agree_alone_and_under_nested_vmap(name, rng):
    channel, shape = ALL[name]
    keys, x = jax.random.split(jax.random.key(0), (2, 3)), rng.random((3, *shape), np.float32)
    y, latent = jax.jit(jax.vmap(jax.vmap(channel.simulate), (0, None)))(keys, x)
    alone = jax.jit(channel.simulate)(keys[1, 2], x[2])
    np.testing.assert_array_equal(y[1, 2], alone.y)
    assert latent[1, 2] == alone.latent


@pytest.mark.parametrize("name", BUILT_IN)
def test_rebuilt_channel_is_the_same_program(name):
    channel, shape = BUILT_IN[name]
    rebuilt = rebuild(json.loads(json.dumps(describe(channel))))
    assert describe(rebuilt) == describe(channel)
    if name not in ("jpeg", "chain"):  # A callback prints as its address.
        first, second = (
            jax.make_jaxpr(each.simulate)(jax.random.key(0), np.zeros(shape, np.float32))
            for each in (channel, rebuilt)
        )
        assert str(first) == str(second)
        np.testing.assert_equal(*(list(map(np.asarray, each.consts)) for each in (first, second)))


def test_rebuilt_user_code_asks_for_the_channel():
    rebuilt = rebuild(describe(c.chain(ALL["from_numpy"][0], c.random_mask(0.5))))
    assert rebuilt.structure.masked
    with pytest.raises(InputError, match="channel=your_channel"):
        rebuilt.simulate(jax.random.key(0), np.zeros(3, np.float32))


@pytest.mark.parametrize("name", ["random_mask", "chain", "from_numpy"])
def test_replacing_simulate_forgets_what_was_known(name):
    changed = dataclasses.replace(ALL[name][0], simulate=lambda key, x: Observation(2 * x))
    assert [stage["name"] for stage in describe(changed)] == ["user_code"]
    assert not any([changed.structure.facts(), changed.runner.stages, changed.runner.in_units])


@pytest.mark.parametrize("name", ["random_mask", "chain"])
def test_replacing_embed_forgets_only_the_spec(name):
    channel = ALL[name][0]
    changed = dataclasses.replace(channel, embed=lambda key, observation: 2 * observation.y)
    assert describe(changed) == [{"name": "user_code", "needed_to_restore": True}]
    assert changed.structure.masked
    assert describe(dataclasses.replace(channel)) == describe(channel)


def test_a_channel_without_its_guess_or_with_anothers_embed_is_not_rebuilt():
    mask, other = c.random_mask(0.5), c.random_mask(0.5, fill="noise")
    for changes in ({"guess": None}, {"embed": other.embed}):
        assert describe(dataclasses.replace(mask, **changes))[0]["name"] == "user_code"


def test_a_wrapped_simulator_still_reports_its_failure():
    inner = c.from_numpy(lambda rng, x: x if x[0] < 9 else 1 / 0)
    wrapped = dataclasses.replace(inner, simulate=lambda key, x: inner.simulate(key, 2 * x))
    with pytest.raises(InputError, match="ZeroDivisionError"):
        observe(jax.random.key(0), wrapped, np.float32([[1], [5]]))


@pytest.mark.parametrize("name", [name for name in BUILT_IN if "noise" in name])
def test_gradient_of_noise_is_the_identity(name):
    channel, shape = BUILT_IN[name]
    gradient = jax.grad(lambda x: channel.simulate(jax.random.key(0), x).y.sum())
    np.testing.assert_array_equal(jax.jit(gradient)(np.full(shape, 0.5, np.float32)), 1)


@pytest.mark.parametrize(
    "name",
    [
        "gaussian_blur",
        "motion_blur",
        "psf",
        "random_mask",
        "block_mask",
        "random_projection",
        *OBSERVED_SHAPES,
    ],
)
def test_gradient_of_a_linear_channel_is_its_adjoint(name, rng):
    channel, shape = BUILT_IN[name]
    x, w = rng.random(shape, np.float32), rng.random(OBSERVED_SHAPES.get(name, shape), np.float32)
    product = jax.value_and_grad(lambda x: (w * channel.simulate(jax.random.key(0), x).y).sum())
    value, gradient = jax.device_get(jax.jit(product)(x))
    assert np.vdot(gradient, x) == pytest.approx(value, rel=1e-4)
