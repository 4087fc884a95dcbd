from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from scsi_jax import plots
from scsi_jax.errors import InputError

# Colab's Matplotlib calls its pyparsing by deprecated names.
pytestmark = pytest.mark.filterwarnings("error", r"ignore:'\w+' (argument is )?deprecated")

RNG = np.random.default_rng(0)


def normal_model(columns=("a", "b"), replicas=True):
    """Column i is N(100 i, 1). Its intervals reach ``level / 100`` to each side."""

    def generate(n):
        return RNG.normal(100 * np.arange(len(columns)), size=(n, len(columns)))

    def interval(statistic, level):
        if not replicas:
            raise InputError("This model has no replicas.")
        middle = statistic(generate(200_000))
        return middle - level / 100, middle + level / 100

    shape = (len(columns),)
    return SimpleNamespace(shape=shape, columns=columns, generate=generate, interval=interval)


def drawn(axes):
    return {patch.get_label(): patch.get_data() for patch in axes.patches}


def test_each_column_has_its_density_inside_a_band_that_is_never_negative(tmp_path):
    figure = plots.law(normal_model(), level=0.8)
    plots.save(figure, tmp_path / "law.png")
    assert [axes.get_xlabel() for axes in figure.axes] == ["a", "b"]
    found = drawn(figure.axes[1])
    density, edges, _ = found["Learnt law"]
    exact = np.diff(norm.cdf(edges, 100)) / np.diff(edges)
    np.testing.assert_allclose(density, exact, atol=0.015)
    high, _, low = found["80% interval"]
    np.testing.assert_allclose((high - low)[exact > 0.05], 0.016)
    assert low.min() == 0


def test_a_model_without_replicas_has_no_band():
    assert list(drawn(plots.law(normal_model(replicas=False)).axes[0])) == ["Learnt law"]


def test_observations_go_by_name_and_their_gaps_and_huge_errors_do_not_spoil_the_axes():
    a = np.r_[RNG.normal(0, 2, 20_000), 1e6 * RNG.normal(size=20_000), np.full(9_000, np.nan)]
    figure = plots.law(normal_model(), {"b": a + 100, "a": a})
    density, edges, _ = drawn(figure.axes[0])["Observed"]
    assert 4 < edges[-1] < 8
    np.testing.assert_allclose(
        density, np.diff(norm.cdf(edges, 0, 2)) / np.diff(edges) / 2, atol=0.015
    )


def test_a_wide_table_shows_its_first_columns():
    assert len(plots.law(normal_model(tuple("abcdefghijklmn"), replicas=False)).axes) == 12


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(InputError, match="Leave them out"):
        plots.law(normal_model(), np.zeros((20, 3)))
    with pytest.raises(InputError, match="not that of a row"):
        plots.law(SimpleNamespace(shape=(8, 8)))
