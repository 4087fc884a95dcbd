"""Whatever text is written reads back, and no spreadsheet runs it."""

import csv
import warnings

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi

FORMULAS = ["-2+3", "=1+1", "+1-1", "@SUM(1)", "\t=1", "\r=1", " =1", "-1e3*2", "＝1", "-05:12"]
CONTROLS = ["a\0b", "a\1b", "\x1b[0m", "a\vb", "a\fb", "a\x1a", "a\rb", "a\nb", "a\n1,2,3", "#"]
CONTROLS += ["a\x7fb", "a\x85b", "a\u2028b", "a\uffffb", "a\udc80b", "a\n# b", "a\\"]


def table_of(cells, name="flux"):
    values = np.arange(len(cells)) - 2.5
    return {"star": cells, name: values, "size": 2 * values + 0.25}


@pytest.mark.parametrize(("suffix", "delimiter"), [("csv", ","), ("tsv", "\t")])
def test_formulas_are_guarded_and_read_back(tmp_path, suffix, delimiter):
    others = ["-5", "+0.5", "-1e-3", "-", "'a", "a=1"]
    cells = [*FORMULAS, "'=1", *others]
    scsi.write(path := tmp_path / f"a.{suffix}", table_of(cells, "-2+x"))
    with path.open(newline="", encoding="utf-8") as file:
        names, *rows = csv.reader(file, delimiter=delimiter)
    assert names == ["star", "'-2+x", "size"]
    assert [row[0] for row in rows] == [f"'{cell}" for cell in (*FORMULAS, "'=1")] + others
    assert rows[0][1:] == ["-2.5", "-4.75"]
    table = scsi.read(path)
    assert (table["star"].tolist(), table.columns) == (cells, ("-2+x", "size"))


@pytest.mark.filterwarnings("ignore:.*spelt out")
def test_a_sheet_stores_formulas_as_text(tmp_path):
    scsi.write(path := tmp_path / "a.xlsx", table_of([*FORMULAS, "'=1"], "=x"))
    sheet = openpyxl.load_workbook(path).active
    assert {cell.data_type for cell in (*sheet["A"], *sheet[1])} == {"s"}
    assert sheet["B2"].value == -2.5
    assert scsi.read(path)["star"][[0, 1, -1]].tolist() == ["-2+3", "=1+1", "'=1"]


@pytest.mark.parametrize(
    "suffix",
    [
        "csv",
        "tsv",
        "xlsx",
        "vot",
        "ecsv",
        "fits",
        "tbl",
        "mrt",
        "cat",
        "parquet",
        "h5",
        "npz",
        "mat",
    ],
)
def test_control_characters_read_back(tmp_path, suffix):
    given = table_of(CONTROLS, "flux\0\1\r\x0b" + "'" * 40 + "g")
    with pytest.warns(UserWarning, match="spelt out"):
        scsi.write(path := tmp_path / f"a.{suffix}", given)
    with warnings.catch_warnings(action="ignore"):
        table = scsi.read(path)
    assert_array_equal(table, np.transpose(list(given.values())[1:]))
    assert table["star"][0] == r"a\x00b"
    assert table["star"][1] in ("a\1b", r"a\x01b")
    assert len(set(table["star"])) == len(CONTROLS)


@pytest.mark.parametrize("suffix", ["vot", "fits", "ecsv"])
def test_control_characters_in_a_unit(tmp_path, suffix):
    with pytest.warns(UserWarning, match="spelt out"):
        scsi.write(path := tmp_path / f"a.{suffix}", table_of(["a", "b"], "flux [m\1]"))
    assert scsi.read(path).shape == (2, 2)
