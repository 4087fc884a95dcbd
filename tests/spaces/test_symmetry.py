"""The groups, against NumPy's and SciPy's own moves, and the refusal of those that do not suit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import scsi_jax as scsi
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.training.augmentation import randomly_moved
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.symmetry import read_symmetry
from scsi_jax.spaces.units import Units

pytestmark = pytest.mark.brief

NOISE = scsi.channels.gaussian_noise(1.0)


def roll(rng, x):
    return np.roll(x, rng.integers(len(x)))


def rolls(x, axes):
    return [np.roll(x, steps, axes) for steps in np.ndindex(*(x.shape[a] for a in axes))]


def turns(x):
    return [np.rot90(x, k) for k in range(4)]


ORBITS = {
    "line": ("shift", (6,), lambda x: rolls(x, [0])),
    "line of two channels": (
        ["flip", "shift"],
        (6, 2),
        lambda x: rolls(x, [0]) + rolls(x[::-1], [0]),
    ),
    "torus": ("shift", (5, 6, 3), lambda x: rolls(x, [0, 1])),
    "mirror": ("flip", (5, 6), lambda x: [x, x[:, ::-1]]),
    "square": (["rotation", "flip"], (5, 5, 2), lambda x: turns(x) + turns(x[::-1])),
    "function": (roll, (6,), lambda x: rolls(x, [0])),
    "generators": (
        [lambda rng, x: np.roll(x, 1), lambda rng, x: -x],
        (3,),
        lambda x: rolls(x, [0]) + rolls(-x, [0]),
    ),
    "no permutation": (lambda rng, x: 3 - x, (2,), lambda x: [x, 3 - x]),
}


@pytest.mark.parametrize("in_training", [False, True])
@pytest.mark.parametrize(("given", "shape", "orbit"), ORBITS.values(), ids=ORBITS)
def test_draws_cover_the_orbit_evenly(given, shape, orbit, in_training):
    """In training each value has units of its own, which the move must see through."""
    rng, symmetry = np.random.default_rng(0), read_symmetry(given, Space(shape))
    x = rng.normal(size=shape)
    copies = np.repeat(x[None], 1200, axis=0)
    if in_training:
        units = Units(rng.normal(size=shape), rng.uniform(1, 2, shape))
        move = jax.jit(lambda key, x: randomly_moved(key, symmetry, units, x))
        found = units.unstandardise(np.asarray(move(jax.random.key(0), units.standardise(copies))))
    else:
        found = symmetry.apply(rng, copies)
    gaps = np.stack([abs(found - each).reshape(len(found), -1).max(axis=1) for each in orbit(x)])
    assert gaps.min(axis=0).max() < 1e-5
    assert stats.chisquare(np.bincount(gaps.argmin(axis=0), minlength=len(gaps))).pvalue > 1e-4


def test_coordinates_are_rotated_uniformly_and_never_mirrored():
    """By Archimedes, each coordinate of a uniform point of the sphere is uniform."""
    axes = np.repeat(np.eye(3)[None], 2000, axis=0)
    found = read_symmetry("rotation", Space((3, 3))).apply(np.random.default_rng(0), axes)
    assert_allclose(found @ found.mT, axes, atol=1e-9)
    assert_allclose(np.linalg.det(found), 1)
    assert stats.kstest(found.reshape(-1, 9), stats.uniform(-1, 2).cdf).pvalue.min() > 1e-4


def test_a_function_gets_its_channels_first_if_the_user_has_them_so():
    y = np.random.default_rng(0).normal(size=(20, 2, 8, 6))
    symmetry = read_problem(y, NOISE, axes="CYX", symmetry=lambda rng, x: x[::-1]).symmetry
    x = np.moveaxis(y, 1, -1)
    assert_array_equal(symmetry.table.applied(np.ones(20, int), x), x[..., ::-1])


def test_functions_are_told_apart_by_what_they_do():
    def identity(function):
        return read_symmetry(function, Space((6,))).identity()

    assert identity(roll) == identity(lambda rng, x: np.roll(x, rng.integers(6)))
    assert identity(roll) != identity(lambda rng, x: np.roll(x, 2 * rng.integers(3)))


ROWS = np.random.default_rng(0).normal(size=(20, 3))
MIXED = scsi.io.named(ROWS, ["u", "v", "w"], ["km", "km", "s"])


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        (ROWS, {"symmetry": "mirror"}, "Give .shift., .flip., .rotation., a function"),
        (ROWS, {"symmetry": "shift", "axes": "C"}, 'no order.*axes="X"'),
        (ROWS, {"symmetry": "flip", "bounds": (-9, [7, 8, 9])}, "different bounds"),
        (ROWS, {"symmetry": "rotation", "bounds": (0, 9)}, "about the origin"),
        (MIXED, {"symmetry": "rotation"}, "different units"),
        (ROWS[:, :1], {"symmetry": "flip"}, "nothing to move"),
        (np.ones((20, 8, 9)), {"symmetry": "rotation"}, "square images"),
        (ROWS, {"symmetry": lambda rng, x: x[1:]}, r"returned shape \(2,\)"),
        (ROWS, {"symmetry": lambda x: x}, "raised TypeError"),
        (ROWS, {"symmetry": lambda rng, x: x * np.nan}, "NaN"),
        (ROWS, {"symmetry": lambda rng, x: -x, "bounds": (0, 9)}, "outside them"),
        (ROWS, {"symmetry": "flip", "method": "mixture"}, 'cannot follow.*method="scsi"'),
        (np.ones((1, 64, 64)), {"symmetry": "flip", "method": "patches"}, 'other than "shift"'),
    ],
)
def test_a_symmetry_that_does_not_suit_is_refused(y, keywords, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(y, NOISE, **keywords)
