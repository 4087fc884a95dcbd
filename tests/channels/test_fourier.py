"""`fourier_mask`, what is read from k-space itself, and finding the same in a black box."""

import jax
import numpy as np
import pytest
import scipy.ndimage
from numpy.fft import fft2, fftshift, ifft2, ifftshift
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.encoding import as_image
from scsi_jax.channels.registry import facts_from_json, facts_to_json
from scsi_jax.fitting import settle_method
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.identifying import with_structure
from scsi_jax.observations.k_space import noise_level

pytestmark = pytest.mark.brief
KEY, GRID, AXES = jax.random.key(0), (21, 24), (-2, -1)
RNG = np.random.default_rng(0)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def centred(x):
    return fftshift(fft2(ifftshift(x, AXES), norm="ortho"), AXES)


def smooth_maps(*shape):
    maps = scipy.ndimage.gaussian_filter(normal(RNG, *shape), shape[-1] / 4, axes=AXES, mode="wrap")
    return maps / np.linalg.norm(maps, axis=-3, keepdims=True)


X, MAPS = normal(RNG, 12, *GRID), smooth_maps(12, 3, *GRID)
LINES = RNG.random((12, GRID[1])) < 0.4


@pytest.mark.parametrize("pattern", ["random", "equispaced", "points"])
def test_it_is_the_centred_transform_under_a_drawn_mask(pattern):
    channel = channels.fourier_mask(4, centre=0.125, pattern=pattern)
    y, masks = scsi.observe(KEY, channel, X)
    assert_allclose(y, masks * centred(X), atol=1e-5)
    assert_allclose(masks.mean(axis=(1, 2)), 0.25, atol=1e-6)
    assert masks[:, 10, 11:14].all()
    assert masks.std(axis=0).any()
    assert np.ptp(masks, axis=1).any() == (pattern == "points")


def test_coils_and_masks_may_be_known_and_noise_strikes_only_what_is_sampled():
    wanted = LINES[:, None, None] * centred(MAPS * X[:, None])
    for axis in (1, -1):
        known = {"coils": np.moveaxis(MAPS, 1, axis), "mask": LINES}
        y = scsi.observe(KEY, channels.fourier_mask(), X, known=known).y
        assert_allclose(np.moveaxis(y, axis, 1), wanted, atol=1e-5)
    noisy = channels.chain(channels.fourier_mask(mask=LINES[0]), channels.gaussian_noise(0.1))
    noise = scsi.observe(KEY, noisy, X.real).y - LINES[0] * centred(X.real)
    assert not noise[..., ~LINES[0]].any()
    assert_allclose([part[..., LINES[0]].std() for part in (noise.real, noise.imag)], 0.1, 0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channels.fourier_mask(0.25), "acceleration is 0.25"),
        (lambda: channels.fourier_mask(20), r"in \[1, 12.5\)"),
        (lambda: channels.fourier_mask(4, mask=LINES[0]), "one of the two"),
        (lambda: scsi.observe(KEY, channels.fourier_mask(), X), "masks from the observations"),
        (lambda: scsi.observe(KEY, channels.fourier_mask(mask=[1, 0]), X), "for each column"),
        (lambda: scsi.observe(KEY, channels.fourier_mask(4), X, known=MAPS[..., 1:]), "do not fit"),
        (lambda: scsi.fit(X, channels.fourier_mask(), known={"maps": MAPS}), 'no fact "maps"'),
        (lambda: scsi.fit(abs(X), channels.fourier_mask()), "gives complex k-space"),
        (lambda: scsi.fit(MAPS * (np.arange(24) % 2), channels.fourier_mask()), "fftshift"),
        (lambda: scsi.fit(fft2(X + 9), channels.fourier_mask()), "power in the corners"),
        (lambda: scsi.fit(X, channels.fourier_mask(), known=LINES), "Multiply it by the mask"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(scsi.InputError, match=message):
        call()


def test_maps_and_noise_are_estimated_from_k_space():
    disc = np.hypot(*np.mgrid[-32:32, -32:32]) < 22
    maps, lines = smooth_maps(4, 64, 64), (abs(np.arange(64) - 32) < 7) | (np.arange(64) % 3 == 0)
    y = lines * (centred(maps * disc) + 0.02 * normal(RNG, 8, 4, 64, 64))
    found = channels.estimate_coil_maps(y[:1])[0]
    assert abs(np.sum(found * maps.conj(), axis=0))[disc].min() > 0.97
    assert noise_level(y) == pytest.approx(0.02, rel=0.1)


def plain(rng, x):
    mask = rng.random(GRID) < 0.3
    return mask * (fft2(x) + 0.01 * normal(rng, *GRID))


def noisy_everywhere(rng, x):
    lines = rng.random(GRID[1]) < 0.3
    return lines * centred(x) + 0.01 * normal(rng, *GRID), lines


def fixed(rng, x):
    return LINES[0] * fftshift(fft2(x)) / x.size + 1e-4 * normal(rng, *GRID)


def zero_filled(rng, x):
    mask = np.broadcast_to(rng.random((GRID[0], 1)) < 0.3, GRID)
    return ifft2(ifftshift(mask) * fft2(x)) + 0.01 * normal(rng, *GRID), mask


def with_facts(rng, x, known):
    return known["lines"] * centred(known["maps"] * x)


def own_maps(rng, x):
    return (rng.random(GRID[1]) < 0.4) * centred(MAPS[0] * x)


def with_nan(rng, x):
    return np.where(rng.random(GRID[1]) < 0.4, centred(x), np.nan)


def identified(fn, x):
    known = {"lines": LINES, "maps": MAPS} if fn is with_facts else None
    facts = [[{k: v[i] for k, v in known.items()}] if known else [] for i in range(len(x))]
    made = [fn(RNG, each, *own) for each, own in zip(x, facts, strict=True)]
    y, latents = map(np.array, zip(*made, strict=True)) if type(made[0]) is tuple else (made, None)
    options = {"signal_shape": GRID, "signal_dtype": x.dtype, "known": known, "latents": latents}
    return with_structure(read_problem(np.array(y), fn, **options))


@pytest.mark.parametrize(
    ("fn", "x"),
    [
        (fn, X)
        for fn in (plain, noisy_everywhere, fixed, zero_filled, with_facts, own_maps, with_nan)
    ]
    + [(plain, X.real)],
)
def test_a_black_box_is_found_to_sample_k_space(fn, x):
    problem = identified(fn, x)
    operator = facts_from_json(facts_to_json(problem.channel.structure)).operator
    row = problem.observations.all().rows(-1)
    scan = operator.scan(row._replace(y=np.nan_to_num(row.y)))
    misfit = scan.data - scan.mask * scan.transform(as_image(np.dstack([x[-1].real, x[-1].imag])))
    assert np.linalg.norm(misfit) < 0.03 * np.linalg.norm(scan.data)
    assert 0.1 < scan.mask.mean() < 0.6


def test_a_few_large_scans_are_not_cut_into_patches():
    def scanner(rng, x):
        return (rng.random(64) < 0.4) * centred(x)

    x = normal(RNG, 3, 64, 64)
    method, problem = settle_method(read_problem([scanner(RNG, each) for each in x], scanner), None)
    assert (method.name, problem.is_cut) == ("scsi", False)
    assert problem.channel.structure.operator
    assert channels.identify(scanner, x, max_simulations=100).operator


@pytest.mark.parametrize(
    "fn",
    [
        lambda rng, x: x + 0.1 * normal(rng, *GRID),
        lambda rng, x: scipy.ndimage.gaussian_filter(x, 1),
        lambda rng, x: LINES[0] * centred(x * abs(x)),
        lambda rng, x: LINES[0] * centred(x) * np.exp(1j * rng.normal(size=GRID[1])),
    ],
)
def test_other_instruments_are_not(fn):
    assert identified(fn, X).channel.structure.operator is None
