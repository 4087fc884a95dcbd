import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from scsi_jax import plots
from scsi_jax.errors import InputError

# Colab's Matplotlib calls its pyparsing by deprecated names.
pytestmark = pytest.mark.filterwarnings("error", r"ignore:'\w+' (argument is )?deprecated")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Plot, and return the figure's axes in place of a file."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def draw(panels, **options):
        plots.save(plots.examples(panels, **options), tmp_path / "picture.png")
        return figures[-1].axes

    return draw


def test_the_labels_of_an_axis_stay_apart(draw, rng):
    axes = draw({name: rng.uniform(-1.2, 0.8, (200, 2)) for name in "abc"})[0]
    axes.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert min(b.x0 - a.x1 for a, b in itertools.pairwise(boxes)) > 5


@pytest.mark.parametrize(
    ("kind", "shape"), [("points", (2,)), ("curves", (30, 2)), ("images", (6, 9))]
)
def test_a_picture_is_saved_whatever_the_values(rng, tmp_path, kind, shape):
    x = 1e-17 * rng.normal(size=(2, *shape))
    path = tmp_path / "new" / "picture.png"
    plots.save(
        plots.examples({"cost $_$": x, "diverged": np.full_like(x, np.inf)}, kind=kind), path
    )
    with Image.open(path) as picture:
        assert np.ptp(picture.convert("L")) > 200


def test_points_share_limits_in_any_units_despite_an_outlier(rng, draw):
    x = rng.uniform(1, 2, (500, 2)) * [1e-17, 1e6]
    x[0] *= 1e9
    left, right = draw({"a": x, "b": 2 * x}, kind="points", columns=["flux", "mass"])
    assert (left.get_xlim(), left.get_ylim()) == (right.get_xlim(), right.get_ylim())
    assert 0 < left.get_xlim()[0] < 1e-17 < 4e-17 < left.get_xlim()[1] < 7e-17
    assert 0 < left.get_ylim()[0] < 1e6 < 4e6 < left.get_ylim()[1] < 7e6
    assert (left.get_xlabel(), left.get_ylabel()) == ("flux", "mass")
    np.testing.assert_array_equal(right.collections[0].get_offsets(), 2 * x)


def test_panels_of_different_widths(rng, draw):
    panels = {"a": rng.random((50, 1)), "b": rng.random((50, 20))}
    histogram, *others = draw(panels, kind="points")
    assert histogram.patches[0].get_data().values.sum() == pytest.approx(100)
    assert [axes.get_xlabel() for axes in others[::2]] == ["Column 1", "Column 3", "Column 5"]


def test_the_noisiest_curve_lies_behind(rng, draw):
    smooth = np.tile(np.linspace(0, 1, 50), (2, 1))
    rows = draw({"smooth": smooth, "noisy": smooth + rng.normal(size=(2, 50))}, kind="curves")
    front, back = rows[1].lines
    np.testing.assert_array_equal(front.get_ydata(), smooth[1])
    assert front.get_zorder() > back.get_zorder()


def test_images_keep_their_values_and_show_gaps_in_grey(rng, draw):
    x = rng.uniform(0.2, 0.7, (1, 8, 8, 3))
    y = x + rng.normal(size=x.shape)
    y[0, 2, 3] = np.nan
    top, bottom = (axes.images[0].get_array() for axes in draw({"y": y, "x": x}, kind="images"))
    np.testing.assert_allclose(bottom, x[0])
    np.testing.assert_allclose(top[2, 3], 0.5)


@pytest.mark.parametrize("unit", [1e-17, 1e6])
def test_images_in_other_units_fill_the_range_of_brightness(draw, unit):
    ramp = np.linspace(0, 1, 64).reshape(1, 8, 8)
    (axes,) = draw({"x": (ramp + 3) * unit}, kind="images")
    np.testing.assert_allclose(axes.images[0].get_array()[..., 0], ramp[0], atol=0.01)


@pytest.mark.parametrize("shape", [(5, 24), (8, 8), (6, 3), (40,)])
def test_a_sinogram_has_its_own_brightness_and_leaves_the_layout_alone(rng, draw, shape):
    x, ramp = rng.uniform(0.2, 0.7, (1, 8, 8)), np.linspace(0, 1, np.prod(shape))
    top, bottom = draw({"observed": 20 * ramp.reshape(1, *shape), "sample": x}, kind="images")
    np.testing.assert_allclose(top.images[0].get_array()[..., 0].ravel(), ramp, atol=0.01)
    np.testing.assert_allclose(bottom.images[0].get_array()[..., 0], x[0])
    np.testing.assert_allclose([*top.bbox.size, *bottom.bbox.size], bottom.bbox.width)


def test_a_smaller_image_shares_the_brightness_of_the_signal(rng, draw):
    x = rng.uniform(100, 200, (1, 16, 16))
    x[0, :2, :2] = 170
    small = x.reshape(1, 8, 2, 8, 2).mean(axis=(2, 4))
    top, bottom = draw({"observed": small, "truth": x}, kind="images")
    np.testing.assert_allclose(top.images[0].get_array()[0, 0], bottom.images[0].get_array()[0, 0])


@pytest.mark.parametrize("shape", [(), (7,), (6, 9), (5, 5, 5, 2)])
def test_observations_of_another_shape_get_their_own_axes(rng, draw, shape):
    panels = {"observed": 50 + rng.random((1, *shape)), "sample": rng.random((1, 30))}
    left, right = draw(panels, kind="curves")
    assert left.get_title() == "observed"
    assert left.has_data()
    assert len(right.lines) == 1
    assert right.get_ylim()[1] < 2
    left, right, *_ = draw(panels, kind="points", columns=["flux"])
    assert (left.get_xlabel(), right.get_xlabel()) == ("Column 1", "flux")


@pytest.mark.parametrize(("count", "down", "across"), [(1, 1, 1), (7, 3, 3), (130, 10, 10)])
def test_a_grid_holds_the_first_images_in_reading_order(tmp_path, count, down, across):
    levels = np.arange(100, 100 + count, dtype=np.uint8)
    plots.save(plots.grid(np.tile(levels[:, None, None], (1, 8, 8))), tmp_path / "grid.png")
    with Image.open(tmp_path / "grid.png") as picture:
        centres = np.asarray(picture.convert("L").resize((across, down), Image.Resampling.NEAREST))
        assert picture.width == picture.height
    np.testing.assert_array_equal(centres.ravel()[:count], levels[:100])


def test_a_grid_needs_images(tmp_path):
    for shape in ((0, 8, 8), (5, 8), (1, 5, 5, 5, 1)):
        with pytest.raises(InputError, match="shape"):
            plots.save(plots.grid(np.zeros(shape)), tmp_path / "grid.png")


def test_bad_input(draw):
    with pytest.raises(InputError, match="points, curves, images"):
        draw({"x": np.zeros((3, 2))}, kind="bars")
    with pytest.raises(InputError, match="nothing to plot"):
        draw({"x": np.zeros((0, 2))}, kind="points")
    with pytest.raises(InputError, match="two axes"):
        draw({"x": np.zeros((1, 5, 5, 5, 1))}, kind="images")


def test_long_labels_wrap_so_that_the_legend_fits():
    x = np.random.default_rng(0).normal(size=(2, 64, 1)).cumsum(axis=1)
    figure = plots.examples({f"The result of the method number {i}": x + i for i in range(6)})
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert len(legend.get_texts()) == 6
    assert 0 <= legend.get_window_extent().x0 < legend.get_window_extent().x1 <= figure.bbox.width
