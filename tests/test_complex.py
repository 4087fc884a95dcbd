"""Complex values go in and come out as such, through every method and the user's own code."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.spaces.pairing import Pairing, pairing_of

pytestmark = pytest.mark.brief
KEY = jax.random.key(0)
CENTRE, GAIN, STD = np.array([2 - 1j, 3j]), 0.6 + 0.8j, 0.7


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def receiver(rng, x):
    return GAIN * x + STD * normal(rng, *x.shape)


@pytest.mark.parametrize(
    ("shape", "axes", "real"),
    [
        ((3,), None, (6,)),
        ((3,), "X", (3, 2)),
        ((70,), None, (70, 2)),
        ((9, 8), None, (9, 8, 2)),
        ((9, 8, 3), None, (9, 8, 6)),
        ((3, 9, 8), None, (9, 8, 6)),
        ((3, 9, 8), "CYX", (6, 9, 8)),
    ],
)
def test_pairs_hold_each_value_and_give_it_back(shape, axes, real):
    z, pairing = normal(np.random.default_rng(0), 2, *shape), pairing_of(shape, axes)
    pairs = pairing.split(z)
    assert pairs.shape[1:] == pairing.real_shape(shape) == real
    assert_array_equal(np.sort(pairs, None), np.sort([z.real, z.imag], None))
    assert_array_equal(pairing.join(pairs), z)
    assert_allclose(jax.jit(lambda z: pairing.join(pairing.split(z)))(z), z, rtol=1e-6)
    assert np.isnan(Pairing().split(np.array([np.nan + 0j]))).all()


@pytest.mark.parametrize("make", [channels.from_numpy, channels.from_jax, scsi.Channel])
@pytest.mark.parametrize("is_complex", [True, False])
def test_observe_passes_complex_values_both_ways(make, is_complex):
    x = normal(np.random.default_rng(0), 3, 4)
    x = x if is_complex else x.real
    y, latent = scsi.observe(KEY, make(lambda _, x: (1j * x[:3], x[3:] + 1j)), x)
    assert_allclose(np.hstack([y / 1j, latent - 1j]), x, atol=1e-6)
    assert_allclose(scsi.observe(KEY, make(lambda _, x: (abs(x), None)), x).y, abs(x), rtol=1e-6)


def test_observe_takes_complex_facts_and_can_be_traced():
    x, gains = normal(np.random.default_rng(0), 2, 3, 9, 9)
    for make in (channels.from_numpy, channels.from_jax):
        channel = make(lambda _, x, known: known["gain"] * x, batched=True)
        assert_allclose(scsi.observe(KEY, channel, x, known={"gain": gains}).y, gains * x, 1e-5)
    traced = jax.jit(lambda x, gain: scsi.observe(KEY, channel, x, known={"gain": gain}).y)
    assert_allclose(traced(x, gains), gains * x, 1e-5)


def test_linear_built_in_channels_act_on_both_parts_and_others_are_refused():
    x, blur = normal(np.random.default_rng(0), 2, 12), channels.gaussian_blur(1.0)
    parts = [scsi.observe(KEY, blur, part).y for part in (x.real, x.imag)]
    assert_allclose(scsi.observe(KEY, blur, x).y, parts[0] + 1j * parts[1], atol=1e-6)
    y, mask = scsi.observe(KEY, channels.random_mask(0.5), x)
    assert_allclose(y, x * mask, atol=1e-6)
    with pytest.raises(scsi.InputError, match="poisson_noise takes real values"):
        scsi.fit(x, channels.poisson_noise(10))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    y = receiver(rng, CENTRE + normal(rng, 2000, 2))
    return scsi.fit(y, receiver, progress=False), y[:50]


def test_a_mixture_gives_the_gaussian_posterior(table):
    model, y = table
    share = 1 / (1 + STD**2)
    assert (model.method.name, model.shape, model.space.is_complex) == ("mixture", (2,), True)
    assert_allclose(model.posterior_mean(y), CENTRE + share * (y / GAIN - CENTRE), atol=0.2)
    assert_allclose(model.posterior_std(y), np.sqrt(2 * share) * STD, rtol=0.15)
    assert_allclose(model.generate(4000).mean(axis=0), CENTRE, atol=0.15)
    assert_allclose(model.log_density(CENTRE[None]), -2 * np.log(2 * np.pi), atol=0.3)
    assert model.posterior(y.astype("c8"), 3).dtype == np.complex64
    assert model.check(y).consistent


def test_its_pure_functions_are_complex_and_differentiable(table):
    model, y = table
    f = model.functional()
    assert_allclose(jax.jit(f.posterior_mean)(f.params, y), model.posterior_mean(y), atol=1e-3)
    assert_allclose(f.denoise(f.params, CENTRE + 1j, np.ones(2)), CENTRE + 0.5j, atol=0.15)
    slope = jax.grad(lambda y: f.posterior_mean(f.params, y)[0].real)(jnp.asarray(y[0]))
    assert_allclose(slope, [1 / (1 + STD**2) / GAIN, 0], atol=0.08)
    assert f.sample(f.params, KEY, 3).dtype == f.restore(f.params, KEY, y).dtype == np.complex64


def test_it_is_saved_pickled_and_put_behind_another_channel(table, tmp_path):
    model, y = table
    model.save(tmp_path)
    for twin in (scsi.load(tmp_path, receiver), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.restore(y), model.restore(y))
        assert twin.check(y).consistent
    other = model.with_channel(lambda rng, x: x.imag + 0.01 * rng.normal(size=2), progress=False)
    assert_allclose(other.posterior_mean(np.ones((1, 2))), [CENTRE.real + 1j], atol=0.2)
    with pytest.raises(scsi.InputError, match="real values, but the model needs complex"):
        model.restore(abs(y))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mat"])
def test_files_hold_complex_values(table, tmp_path, suffix):
    model, y = table
    scsi.write(path := tmp_path / f"y{suffix}", y)
    assert_array_equal(scsi.read(path), y)
    assert suffix != ".mat" or np.array_equal(scipy.io.loadmat(path)["restored"], y)
    for estimate, wanted in (("mean", model.posterior_mean), ("std", model.posterior_std)):
        model.restore_to(tmp_path / f"x{suffix}", path, estimate=estimate)
        assert_array_equal(scsi.read(tmp_path / f"x{suffix}"), wanted(y))


def test_other_files_get_magnitudes_or_are_refused(tmp_path):
    z = normal(np.random.default_rng(0), 5, 9, 9)
    with pytest.warns(UserWarning, match="gets the magnitudes"):
        scsi.write(tmp_path / "a.tif", z)
    assert_allclose(tifffile.imread(tmp_path / "a.tif"), abs(z), rtol=1e-6)
    with pytest.raises(scsi.InputError, match="cannot hold complex"):
        scsi.write(tmp_path / "a.csv", z[0])
    assert not (tmp_path / "a.csv").exists()


def test_x_and_y_may_differ_in_kind():
    rng = np.random.default_rng(0)
    x = 3 + rng.normal(size=(1000, 2))
    model = scsi.fit(y := receiver(rng, x), receiver, signal_dtype="real", progress=False)
    assert np.std(model.posterior_mean(y) - x) < 1.1 * STD / np.hypot(1, STD)
    assert model.generate(2).dtype.kind == "f"

    def quadratures(rng, z):
        return np.r_[z.real, 2 * z.imag] + 0.1 * rng.normal(size=2)

    y = np.array([quadratures(rng, z) for z in x.view(complex)])
    model = scsi.fit(y, quadratures, signal_shape=(1,), signal_dtype=complex, progress=False)
    assert np.std(model.posterior_mean(y) - x.view(complex)) < 0.15
    with pytest.raises(scsi.InputError, match="observations and their latents are real"):
        scsi.fit(x, receiver)


def test_patches_denoise_a_complex_frame():
    rng = np.random.default_rng(0)
    x = 8 * scipy.ndimage.gaussian_filter(normal(rng, 1, 64, 64), (0, 3, 3))
    y = x + 0.5 * normal(rng, *x.shape)
    model = scsi.fit(y, channels.gaussian_noise(0.5), progress=False)
    assert model.method.name == "patches"
    assert np.std(model.posterior_mean(y[:, :56]) - x[:, :56]) < 0.5 * np.std(y - x)
