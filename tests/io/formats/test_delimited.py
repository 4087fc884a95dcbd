import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from scsi_jax.errors import InputError
from scsi_jax.io import as_table, read_latents, write

TABLE = "name,débit,y\nZoë,1.5,-2.25\nb c,1234.5,3e-17\nd,0.125,4\n"
VALUES = [[1.5, -2.25], [1234.5, 3e-17], [0.125, 4]]
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def read_text(text, codec="utf-8", **options):
        (tmp_path / "my table.csv").write_bytes(text.encode(codec))
        return as_table(tmp_path / "my table.csv", **options)

    return read_text


def rows_of(path, **options):
    return list(csv.reader(path.read_text("utf-8").splitlines(), **options))


@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(table, codec):
    dataset = table(TABLE, codec)
    assert_array_equal(dataset.values, VALUES)
    assert dataset.columns == ("débit", "y")
    assert any("data.encoding" in note for note in dataset.notes) == (codec == "cp1252")


def test_a_named_encoding(table):
    assert table("поток,y\n1.5,2\n", "cp1251", encoding="cp1251").columns == ("поток", "y")


SPELLINGS = {
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", "|"),
    "spaces": TABLE.replace("b c", '"b c"').replace(",", "   "),
    "padded": TABLE.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared": "sep=;\n" + SEMICOLONS,
    "thousands": TABLE.replace("1234.5", '"1,234.5"'),
    "thousands with points": SEMICOLONS.replace("1234,5", "1.234,5"),
    "typeset": TABLE.replace("-2", "−2").replace("1234", "1\u202f234").replace("1.5", "１．５"),
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "title": "Run 7, night of 3 May\n\n" + TABLE,
    "padded title": "Results,,\n,,\n" + TABLE,
    "settings above": "Exposure,30\nGain,2\n" + TABLE,
    "blank rows": TABLE.replace("\n", "\n\n,,\n"),
    "comments": '# a 5" lens\n# ' + TABLE.replace("\nd,", "\n# checked, twice\nd,"),
    "units": TABLE.replace("y\n", "y\n,[m/s],(K)\n"),
    "dashes for units": TABLE.replace("y\n", "y\n-,g,-\n"),
    "trailing delimiters": TABLE.replace("\n", ",\n"),
    "repeated header": TABLE.replace("\nd,", "\nname,débit,y\nd,"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(table, spelling):
    dataset = table(SPELLINGS[spelling])
    assert_array_equal(dataset.values, np.array(VALUES), strict=True)
    assert dataset.columns == ("débit", "y")
    assert [list(c.cells) for c in dataset.fields if c.role != "signal"] == [["Zoë", "b c", "d"]]


@pytest.mark.parametrize(
    ("text", "values", "columns", "note"),
    [
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]], None, "data.header"),
        ("Title\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]], None, "skipped line 1"),
        ("a,1.5\nb,3\nc,4\n", [[1.5], [3], [4]], None, "data.header"),
        (",2\n3.5,4\n", [[np.nan, 2], [3.5, 4]], None, "data.header"),
        ("1,5;2\n3;4,5\n", [[1.5, 2], [3, 4.5]], None, "data.header"),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]], None, "data.header"),
        ("0,1\n1.5,2.5\n", [[1.5, 2.5]], ("0", "1"), "data.header"),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]], ("0", "1"), "data.header"),
        ("id,400,500\na,1.5,2\nb,3,4\n", [[1.5, 2], [3, 4]], ("400", "500"), "data.header"),
        ("id,400,500\n7,1.5,2\n9,3,4\n", [[1.5, 2], [3, 4]], ("400", "500"), "data.header"),
        ("x y\n1 1.5 2\n2 3 4\n", [[1.5, 2], [3, 4]], ("x", "y"), "data.columns"),
        ("flux\n1,5\n2,25\n", [[1.5], [2.25]], ("flux",), "data.delimiter"),
        ("total flux\n1.5\n\n2\n", [[1.5], [2]], ("total flux",), "line 3"),
        ("1,5\n2,25\n", [[1, 5], [2, 25]], None, "data.decimal"),
        ("x;y\n1.234;2\n", [[1.234, 2]], ("x", "y"), "data.decimal"),
    ],
)
def test_assumptions_are_stated(table, text, values, columns, note):
    dataset = table(text)
    assert_array_equal(dataset.values, values)
    assert dataset.columns == columns
    assert note in " ".join(dataset.notes)


def test_a_plain_table_needs_no_notes(table):
    assert table("x,y\n1,2\n3,4\n").notes == ()


def test_options_settle_what_is_ambiguous(table):
    wavelengths = "400,500\n" + "1.5,2\n0.5,3\n" * 6
    with pytest.raises(InputError, match=r"line 1.*data\.header"):
        table(wavelengths)
    assert table(wavelengths, header="yes").columns == ("400", "500")
    assert len(table(wavelengths, header="no").values) == 13
    assert table("x;y\n1,234;2\n", decimal="comma").values[0, 0] == 1.234
    assert table("x;y\n1,234;2\n", decimal=".").values[0, 0] == 1234
    assert table("x:y\n1:2\n", delimiter=":").columns == ("x", "y")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (" \n\n", {}, "is empty"),
        ("x,y\n", {}, "no rows of numbers"),
        ("\x01\x02\3\4\0\0abcdefghijklmnop", {}, "not text"),
        ("PK\3\4\0\0abcdefghijklmnop", {}, "another format than its name says"),
        ("x,y\n1,2\n\n3,oops\n5,6\n", {}, 'line 4: "oops" in column y'),
        ("x,y\n1,oops\n3,4\n5,6\n", {}, 'line 2: "oops" in column y'),
        ("x\n#DIV/0!\n3\n5\n", {}, "line 2"),
        ("about 1.5,2\n3.5,4\n5,6\n", {}, "line 1.*data.header"),
        ("x,y\n1.5,2\n3,4\n5,1_0\n", {}, "line 4"),
        ("x,y\n1.5,2\n3,4\n5", {}, "line 4: 1 cells"),
        ("x,y\n1.5,2\n3,4\n5,6,7\n", {}, "line 4: 3 cells"),
        ("x,y,z\n1.5,2\n3,4\n", {}, "3 names"),
        ("x;y\n1,234;2\n", {}, "decimals or thousands"),
        ("x;y\n1,5;2,5\n3.5;4,5\n", {}, "line 3.*one mark"),
        ("x,y\n1.5,2%\n3,4%\n", {}, "with a unit"),
        (TABLE + "Total,1236,1.75\n", {}, "line 5 sums up"),
        ("id,name\n1,a\n", {}, "no column of measurements"),
        (TABLE, {"columns": "z"}, "no column z.*name, débit, y"),
        (TABLE, {"columns": "y", "id_columns": "y"}, "in both"),
        (TABLE, {"header": "maybe"}, "yes or no"),
        (TABLE, {"encoding": "klingon"}, "such as utf-8"),
        (TABLE, {"encoding": "ascii"}, "not ascii"),
    ],
)
def test_faults_are_named(table, text, options, message):
    with pytest.raises(InputError, match=message):
        table(text, **options)


def test_missing_values_are_nan_and_can_be_located(table):
    """The last rows lie in a second block."""
    dataset = table("id,x,y\n" + "1,0.5,2\n" * 22_000 + "\n2,,n/a\n3,-inf,NaN\n")
    assert_array_equal(dataset.values[-3:], [[0.5, 2], [np.nan, np.nan], [-np.inf, np.nan]])
    assert dataset.locate(22_000, 1).endswith("my table.csv, line 22003, column y")


def test_ids_are_told_from_values(table):
    lines = [f"{i},00{i},{2**60 + i},{7 * i},{i}.5,{3 * i},2020_{i}" for i in range(12)]
    text = "\n".join(["n,code,source,star_id,index,grid,night", *lines])
    assert table(text).columns == ("index", "grid")
    assert table(text, columns="GRID, 1").columns == ("n", "grid")
    assert table(text, id_columns="code,source,grid").columns == ("n", "star_id", "index")


def test_results_keep_names_ids_and_order(table, tmp_path):
    like = table('x;id;y;=note\n1,5;007;2;=1+1\n3;-05:12;4;"a;b"\n5;+A1;6;@c\n')
    results = np.float32([[0.1, -1e-17], [2, 3], [4, 5]])
    write(tmp_path / "out.csv", [results[:2], results[2:]], like, shape=(3, 2))
    assert rows_of(tmp_path / "out.csv") == [
        ["x", "id", "y", "'=note"],
        ["0.1", "007", "-1e-17", "'=1+1"],
        ["2.0", "'-05:12", "3.0", "a;b"],
        ["4.0", "'+A1", "5.0", "'@c"],
    ]


def test_results_of_another_shape_keep_what_fits(table, tmp_path):
    like, path = table(TABLE), tmp_path / "out.tsv"
    write(path, [np.ones((3, 3))], like, shape=(3, 3))
    assert rows_of(path, delimiter="\t")[:2] == [
        ["name", "value_0", "value_1", "value_2"],
        ["Zoë", "1.0", "1.0", "1.0"],
    ]
    write(path, [np.ones((1, 2))], like, shape=(1, 2))
    assert rows_of(path, delimiter="\t") == [["débit", "y"], ["1.0", "1.0"]]


def test_no_header_in_gives_none_out(table, tmp_path):
    write(tmp_path / "out.csv", [np.ones((2, 2))], table("1.5,2\n3,4\n"), shape=(2, 2))
    assert_array_equal(np.loadtxt(tmp_path / "out.csv", delimiter=","), np.ones((2, 2)))


@settings(max_examples=30, deadline=None)
@given(values=arrays(float, (4, 3), elements=st.floats(-1e15, 1e15)))
def test_numbers_survive_a_round_trip(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "round trip.csv"
    write(path, [values], shape=values.shape)
    assert_array_equal(as_table(path).values, values)


def test_one_column_of_latents_is_flat(tmp_path):
    (tmp_path / "q.csv").write_text("file,quality\na.jpg,10\nb.jpg,30\n")
    assert_array_equal(read_latents(tmp_path / "q.csv"), np.array([10.0, 30.0]), strict=True)
