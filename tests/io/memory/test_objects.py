import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError

VALUES = np.array([[1.5, 20], [np.nan, 31], [0.5, np.nan]])
MASKED = np.ma.array(np.nan_to_num(VALUES, nan=7), mask=np.isnan(VALUES))
CELLS = {"name": ["a", "b", "c"], "g": [1.5, None, 0.5], "r": [20, 31, None]}


def astropy_table(kind):
    columns = {"g": MaskedColumn(MASKED[:, 0], unit="mJy"), "r": MASKED[:, 1].astype(int)}
    seen = Time([59000, 59001, 59002], format="mjd")
    return kind({"name": CELLS["name"], **columns, "seen": seen}, meta={"survey": "x"})


@pytest.mark.parametrize(
    "given",
    [
        MASKED,
        list(MASKED),
        [list(row) for row in MASKED],
        Masked(MASKED.data, MASKED.mask),
        Masked(MASKED.data * u.mJy, MASKED.mask),
        list(Masked(MASKED.data, MASKED.mask)),
        [[1.5, 20], [None, 31], [0.5, None]],
        CELLS,
        [{"g": 1.5, "r": 20}, {"r": 31}, {"r": None, "g": 0.5}],
        pd.DataFrame(CELLS),
        pd.DataFrame(CELLS).convert_dtypes(),
        pd.DataFrame(CELLS).convert_dtypes().to_numpy()[:, 1:],
        pd.DataFrame(CELLS).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame(CELLS).astype({"name": "category", "g": object}),
        pd.DataFrame(CELLS).set_index("name"),
        pd.DataFrame(CELLS).assign(day=pd.date_range("2020", periods=3), good=True),
        pl.DataFrame(CELLS),
        pl.DataFrame(CELLS).cast({"name": pl.Categorical}),
        pa.table(CELLS),
        pa.record_batch(CELLS),
        astropy_table(Table),
        astropy_table(QTable),
        astropy_table(Table)["name", "g", "r"].as_array(),
    ],
    ids=lambda given: type(given).__name__,
)
def test_every_kind_of_table_keeps_its_gaps(given):
    assert_array_equal(io.as_table(given), VALUES)


@pytest.mark.parametrize(
    "given",
    [
        VALUES[:, 0],
        CELLS["g"],
        pd.Series(CELLS["g"], dtype="Float64"),
        pd.array(CELLS["g"], dtype="Float64"),
        pl.Series("g", CELLS["g"]),
        pa.array(CELLS["g"]),
        astropy_table(Table)["g"],
        astropy_table(QTable)["g"],
    ],
    ids=lambda given: type(given).__name__,
)
def test_one_column(given):
    table = io.as_table(given)
    assert_array_equal(table, VALUES[:, :1])
    assert np.shape(table.like(np.ones((3, 1)))) == (3,)


def test_a_data_frame_comes_back_with_its_index_and_other_columns():
    frame = pd.DataFrame(CELLS, index=pd.Index([7, 3, 5], name="star")).astype({"name": "category"})
    table = io.as_table(frame).matched(["r", "g"])
    assert_array_equal(table, VALUES[:, ::-1])
    result = table.like(np.array([[10.0, 1], [20, 2], [30, 3]]))
    pd.testing.assert_frame_equal(result, frame.assign(g=[1.0, 2, 3], r=[10.0, 20, 30]))


@pytest.mark.parametrize("kind", [Table, QTable])
def test_an_astropy_table_comes_back_in_its_own_units(kind):
    table = io.as_table(astropy_table(kind)).matched(["g", "r"], ["Jy", ""])
    assert_allclose(table, VALUES * [1e-3, 1])
    result = table.like(np.ones((3, 2)))
    assert (type(result), result.meta, result["g"].unit) == (kind, {"survey": "x"}, u.mJy)
    assert_allclose(np.asarray(result["g"]), 1000)
    assert isinstance(result["seen"], Time)


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table])
def test_an_arrow_table_comes_back_as_one(kind):
    result = io.as_table(kind(CELLS)).like(np.ones((3, 2)))
    assert result.equals(kind({"name": CELLS["name"], "g": [1.0] * 3, "r": [1.0] * 3}))


@pytest.mark.parametrize(
    ("unit", "wanted", "factor"),
    [("Jy", "mJy", 1e3), ("km/s", "m s-1", 1e3), ("degrees", "arcsec", 3600), ("10-3W", "mW", 1)],
)
def test_units_are_converted(unit, wanted, factor):
    table = io.named(np.ones((2, 1)), ["x"], [unit]).matched(["x"], [wanted])
    assert_allclose(table, factor)
    assert_allclose(table.unmatched(table.values), 1)


@pytest.mark.parametrize(
    ("unit", "wanted"), [("Jy", "mag"), ("deg_C", "K"), ("[Msun]", "Msun"), ("widgets", "m")]
)
def test_units_that_are_no_multiples_are_refused(unit, wanted):
    with pytest.raises(InputError, match="no multiple"):
        io.named(np.ones((2, 1)), ["x"], [unit]).matched(["x"], [wanted])


def test_a_quantity_is_converted_and_comes_back_as_one():
    table = io.as_table([[1, 2] * u.Jy, [3, 4] * u.mJy]).matched(None, ["mJy"])
    assert_allclose(table, [[1000, 2000], [3, 4]])
    assert u.allclose(table.like(table.values), [[1, 2], [0.003, 0.004]] * u.Jy)


def test_columns_are_matched_by_name_or_with_a_warning():
    with pytest.raises(InputError, match="needs each of g, i"):
        io.as_table(CELLS).matched(["g", "i"])
    with pytest.warns(UserWarning, match="by position"):
        io.warn(io.as_table(CELLS).matched(["x", "y"]))


def test_counts_in_bytes_keep_their_scale():
    counts = np.arange(12, dtype=np.uint8).reshape(4, 3)
    for given in (counts, pd.DataFrame(counts)):
        assert_array_equal(io.as_table(given).values, counts.astype(float), strict=True)
    with pytest.warns(UserWarning, match="divided by 255"):
        io.warn(io.as_table(np.zeros((4, 784), np.uint8)))


def test_a_list_of_astropy_rows_keeps_masks_and_units():
    cells = np.ma.array([[1.5, 2.5], [3.5, 4.5]], mask=[[0, 1], [0, 0]])
    given = Table(cells, names=["a", "b"], units=["m", "s"])
    table = io.read([given[1], given[0]])
    assert_array_equal(table, [[3.5, 4.5], [1.5, np.nan]])
    assert (table.units, "a" in table, "c" in table) == (("m", "s"), True, False)
    expected = pd.DataFrame({"a": [3.5, 1.5], "b": [4.5, np.nan]})
    pd.testing.assert_frame_equal(pd.DataFrame(dict(table)), expected)
    with pytest.raises(InputError, match="several tables"):
        io.read([given[0], given.copy()[1]])
    with pytest.raises(InputError, match="type generator"):
        io.read(row for row in cells)


def test_columns_in_any_order_are_matched_and_put_back():
    table = io.read({"a": [1.5], "b": [2.5], "c": [3.5]}).matched(["c", "a", "b"])
    assert_array_equal(table, [[3.5, 1.5, 2.5]])
    assert_array_equal(table.unmatched(table.values), [[1.5, 2.5, 3.5]])
