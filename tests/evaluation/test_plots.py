import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from scsi_jax.errors import InputError
from scsi_jax.evaluation.plots import plot_examples

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Plot, and return the figure's axes in place of a file."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def draw(panels, **options):
        plot_examples(tmp_path / "picture.png", panels, **options)
        return figures[-1].axes

    return draw


@pytest.mark.parametrize(
    ("kind", "shape"), [("points", (2,)), ("curves", (30, 2)), ("images", (6, 9))]
)
def test_a_picture_is_saved_whatever_the_values(rng, tmp_path, kind, shape):
    x = 1e-17 * rng.normal(size=(2, *shape))
    path = tmp_path / "new" / "picture.png"
    plot_examples(path, {"cost $_$": x, "diverged": np.full_like(x, np.inf)}, kind=kind)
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


def test_bad_input(draw):
    with pytest.raises(InputError, match="points, curves, images"):
        draw({"x": np.zeros((3, 2))}, kind="bars")
    with pytest.raises(InputError, match="nothing to plot"):
        draw({"x": np.zeros((0, 2))}, kind="points")
    with pytest.raises(InputError, match="two axes"):
        draw({"x": np.zeros((1, 5, 5, 5, 1))}, kind="images")
