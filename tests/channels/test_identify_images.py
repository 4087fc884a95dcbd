"""What `identify` finds in NumPy functions of images, against how they were written."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.registry import describe, rebuild

pytestmark = pytest.mark.brief

RNG = np.random.default_rng(0)
X = 0.5 + 1.5 * ndimage.gaussian_filter(RNG.normal(size=(32, 16, 16, 1)), (0, 2, 2, 0)) * [
    1,
    0.9,
    0.8,
]
X += 0.02 * RNG.normal(size=X.shape)
LOPSIDED = np.array([[0, 0, 0], [0, 0.4, 0.6], [0, 0, 0]])


def kept(rng):
    return rng.random((16, 16, 1)) < 0.6


def returned(rng, x):
    mask = kept(rng)
    return x * mask, mask


def inverted(rng, x):
    holes = ~kept(rng)
    return np.where(holes, 0, x), {"a": holes[..., 0], "gain": 1.0}


def noisy(rng, x):
    y, mask = returned(rng, x)
    return rng.normal(y, 0.05), mask


def observed(function, x=X):
    return scsi.observe(jax.random.key(0), c.from_numpy(function), x)


def error(estimate, y, latents, argument, x=X):
    found = jax.vmap(lambda *row: estimate(c.Observation(*row), argument))(y, latents)
    return np.sqrt(np.mean((found - x) ** 2))


@pytest.mark.parametrize(
    ("function", "marker", "is_exact"),
    [
        (returned, c.Marker(0, "latent", whole_pixels=True), True),
        (inverted, c.Marker(1, "latent", whole_pixels=True), True),
        (noisy, c.Marker(0, "latent", whole_pixels=True), False),
        (lambda rng, x: x * kept(rng), c.Marker(0, whole_pixels=True), True),
        (lambda rng, x: np.where(rng.random(x.shape) < 0.1, -999, x), c.Marker(-999), True),
    ],
    ids=["returned", "inverted", "noisy", "zero", "constant"],
)
def test_a_mask_is_found_however_it_is_shown_and_can_be_declared(function, marker, is_exact):
    found = c.identify(function, X)
    assert (found.marker, found.exact) == (marker, is_exact)
    y, latents = scsi.observe(jax.random.key(0), c.from_numpy(function, structure=found), X)
    seen = np.broadcast_to(jax.tree.leaves(latents)[-1] > 0, X.shape)
    assert 0.55 < seen.mean() < 0.95
    assert_allclose(y[seen], X[seen], atol=1e-6 if is_exact else 0.3)
    assert_array_equal(y[~seen], 0)


def test_a_known_mask_is_found():
    known = {"exposure": np.ones(len(X)), "good": RNG.random((32, 16, 16)) < 0.7}
    found = c.identify(lambda rng, x, known: x * known["good"][..., None], X, known=known)
    assert (found.marker, found.exact) == (c.Marker(0, "known", index=1, whole_pixels=True), True)


@pytest.mark.parametrize(
    "function",
    [
        lambda rng, x: rng.normal(x, 0.2).clip(0.4, None),
        lambda rng, x: rng.poisson(0.5 * x.clip(0)) * 1.0,
        lambda rng, x: np.round(ndimage.uniform_filter(x, (7, 7, 1)) * 255),
        lambda rng, x: (ndimage.uniform_filter(x * (mask := kept(rng)), (3, 3, 1)), mask),
    ],
    ids=["clipped", "zero counts", "rounded", "blurred afterwards"],
)
def test_values_that_say_something_of_the_signal_are_not_taken_as_hidden(function):
    assert not c.identify(function, X).masked


@pytest.mark.parametrize("wrap", [c.from_numpy, c.from_jax])
def test_a_declared_nan_is_a_gap_and_infinity_is_still_a_failure(wrap):
    facts, holes = c.Structure(marker=c.Marker(np.nan)), np.array([1, np.nan, 1])
    channel = wrap(lambda key, x: x * holes, structure=facts)
    y, mask = scsi.observe(jax.random.key(0), channel, np.full((2, 3), 5.0))
    assert (y.tolist(), mask.tolist()) == ([[5, 0, 5]] * 2, [[1, 0, 1]] * 2)
    with pytest.raises(scsi.InputError, match="NaN or infinity"):
        scsi.fit(
            np.where(mask, y, np.nan).repeat(50, 0),
            wrap(lambda key, x: x * np.array([1, np.nan, np.inf]), structure=facts),
            steps=1,
        )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: c.Marker(np.inf), "finite number"),
        (lambda: c.Marker(np.nan, "known"), "finite number"),
        (lambda: c.Marker(0, "mask"), "source"),
        (lambda: c.Structure(marker=0), "Marker"),
        (
            lambda: scsi.observe(
                jax.random.key(0),
                c.from_numpy(lambda rng, x: x, structure=c.Structure(marker=c.Marker(0, "latent"))),
                X,
            ),
            "array 0 of the latent",
        ),
    ],
)
def test_a_marker_that_cannot_be_read_is_refused(make, words):
    with pytest.raises(scsi.InputError, match=words):
        make()


def test_a_lopsided_kernel_is_found_the_right_way_round_and_undone():
    def function(rng, x):
        return rng.normal(1.2 * ndimage.convolve(x, LOPSIDED[..., None]) + 0.1, 0.002)

    found, (y, _) = c.identify(function, X), observed(function)
    assert_allclose(found.kernel, 1.2 * LOPSIDED, atol=0.003)
    assert error(found.invert, y, None, 0.0) < 0.5 * np.std((y - 0.1) / 1.2 - X)


def test_a_gaussian_blur_needs_no_inverse():
    found = c.identify(lambda rng, x: rng.normal(ndimage.gaussian_filter(x, (1, 1, 0)), 0.1), X)
    assert found.kernel.sum() == pytest.approx(1, abs=0.05)
    assert found.invert is None


@pytest.mark.parametrize(
    ("built_in", "name", "argument"),
    [
        (c.chain(c.motion_blur(3), c.gaussian_noise(0.01)), "invert", 0.0),
        (c.downsample(2, dither=True), "back_project", X.shape[1:]),
    ],
    ids=["motion", "downsampling"],
)
def test_a_black_box_gets_the_estimate_of_its_built_in_twin_and_it_is_saved(
    built_in, name, argument
):
    def function(key, x):
        return tuple(built_in.simulate(key, x))

    y, latents = scsi.observe(jax.random.key(0), built_in, X)
    saved = rebuild(describe(c.from_jax(function, structure=c.identify(function, X))))
    ours, theirs = (
        error(getattr(each.structure, name), y, latents, argument) for each in (saved, built_in)
    )
    assert ours == pytest.approx(theirs, rel=0.05)


def test_a_kernel_that_is_returned_is_undone_and_one_that_is_hidden_is_not():
    def function(rng, x):
        kernel = rng.dirichlet(np.full(9, 0.3)).reshape(3, 3)
        return ndimage.convolve(x, kernel[..., None]), kernel

    y, kernels = observed(function)
    assert error(c.identify(function, X).invert, y, kernels, 0.0) < 0.6 * np.std(y - X)
    assert c.identify(lambda rng, x: function(rng, x)[0], X).invert is None


def test_a_simulator_that_is_not_linear_gets_no_inverse():
    found = c.identify(lambda rng, x: np.round(3 * ndimage.convolve(x, LOPSIDED[..., None])), X)
    assert (found.invert, found.kernel) == (None, None)


def test_any_fixed_linear_measurement_gets_an_estimate_near_the_best_linear_one():
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(96, 256)) / 16
    x = 0.5 + ndimage.gaussian_filter(rng.normal(size=(4000, 16, 16)), (0, 1.5, 1.5))

    def function(rng, x):
        return rng.normal(matrix @ x.ravel(), 0.05)

    y = np.array([function(rng, each) for each in x])
    design, flat = np.column_stack([y, np.ones(len(y))]), x.reshape(len(x), -1)
    best = np.std(design @ np.linalg.lstsq(design, flat)[0] - flat)
    found = c.identify(function, x).back_project
    assert best < error(found, y, None, (16, 16), x) < 1.5 * best < 0.6 * x.std()


def test_the_budget_is_kept():
    channel = c.from_numpy(lambda rng, x: (ndimage.shift(x, (s := rng.random(), 0, 0), order=1), s))
    assert c.identify(channel, X, max_simulations=400).invert is None
    assert channel.runner.calls <= 400
