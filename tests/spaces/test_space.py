import dataclasses
import json

import numpy as np
import pytest

from scsi_jax.errors import InputError
from scsi_jax.spaces.axes import guess_axes
from scsi_jax.spaces.space import Space


@pytest.mark.parametrize(
    ("shape", "given", "axes", "grid", "channels"),
    [
        ((5,), None, "C", (), 5),
        ((4, 4), None, "CC", (), 16),
        ((200,), None, "X", (200,), 1),
        ((200,), "C", "C", (), 200),
        ((200, 3), None, "XC", (200,), 3),
        ((200, 12), None, "YX", (200, 12), 1),
        ((200, 12), "tc", "TC", (200,), 12),
        ((3, 20, 30), "CYX", "CYX", (20, 30), 3),
        ((20, 30, 3), None, "YXC", (20, 30), 3),
        ((9, 20, 30), "ZYX", "ZYX", (9, 20, 30), 1),
    ],
)
def test_the_axes_say_what_is_grid_and_what_is_channel(shape, given, axes, grid, channels):
    space = Space(shape, given)
    assert (space.axes, space.grid, space.channels) == (axes, grid, channels)
    assert (space.is_table, space.is_image) == (not grid, len(grid) == 2)


def test_a_sample_tells_a_table_from_a_line():
    noise = np.random.default_rng(0).normal(size=(100, 200))
    assert guess_axes((200,), noise) == "C"
    assert guess_axes((200,), noise.cumsum(axis=1)) == "X"


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("HWC", "T, Z, Y, X and C"),
        ("", "T, Z, Y, X and C"),
        (3, "T, Z, Y, X and C"),
        ("YYC", "each axis once"),
        ("YCX", "first or last"),
        ("YX", r"shape \(8, 8, 3\)"),
    ],
)
def test_bad_axes_are_refused(axes, message):
    with pytest.raises(InputError, match=message):
        Space((8, 8, 3), axes)


def test_a_space_clips_and_survives_json():
    space = Space((2,), columns=["a", "b"], units=["m", "s"], bounds={"b": (0, np.inf)})
    again = Space.from_json(json.loads(json.dumps(space.to_json(), allow_nan=False)))
    assert again == space != dataclasses.replace(space, bounds=None)
    assert again.clip(np.array([[-1.0, -2.0], [3.0, 4.0]])).tolist() == [[-1, 0], [3, 4]]
    with pytest.raises(dataclasses.FrozenInstanceError):
        space.axes = "X"
