"""Simulators are told apart by what they do, and one that seeds itself is refused."""

import functools
import random
import warnings
import zlib

import jax
import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

import scsi_jax as scsi
from scsi_jax.channels import Detected, chain, from_numpy, from_pairs, gaussian_noise
from scsi_jax.channels.identification.fingerprint import Design, Fingerprint
from scsi_jax.channels.identification.seeding import require_fresh_noise
from scsi_jax.channels.simulators.plain import as_channel

pytestmark = pytest.mark.brief

Y = default_rng(0).normal(size=(600, 2)) * 1.2 + 3 * default_rng(1).integers(2, size=(600, 1))
DESIGN = Design.around(Y, (2,))
OWN, KEY = default_rng(), jax.random.key(3)


def noise(rng, x, std=0.5):
    return x + std * rng.normal(size=x.shape)


def noise_of(std):
    return functools.partial(noise, std=std)


def difference(old, new, design=DESIGN, **options):
    text = Fingerprint.of(as_channel(old), design).to_text()
    return Fingerprint.from_text(text).difference(as_channel(new), **options)


def batched(fn):
    return from_numpy(fn, batched=True)


def pairs(seed):
    x = default_rng(seed).normal(1, 3, (500, 2))
    return from_pairs(x, noise(default_rng(9), x))


FAMILIES = {
    "std": (noise_of, 0.5, 0.52),
    "offset": (lambda a: lambda rng, x: noise(rng, x) + a, 0, 0.02),
    "one column": (lambda a: noise_of(np.array([0.5, a])), 0.5, 0.52),
    "saturation": (lambda a: lambda rng, x: np.minimum(noise(rng, x), a), np.inf, 5),
    "latent": (lambda a: lambda rng, x: (noise(rng, x), a * rng.random()), 1, 1.05),
    "chance": (lambda a: lambda rng, x: noise(rng, x) if rng.random() < a else None, 0.9, 0.85),
    "threshold": (lambda a: batched(lambda rng, x: Detected(x, x[:, 0] > a)), -1, -0.7),
    "counts": (lambda a: lambda rng, x: rng.poisson(a * abs(x)) * 1.0, 1, 1.05),
    "no noise": (lambda a: lambda rng, x: a * x, 1, 1.001),
    "jax": (lambda a: lambda key, x: x + a * jax.random.normal(key, x.shape), 0.5, 0.52),
    "chain": (lambda a: chain(from_numpy(noise_of(a)), gaussian_noise(0.3)), 0.5, 0.52),
    "raw": (lambda a: scsi.Channel(lambda key, x: scsi.Observation(a * x)), 1, 1.01),
    "pairs": (pairs, 0, 1),
    "global": (lambda a: lambda rng, x: noise(np.random, x, a), 0.5, 0.52),
    "stdlib": (lambda a: lambda rng, x: x + random.gauss(0, a), 0.5, 0.52),
    "own generator": (lambda a: lambda rng, x: noise(OWN, x, a), 0.5, 1.0),
    "own generator, offset": (lambda a: lambda rng, x: noise(OWN, x) + a, 0, 0.3),
}


@pytest.mark.parametrize(("family", "value", "other"), FAMILIES.values(), ids=FAMILIES)
def test_a_change_is_seen_and_a_copy_is_accepted(family, value, other):
    found = Fingerprint.from_text(Fingerprint.of(as_channel(family(value)), DESIGN).to_text())
    assert not found.difference(as_channel(family(value)))
    assert found.difference(as_channel(family(other)))


@pytest.mark.parametrize(("shift", "scale"), [(2_460_000, 1), (0, 1e-30), (1e33, 1e30)])
def test_the_tolerance_follows_the_noise_in_any_units(shift, scale):
    def rounded(rng, x):
        return noise(rng, x, 0.5 * scale) + 1e-4 * scale

    design = Design.around(shift + scale * Y, (2,))
    assert difference(noise_of(0.5 * scale), noise_of(0.52 * scale), design)
    assert not difference(noise_of(0.5 * scale), rounded, design)


def test_an_offset_hides_no_change_in_jax_either():
    family, design = FAMILIES["jax"][0], Design.around(Y + 2_460_000, (2,))
    assert difference(family(0.5), family(0.52), design)
    assert not difference(family(0.5), family(0.5), design)


@pytest.mark.parametrize("shape", [(300,), (16, 16, 3), (700, 800)])
def test_wide_examples_leave_a_small_record(shape):
    design = Design.around(default_rng(0).random((2, *shape)), shape)
    assert difference(noise_of(0.1), noise_of(0.104), design)
    assert not difference(noise_of(0.1), lambda rng, x: noise(rng, x, 0.1).astype("f4"), design)
    assert len(Fingerprint.of(from_numpy(noise), design).to_text()) < 40_000


def test_it_keeps_to_the_bounds_and_the_budget_and_leaves_global_streams_alone():
    seen = []

    def simulate(rng, x):
        seen.append(x)
        return noise(np.random, x)

    before = np.random.get_state()[1:3]  # noqa: NPY002
    design = Design.around(Y, (2,), (np.array([0, 1.0]), np.array([1, np.inf])))
    Fingerprint.of(from_numpy(simulate), design, budget=1000)
    assert len(seen) < 50
    assert np.all((np.array(seen) > [0, 1]) & (np.array(seen) < [1, np.inf]))
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_known_facts_are_like_the_real_ones_and_are_none_of_them():
    def family(power):
        return lambda rng, x, known: noise(
            rng, x, known["std"] ** power * {7: 1, 9: 2}[known["band"]]
        )

    known = {"std": default_rng(0).uniform(0.1, 1, 600), "band": np.repeat([7.0, 9.0], 300)}
    design = Design.around(Y, (2,), known=known)
    assert difference(family(1), family(1.1), design)
    assert not difference(family(1), family(1), design)
    assert not np.isin(design.known["std"], known["std"]).any()
    assert not np.isin(design.signal, Y).any()


def test_a_mended_failure_counts_only_if_asked():
    def failing(rng, x):
        return noise(rng, x) / (x.min() > 0)

    assert not difference(failing, noise)
    assert difference(failing, noise, failures=True)


def test_a_rare_draw_from_elsewhere_is_no_change():
    def simulate(rng, x):
        return noise(rng, x) + 5 * (OWN.random() < 0.03)

    assert not any(difference(simulate, simulate) for _ in range(5))


def test_other_streams_of_jax_are_no_change():
    channel = as_channel(FAMILIES["jax"][0](0.5))
    found = Fingerprint.of(channel, DESIGN)
    with jax.threefry_partitionable(False):
        assert not found.difference(channel)


def reseeds(rng, x):
    np.random.seed(0)  # noqa: NPY002
    return noise(np.random, x)


def helper(x):
    return default_rng(7).normal(size=x.shape)


class Instrument:
    def __call__(self, rng, x):
        return self.read(2 * x + 1)

    def read(self, x):
        return x + np.random.RandomState(1).randn(*x.shape)


TABLE = default_rng(0).normal(size=(5000, 2))
SEEDED = {
    "default_rng": lambda rng, x: noise(default_rng(7), x),
    "global seed": reseeds,
    "helper": lambda rng, x: np.tanh(x) + helper(x),
    "object": Instrument(),
    "scipy": lambda rng, x: x + stats.norm.rvs(size=x.shape, random_state=1),
    "counts": lambda rng, x: default_rng(7).poisson(abs(x)) * 1.0,
    "hash": lambda rng, x: noise(default_rng(zlib.crc32(x.tobytes())), x),
    "key": lambda key, x: x + jax.random.normal(jax.random.key(0), x.shape),
    "outer key": lambda key, x: x + jax.random.normal(KEY, x.shape),
    "batched": batched(reseeds),
    "batched table": batched(lambda rng, x: x + TABLE[: len(x)]),
    "batched in part": batched(lambda rng, x: noise(rng, x, 0.7) + helper(x)),
    "chain": chain(gaussian_noise(0.1), from_numpy(reseeds), gaussian_noise(0.1)),
}
DOUBTFUL = {
    "in part": lambda rng, x: noise(rng, x, 0.2) + helper(x),
    "factors": lambda rng, x: x * (1 + helper(x)),
}
SOUND = {
    "steep": lambda rng, x: np.sin(1e3 * x),
    "noise": noise,
    "identity": lambda rng, x: x,
    "offsets": lambda rng, x: x + np.array([0.1, -0.3]),
    "projection": batched(lambda rng, x: x @ TABLE[:2]),
    "rounding": lambda rng, x: x.round(1),
    "rounding in jax": lambda key, x: x.round(),
    "no noise asked": noise_of(0.0),
    "rare flips": batched(lambda rng, x: np.sign(x) * np.where(rng.random(x.shape) < 0.01, -1, 1)),
    "global": lambda rng, x: noise(np.random, x),
    "unseeded": lambda rng, x: noise(default_rng(), x),
    "child": batched(lambda rng, x: noise(default_rng(rng.integers(2**32)), x)),
    "matrix": lambda rng, x: noise(rng, default_rng(0).normal(size=(2, 2)) @ x),
    "flat field": batched(lambda rng, x: noise(rng, x * (1 + 0.1 * helper(x[0])))),
    "selection": lambda rng, x: x if rng.random() < 0.5 else None,
}


@pytest.mark.parametrize("shift", [0, 2_460_000])
@pytest.mark.parametrize("simulator", SEEDED.values(), ids=SEEDED)
def test_a_simulator_that_seeds_itself_is_refused(simulator, shift):
    with pytest.raises(scsi.InputError, match="Draw all noise from its argument"):
        require_fresh_noise(as_channel(simulator), Design.around(Y + shift, (2,)))


@pytest.mark.parametrize("simulator", DOUBTFUL.values(), ids=DOUBTFUL)
def test_what_may_be_a_fixed_pattern_gets_a_warning(simulator):
    with pytest.warns(UserWarning, match="drawn once, outside the function"):
        require_fresh_noise(as_channel(simulator), DESIGN)


@pytest.mark.parametrize("shift", [0, 2_460_000])
@pytest.mark.parametrize("simulator", SOUND.values(), ids=SOUND)
def test_a_sound_simulator_passes_in_silence(simulator, shift):
    with warnings.catch_warnings(action="error"):
        require_fresh_noise(as_channel(simulator), Design.around(Y + shift, (2,)))


def test_observe_can_be_traced_around_a_suspect():
    channel, x = from_numpy(SOUND["matrix"]), np.ones((3, 2))
    traced = jax.jit(lambda: scsi.observe(KEY, channel, x).y)()
    np.testing.assert_allclose(traced, scsi.observe(KEY, channel, x).y)


def test_every_entrance_refuses_it():
    def frozen_latent(rng, x):
        std = default_rng(0).uniform(0.1, 1)
        return noise(rng, x, std), std

    for call in (
        lambda: scsi.fit(Y, reseeds),
        lambda: scsi.fit(Y, reseeds, bounds=(1, 9), max_simulations=1000),
        lambda: scsi.fit(Y, frozen_latent, default_rng(0).uniform(0.1, 1, 600)),
        lambda: scsi.choose(Y, lambda a: reseeds if a else noise, [0, 1]),
        lambda: scsi.fit_posterior(Y, reseeds),
        lambda: scsi.observe(KEY, from_numpy(reseeds), Y),
    ):
        with pytest.raises(scsi.InputError, match="set no seed inside it"):
            call()
