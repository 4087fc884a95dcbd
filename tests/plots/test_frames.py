import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import plots
from scsi_jax.errors import InputError

RNG = np.random.default_rng(0)


def images(figure):
    return [axes.images[0] for axes in figure.axes if axes.images]


def test_the_panels_and_their_scales():
    clean = np.zeros((120, 180))
    clean[90:110, 20:40] = np.arange(20) % 4
    observed, predicted = clean + RNG.normal(size=clean.shape), clean / 2
    observed[0, 0] = 1e6
    figure = plots.frame(observed, clean, std=clean + 1, predicted=predicted, crops=1)
    first, result, residual, std, zoom, *_ = shown = images(figure)
    assert len(shown) == 8
    assert_array_equal(residual.get_array(), observed - predicted)
    assert_array_equal(std.get_array(), clean + 1)
    assert first.get_clim() == result.get_clim() == zoom.get_clim()
    assert first.get_clim()[1] < 10
    assert -residual.get_clim()[0] == residual.get_clim()[1] < 10
    left, right, bottom, top = (int(end + 0.5) for end in zoom.get_extent())
    assert_array_equal(zoom.get_array(), observed[top:bottom, left:right])
    assert clean[top:bottom, left:right].sum() == clean.sum()
    assert first.axes.patches[0].get_xy() == (left - 0.5, top - 0.5)


def test_uint8_is_on_the_scale_of_the_result():
    pixels = RNG.integers(0, 256, (1, 40, 40, 1), np.uint8)
    assert_allclose(images(plots.frame(pixels, pixels[0, ..., 0] / 255))[2].get_array(), 0)


def test_a_large_frame_is_thinned_and_its_crops_are_apart():
    x = RNG.random((2100, 1500), np.float32)
    shown = images(plots.frame(x, x, crops=3))
    assert [image.get_array().shape for image in shown[::3]] == [(700, 500), *[(128, 128)] * 3]
    corners = np.array([image.get_extent()[::3] for image in shown[3::3]])
    assert np.all(np.abs(corners - np.roll(corners, 1, 0)).max(axis=1) >= 128)


def test_a_signal_is_drawn_as_lines():
    clean = np.zeros(50_000)
    clean[30_000:30_200] = np.sin(np.arange(200) / 9)
    observed = clean + RNG.normal(size=clean.shape)
    figure = plots.frame(observed, clean, crops=1)
    index, residual = figure.axes[3].lines[0].get_data()
    assert index[0] <= 30_000 < 30_199 <= index[-1]
    assert_array_equal(residual, (observed - clean)[index])


@pytest.mark.parametrize(
    ("shape", "fill"),
    [
        *((shape, None) for shape in [(5, 6), (30, 300, 2), (40, 40, 7), (7,), (1, 500, 2)]),
        *((shape, fill) for shape in [(5, 6), (1, 40, 40, 3), (1, 500)] for fill in (0.0, np.nan)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_frame_can_be_drawn(shape, fill):
    x = RNG.random(shape) if fill is None else np.full(shape, fill)
    x.flat[:2] = np.nan, np.inf
    plots.frame(x, x, std=x, crops=int(fill is None)).savefig(io.BytesIO(), dpi=20)


def test_faults_name_the_argument():
    x = np.ones((3, 20, 20, 1))
    with pytest.raises(InputError, match=r"give observed\[0\]"):
        plots.frame(x, x)
    with pytest.raises(InputError, match=r"std has shape \(10, 20, 1\)"):
        plots.frame(x[0], x[0], std=x[0, :10])
    with pytest.raises(InputError, match="crops"):
        plots.frame(x[0], x[0], crops=-1)
