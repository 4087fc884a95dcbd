import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError


def doubts(table, **given):
    with warnings.catch_warnings(record=True, action="always") as caught:
        io.warn(io.as_table(table), **given)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "names",
    [
        *("flux,flux_err", "flux,e_flux", "flux,fluxerr", "flux,err_flux", "flux,flux error"),
        *(
            "f_1,f_err_1",
            "flux,flux_unc",
            "flux,sigma_flux",
            "flux,flux.sd",
            "flux,error",
            "y,se",
            "b,std.error",
        ),
        *("MAG_AUTO,MAGERR_AUTO", "psfMag_g,psfMagErr_g", "mag_g,err_g", "g_mag,g_err"),
        *("w1mpro,w1sigmpro", "j_m,j_msigcom", "betahat,sebetahat", "[Fe/H],e_[Fe/H]"),
    ],
)
def test_error_bars_are_no_signal(read_text, names):
    table = read_text(f"{names}\n1.5,0.25\n2.5,0.5\n")
    assert table.columns == (names.split(",")[0],)
    assert_array_equal(table.errors, [[0.25], [0.5]])
    assert "error_bars()" in doubts(table)
    assert not doubts(table, known=True)
    assert read_text(f"{names}\n1.5,0.25\n", columns=names).shape == (1, 2)


@pytest.mark.parametrize("names", ["a,e", "height,terrain", "x,berry", "ra,sep", "nal,signal_2"])
def test_other_names_are_signal(read_text, names):
    table = read_text(f"{names}\n1.5,0.25\n2.5,0.5\n")
    assert (table.shape, doubts(table)) == ((2, 2), "")


@pytest.mark.parametrize("names", ["y,dy", "mass,sigma", "Hmag,e_Jmag"])
def test_what_may_be_an_error_bar_stays_with_a_warning(read_text, names):
    table = read_text(f"{names}\n1.5,0.25\n2.5,0.5\n")
    assert table.shape == (2, 2)
    assert "may hold error bars" in doubts(table)


@pytest.mark.parametrize(
    "text",
    [
        "m,E_m,e_m\n5,0.4,0.1\n",
        "m,m_err_lo,m_err_hi\n5,0.1,0.4\n",
        "m,merr1,merr2\n5,0.4,-0.1\n",
    ],
)
def test_two_error_bars(read_text, text):
    assert {k: v.item() for k, v in read_text(text).errors.items()} == {"minus": 0.1, "plus": 0.4}


def test_error_bars_come_in_the_units_of_their_signal(read_text):
    assert_allclose(read_text("f,f_err\nJy,mJy\n1.5,20\n").errors, [[0.02]])
    assert_array_equal(read_text("f,f_ivar\n1.5,4\n2.5,0\n").errors, [[0.5], [np.inf]])
    with pytest.raises(InputError, match="g has no error bars"):
        _ = read_text("f,f_err,g\n1.5,2,3\n").errors


@pytest.mark.parametrize(
    ("text", "marks"),
    [
        ("x\n<0.3\n≤0.3\n>9\n2\n", [-1, -1, 1, 0]),
        ("l_x,x\n<,0.3\n,2\n>,9\n", [-1, 0, 1]),
        ("x,x_op\n0.3,<\n2,=\n", [-1, 0]),
        ("x,x_upper_limit\n0.3,1\n2,0\n", [-1, 0]),
        ("x,is_upper_limit\n0.3,TRUE\n2,FALSE\n", [-1, 0]),
        ("x,x_ul,x_ll\n0.3,1,0\n2,0,0\n9,0,1\n", [-1, 0, 1]),
    ],
)
def test_limits(read_text, tmp_path, text, marks):
    table = read_text(text)
    assert (table.columns, table.limits[:, 0].tolist()) == (("x",), marks)
    assert "is a limit" in doubts(table)
    assert not doubts(table, limits=True)
    for name in ("copy.csv", "copy.fits", "copy.parquet"):
        io.write(tmp_path / name, table)
        assert io.as_table(tmp_path / name).limits[:, 0].tolist() == marks


def test_a_flag_that_names_no_side_is_no_signal_and_is_pointed_out(read_text):
    table = read_text("mass,masslim\n0.3,1\n2,0\n9,-1\n")
    assert (table.columns, table.has_limits) == (("mass",), False)
    assert "mass_upper_limit" in doubts(table)


def column_of(kind):
    rng = np.random.default_rng(0)
    return {
        "magnitudes": rng.normal(20, 1, 400),
        "fluxes": rng.lognormal(5, 2, 400),
        "velocities": rng.normal(0, 3000, 400),
        "counts": rng.poisson(3, 400),
        "many counts": rng.poisson(100, 400),
        "yes or no": rng.integers(0, 2, 400),
        "signs": rng.integers(-1, 2, 400),
        "rounded": rng.normal(0, 20, 400).round(1),
        "spike": rng.lognormal(3, 0.1, 400) * rng.integers(0, 2, 400),
        "saturated": rng.normal(200, 40, 400).clip(max=255),
    }[kind].astype(float)


@pytest.mark.parametrize(
    ("kind", "marker"),
    [
        *(("magnitudes", marker) for marker in (-99, -999, 99.0, 99.99, -9.999, -1, 1e20)),
        *(("fluxes", marker) for marker in (-99, -1, 9999, 99)),
        *(("velocities", -999), ("counts", -9999), ("counts", 99), ("yes or no", -99)),
    ],
)
def test_a_marker_of_missing_values_is_pointed_out_and_can_be_named(kind, marker):
    cells = column_of(kind)
    cells[::20] = marker
    with pytest.warns(UserWarning, match=r"may mean \"missing\".*data\.missing"):
        io.read(cells)
    table = io.read(cells.astype(np.float32), missing=marker)
    assert_array_equal(np.isnan(table.values[:, 0]), cells == marker)


@pytest.mark.parametrize(
    "kind",
    ["fluxes", "counts", "many counts", "yes or no", "signs", "rounded", "spike", "saturated"],
)
def test_honest_repeats_give_no_warning(kind):
    assert not doubts(column_of(kind))


@pytest.mark.parametrize("missing", ["mag=99,-999", {"mag": [99, -999], "size": -999}])
def test_markers_by_column(read_text, missing):
    table = read_text("mag,size\n99.000,99\n-999,-999.0\n1.5,2\n", missing=missing)
    assert_array_equal(table.values, [[np.nan, 99], [np.nan, np.nan], [1.5, 2]])


def test_whole_numbers_stay_whole(read_text):
    for table in (read_text("x,n\n1.0,3\n2.0,4\n"), io.as_table({"x": [1.0, 2], "n": [3, 4]})):
        assert (table["x"].dtype, table["n"].dtype, table.values.dtype) == (float, np.int64, float)


def test_flags_are_carried_along_and_can_be_asked_for(read_text):
    table = read_text("x,FLAGS,treated\n1.5,0,TRUE\n2.5,16,FALSE\n")
    assert table.columns == ("x",)
    assert_array_equal(table[["FLAGS", "treated"]].values, [[0, 1], [16, 0]])


@pytest.mark.parametrize("largest", [10, 12, 100, 1000])
def test_the_tail_of_sparse_counts_is_no_marker(largest):
    assert not doubts(np.repeat([0.0, 1, 2, largest], [900, 80, 17, 3]))
