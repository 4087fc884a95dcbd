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

    def draw(observed, draws, **options):
        plots.save(plots.posterior(observed, draws, **options), tmp_path / "picture.png")
        return figures[-1].axes

    return draw


def labelled(axes):
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


@pytest.mark.parametrize(
    ("kind", "shape"), [("points", (2,)), ("curves", (30, 2)), ("images", (6, 9))]
)
def test_a_picture_is_saved_when_nothing_is_seen_and_draws_diverge(rng, tmp_path, kind, shape):
    draws = 1e-17 * rng.normal(size=(2, 2, *shape))
    draws[:, 0] = np.inf
    path = tmp_path / "new" / "picture.png"
    plots.save(
        plots.posterior(np.full((2, *shape), np.nan), draws, kind=kind, columns=["cost $_$"]), path
    )
    with Image.open(path) as picture:
        assert np.ptp(picture.convert("L")) > 200


def test_the_rows_of_images(rng, draw):
    draws, truth = rng.random((5, 1, 8, 8)), rng.random((1, 8, 8))
    sinogram = np.linspace(0, 20, 60).reshape(1, 5, 12)
    rows = draw(sinogram, draws, kind="images", truth=truth)
    observed, first, second, mean, spread, last = (axes.images[0].get_array() for axes in rows)
    np.testing.assert_allclose(observed[..., 0], sinogram[0] / 20, atol=0.01)
    shown = np.stack([first, second, mean, last])[:, None, ..., 0]
    np.testing.assert_allclose(shown, [draws[0], draws[1], draws.mean(axis=0), truth])
    np.testing.assert_allclose(spread, draws.std(axis=0, ddof=1)[0])
    assert rows[4].images[0].colorbar.vmin == 0


def test_one_draw_has_no_mean_or_spread(rng, draw):
    x = rng.random((1, 12, 8, 8))
    cells = draw(x[0], x, kind="images")
    assert [axes.get_ylabel() for axes in cells[::10]] == ["observed", "draw"]
    assert set(labelled(draw(x[0, :1, 0], x[:, :1, 0], kind="curves")[0])) == {"observed", "draw"}
    assert set(labelled(draw(x[0, :1, 0], x[:, :1, 0], kind="points")[0])) == {"observed", "draws"}


def test_the_band_holds_nine_draws_in_ten(draw):
    curve = np.sin(np.arange(20.0))[None]
    (axes,) = draw(curve + 0.1, curve + np.linspace(-1, 1, 101)[:, None, None], kind="curves")
    drawn = labelled(axes)
    np.testing.assert_allclose(drawn["mean"].get_ydata(), curve[0], atol=1e-12)
    np.testing.assert_allclose(drawn["observed"].get_ydata(), curve[0] + 0.1)
    index, edge = drawn["90% of draws"].get_paths()[0].vertices.T
    np.testing.assert_allclose(abs(edge - np.sin(index)), 0.9)


@pytest.mark.parametrize(("length", "unit"), [(5, 1), (20, 1e3)])
def test_a_curve_of_another_length_or_unit_is_drawn_apart(rng, draw, length, unit):
    observed = unit * rng.random((1, length))
    left, right = draw(observed, rng.random((9, 1, 20)), kind="curves")
    np.testing.assert_array_equal(left.lines[0].get_ydata(), observed[0])
    assert "observed" not in labelled(right)


def test_clouds_share_a_scale_and_mark_what_is_known(rng, draw):
    truth = np.array([[0.0, 0, 0], [500, 900, 0]])
    draws, observed = truth + rng.normal(size=(50, 2, 3)), truth.copy()
    draws[:, 1, 1], observed[1, 0] = 900, np.nan
    left, right = draw(observed, draws, kind="points", truth=truth, columns=["flux", "mass"])
    drawn = labelled(right)
    np.testing.assert_allclose(drawn["draws"].get_offsets(), draws[:, 1, :2])
    np.testing.assert_allclose(drawn["mean"].get_offsets()[0], draws[:, 1, :2].mean(axis=0))
    np.testing.assert_allclose(drawn["truth"].get_offsets()[0], truth[1, :2])
    np.testing.assert_allclose(drawn["observed"].get_ydata(), 900)
    np.testing.assert_allclose(left.viewLim.size, right.viewLim.size)
    assert max(right.viewLim.size) < 10
    assert right.viewLim.contains(500, 900)
    assert (left.get_xlabel(), left.get_ylabel()) == ("flux", "mass")


def test_one_column_gives_a_histogram(rng, draw):
    (axes,) = draw(np.array([[1, np.nan, 3]]), rng.random((200, 1, 1)), kind="points")
    assert labelled(axes)["draws"].get_data().values.sum() == pytest.approx(100)
    assert axes.get_title() == "Observed 1, ?, 3"
    assert "observed" not in labelled(axes)


def test_bad_input(draw):
    x = np.zeros((4, 3, 2))
    with pytest.raises(InputError, match="points, curves, images"):
        draw(x[0], x, kind="bars")
    for draws in (x[:0], x[:, :2], x[0]):
        with pytest.raises(InputError, match="for each observation"):
            draw(x[0], draws, kind="points")
    with pytest.raises(InputError, match="truth has shape"):
        draw(x[0], x, kind="points", truth=x[0, :2])
    with pytest.raises(InputError, match="two axes"):
        draw(x[0], np.zeros((2, 3, 5, 5, 5, 1)), kind="images")
