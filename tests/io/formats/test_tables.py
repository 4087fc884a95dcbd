"""What is peculiar to each format of tables. test_round_trips has what they share."""

import bz2
import datetime
import gzip
import lzma
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from astropy.io import fits
from numpy.testing import assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io import limits

VALUES = np.array([[1.5, 20.25], [2.75, 31.5], [0.5, 12.0]])
CSV = "flux,size\n1.5,20.25\n2.75,31.5\n0.5,12.0\n"
RULE = "-" * 80
DESCRIPTION = f"""Byte-by-byte Description of file: table1.dat
{RULE}
   Bytes Format Units   Label   Explanations
{RULE}
   1-  5  A5    ---     Name    Its name
       7  A1    ---     DE-     Sign of the declination
   8-  9  I2    deg     DEd     Its degrees
      11  A1    ---   l_Flux    Limit flag
  12- 16  F5.1  mJy     Flux    ?=-99 The flux, which is described
                                 on two lines
  18- 20  F3.1  mJy   e_Flux    ? Its error
{RULE}
"""
CDS_ROWS = "M 31  +41   12.5 0.5\nM 104 -11 < 10.0\nM 87  +12  -99.0   \n"
IPAC = (
    "\\fixlen = T\n\\ a comment\n"
    "|   name|  flux| count|\n|   char|double|   int|\n|       |   mJy|      |\n"
    "|   null|  null|  -999|\n    M 31    1.5   -999\n   M 104   null      7\n"
)


def votable(data, fields='<FIELD name="x" datatype="double"/>', table=""):
    return (
        f'<?xml version="1.0"?>\n<VOTABLE version="1.3"><RESOURCE><TABLE {table}>{fields}'
        f"<DATA>{data}</DATA></TABLE></RESOURCE></VOTABLE>\n"
    )


@pytest.mark.parametrize(("suffix", "library"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma)])
def test_compressed_text(tmp_path, suffix, library):
    packed = library.compress(CSV.encode("utf-16"))
    for name, content in [
        (f"a.csv{suffix}", packed),
        ("a.csv", packed),
        ("b.csv.gz", CSV.encode()),
    ]:
        (tmp_path / name).write_bytes(content)
        assert_array_equal(table := io.read(tmp_path / name), VALUES)
    io.write(tmp_path / f"out.csv{suffix}", table)
    assert library.decompress((tmp_path / f"out.csv{suffix}").read_bytes()).decode() == CSV
    (tmp_path / "a.csv").write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        io.read(tmp_path / "a.csv")


def test_a_zip_of_one_table(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
        archive.writestr("__MACOSX/._a.csv", "")
    assert_array_equal(io.read(path), VALUES)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", CSV)
    with pytest.raises(InputError, match=r"a\.csv, b\.csv"):
        io.read(path)


@pytest.mark.parametrize("has_readme", [False, True])
def test_cds(read_text, tmp_path, has_readme):
    if has_readme:
        other = DESCRIPTION.replace("table1", "table2").replace("mJy", "Jy ")
        (tmp_path / "ReadMe").write_text(f"A catalogue\n\n{other}\n{DESCRIPTION}\n(End)\n")
    table = read_text(
        CDS_ROWS if has_readme else f"Title: x\n{DESCRIPTION}{CDS_ROWS}", "table1.dat"
    )
    assert (table.columns, table.units) == (("Flux",), ("mJy",))
    assert_array_equal(table, [[12.5], [10], [np.nan]])
    assert_array_equal(table.errors["std"], [[0.5], [np.nan], [np.nan]])
    assert table.limits[:, 0].tolist() == [0, -1, 0]
    assert table["Name"].tolist() == ["M 31", "M 104", "M 87"]


def test_ipac(read_text):
    table = read_text(IPAC, "a.tbl")
    assert (table.columns, table.units) == (("flux", "count"), ("mJy", ""))
    assert_array_equal(table, [[1.5, np.nan], [np.nan, 7]])
    assert_array_equal(read_text("|  flux|\n   1.5\n  null\n", "a.txt"), [[1.5], [np.nan]])
    with pytest.raises(InputError, match=r"line 7.*between the bars"):
        read_text(IPAC.replace("    1.5", "-1234.5"), "a.tbl")


def test_sextractor(read_text):
    table = read_text(
        "#   1 NUMBER     Running object number\n#   2 FLUX_APER  Flux in apertures  [count]\n"
        "#   4 MAG_AUTO   A magnitude  [mag]\n#   5 MAGERR_AUTO  Its error  [mag]\n#   6 FLAGS\n"
        "1 10.5 20.5 17.25 0.5 0\n2 11.5 21.5 99.0 99.0 3\n",
        "a.cat",
        missing="99",
    )
    assert table.columns == ("FLUX_APER", "FLUX_APER_1", "MAG_AUTO")
    assert table.units == ("ct", "ct", "mag")
    assert_array_equal(table[["MAG_AUTO"]].errors, [[0.5], [np.nan]])


def test_ecsv_under_another_name_with_null(read_text):
    table = read_text(
        "# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n"
        "# - {name: source, datatype: int64, meta: {ucd: meta.id}}\n"
        "# - {name: parallax, datatype: float64, unit: mas}\nsource,parallax\n4,1.5\n9,null\n"
    )
    assert (table.columns, table.units) == (("parallax",), ("mas",))
    assert_array_equal(table, [[1.5], [np.nan]])


def test_ecsv_runs_no_code(read_text, tmp_path):
    with pytest.raises(InputError, match="ECSV"):
        read_text(
            "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: x, datatype: float64}\n"
            f"# meta: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']\nx\n1.5\n"
        )
    assert not (tmp_path / "ran").exists()


def test_a_votable_with_nulls_and_several_tables(read_text):
    fields = (
        '<FIELD name="HR" ID="c1" datatype="int" ucd="meta.id;meta.main"/>'
        '<FIELD name="B-V" ID="c2" datatype="float" unit="mag"/>'
        '<FIELD name="n" datatype="short"><VALUES null="-1"/></FIELD>'
    )
    rows = "<TR><TD>7</TD><TD>0.5</TD><TD>-1</TD></TR><TR><TD>9</TD><TD/><TD>3</TD></TR>"
    second = '<TABLE name="b"><FIELD name="x" datatype="int"/><DATA><TABLEDATA><TR><TD>4</TD></TR>'
    text = votable(f"<TABLEDATA>{rows}</TABLEDATA>", fields)
    text = text.replace("</RESOURCE>", f"{second}</TABLEDATA></DATA></TABLE></RESOURCE>")
    table = read_text(text, "a.vot")
    assert (table.columns, table.units) == (("B-V", "n"), ("mag", ""))
    assert_array_equal(table, [[0.5, np.nan], [np.nan, 3]])
    assert "data.key" in table.notes[0]
    assert_array_equal(read_text(text, "a.txt", key="b"), [[4]])


def test_a_votable_reaches_for_nothing_else(read_text, tmp_path):
    (other := tmp_path / "rows").write_bytes(np.array([1.5], ">f8").tobytes())
    for kind in ("BINARY", "FITS"):
        with pytest.raises(InputError, match="not fetched"):
            read_text(votable(f'<{kind}><STREAM href="{other.as_uri()}"/></{kind}>'), "a.vot")
    entity = f'<!DOCTYPE VOTABLE [<!ENTITY a SYSTEM "{other.as_uri()}">]>\n<VOTABLE'
    with pytest.raises(InputError, match="entity"):
        read_text(votable("").replace("<VOTABLE", entity), "a.vot")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (votable("<TABLEDATA/>", table='nrows="9999999999"'), "past the limit"),
        (votable("", '<FIELD name="x" datatype="char" arraysize="9999999999"/>'), "past the limit"),
        (
            votable("", '<FIELD name="x" datatype="char" arraysize="9999999999*"/>'),
            "past the limit",
        ),
        (votable("<TABLEDATA><TR></TR></TABLEDATA>"), "0 cells for 1 fields"),
        (votable("<TABLEDATA><TR><TD>1.5</TD></TR></TABLEDATA>")[:-30], "cut short"),
        (votable("<TABLEDATA/>"), "no table with rows"),
    ],
    ids=range(6),
)
def test_faulty_votables(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, "a.vot")


def test_a_workbook_as_people_lay_one_out(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes on the run"
    sheet = book.create_sheet("Night 2")
    day = datetime.datetime(2020, 5, 3)
    for row in [
        ["Photometry"],
        [],
        ["sample", "day", "flux", "size"],
        [None, None, "mJy", "arcsec"],
        ["007", day, 1.234, "20.25"],
        ["012", day, "<0.3", "#N/A"],
        ["013", day, 2, None],
        [],
        ["Measured by the night shift"],
    ]:
        sheet.append([None, *row])
    book.save(path := tmp_path / "a.xlsx")
    table = io.as_table(path)
    assert (table.columns, table.units) == (("flux", "size"), ("mJy", "arcsec"))
    assert_array_equal(table, [[1.234, 20.25], [0.3, np.nan], [2, np.nan]])
    assert (table["sample"][0], table["day"][0], table.limits[1, 0]) == ("007", "2020-05-03", -1)
    with pytest.raises(InputError, match="Sheet, Night 2"):
        io.read(path, key="Night 3")
    for content, message in [("=D5*2", "cell E7 holds a formula"), ("#DIV/0!", "line 7")]:
        sheet["E7"] = content
        book.save(path)
        with pytest.raises(InputError, match=message):
            io.read(path)


def test_text_stays_text_in_a_workbook(tmp_path):
    names = ["=1+1", "007", "1-2", "#N/A"]
    given = {"name": names, "source_id": [2**60 + 1, 1, 2, 3], "x": np.float32([0.1, 2, 3, np.nan])}
    io.write(tmp_path / "a.xlsx", np.float32(given["x"]), like=given)
    _, *rows = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [(row[0].value, row[0].data_type) for row in rows] == [(name, "s") for name in names]
    assert [cell.value for cell in rows[0][1:]] == [str(2**60 + 1), 0.1]


def test_matlab(tmp_path):
    names = np.array(["a", "bc", "d"], object)
    columns = {"name": names, "flux": VALUES[:, 0], "size": VALUES[:, 1:]}
    records = np.array([tuple(row) for row in VALUES], [("flux", object), ("size", object)])
    for content in ({"y": VALUES, "gain": 2.0}, {"s": records}, {"s": columns}, columns):
        scipy.io.savemat(path := tmp_path / "a.mat", content, do_compression=True)
        assert_array_equal(table := io.read(path), VALUES)
        assert table.columns == (None if "y" in content else ("flux", "size"))
    assert table["name"].tolist() == ["a", "bc", "d"]
    scipy.io.savemat(path, {"y": scipy.sparse.eye(3).tocsc()})
    assert_array_equal(io.read(path), np.eye(3))


def test_matlab_7_3_stores_its_axes_in_reverse(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["y"] = VALUES.T
        file["y"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_array_equal(io.read(path), VALUES)


def test_hdf5_attributes(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["t"] = np.int16([10, -32767, 30])
        file["t"].attrs.update(units="K", _FillValue=np.int16([-32767]), scale_factor=0.5)
    table = io.read(path)
    assert table.units == ("K",)
    assert_array_equal(table, [[5], [np.nan], [15]])


def test_a_frame_that_pandas_stored_in_blocks(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = "frame"
        group["axis0"], group["axis1"] = np.bytes_(["count", "flux"]), np.arange(3)
        group["block0_items"], group["block0_values"] = np.bytes_(["flux"]), VALUES[:, :1]
        group["block1_items"], group["block1_values"] = np.bytes_(["count"]), [[4], [2], [7]]
    table = io.read(path)
    assert (table.columns, table.values[0].tolist()) == (("count", "flux"), [4, 1.5])


def test_fits_as_topcat_and_vizier_write_it(tmp_path):
    description = fits.PrimaryHDU(np.frombuffer(b"<VOTABLE/>", np.uint8))
    description.header["VOTMETA"] = True
    columns = [fits.Column("n", "I3", array=[777, 0]), fits.Column("x", "F5.1", array=[1.5, 888.8])]
    fits.HDUList([description, fits.TableHDU.from_columns(columns)]).writeto(tmp_path / "a.fits")
    blanked = (tmp_path / "a.fits").read_bytes().replace(b"777", b"   ").replace(b"888.8", b" " * 5)
    (tmp_path / "a.fits").write_bytes(blanked)
    assert_array_equal(io.read(tmp_path / "a.fits"), [[np.nan, 1.5], [0, np.nan]])


@pytest.mark.parametrize("null", [7, 7 - 2**15])
def test_the_null_of_unsigned_numbers_in_fits(tmp_path, null):
    column = fits.Column("n", "I", bzero=2**15, null=null, array=np.uint16([1, 7, 60_000]))
    fits.BinTableHDU.from_columns([column]).writeto(tmp_path / "a.fits")
    assert_array_equal(io.read(tmp_path / "a.fits"), [[1], [np.nan], [60_000]])


@pytest.mark.parametrize("suffix", [".csv.gz", ".ecsv.gz", ".vot.xz", ".xlsx", ".parquet", ".mat"])
def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch, suffix):
    path, zeros = tmp_path / f"a{suffix}", np.zeros((1200, 4))
    if suffix == ".mat":
        scipy.io.savemat(path, {"s": {"y": zeros}}, do_compression=True)
    else:
        io.write(path, zeros)
    for name in ("TEXT_BYTES", "PARSED_BYTES", "LOADED_BYTES"):
        monkeypatch.setattr(limits, name, 19_000)
    assert path.stat().st_size < 19_000
    with pytest.raises(InputError, match="past the limit"):
        io.read(path)


def test_a_long_text_that_is_stored_once(tmp_path):
    words = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["a" * 10**5])
    table = pa.table({"name": words, "x": np.zeros(10**5)})
    pq.write_table(
        table, tmp_path / "a.parquet", store_schema=False, dictionary_pagesize_limit=2**24
    )
    with pytest.raises(InputError, match="past the limit"):
        io.read(tmp_path / "a.parquet")


@pytest.mark.parametrize(
    ("suffix", "module"),
    [
        (".ecsv", "astropy.io.ascii"),
        (".vot", "astropy.io.votable"),
        (".parquet", "pyarrow.parquet"),
        (".xlsx", "openpyxl"),
    ],
)
def test_a_missing_library_is_named_with_its_install_command(tmp_path, monkeypatch, suffix, module):
    io.write(path := tmp_path / f"a{suffix}", VALUES)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install .*\[tables\]"):
        io.read(path)
    with pytest.raises(InputError, match=r"pip install .*\[tables\]"):
        io.check_output(path, VALUES.shape)


@pytest.mark.parametrize(("name", "remedy"), [("a.xls", "xlsx"), ("a.rds", "write.csv")])
def test_other_formats_get_a_remedy(read_text, name, remedy):
    with pytest.raises(InputError, match=remedy):
        read_text("1,2\n", name)


@pytest.mark.parametrize("version", ['version="1.1"', "version = 'v1.2'", 'version="1.4"', ""])
def test_an_empty_whole_number_is_missing_in_a_votable_of_any_version(read_text, version):
    rows = "<TR><TD>7</TD></TR><TR><TD/></TR><TR><TD>0</TD></TR>"
    table = f'<FIELD name="n" datatype="int"/><DATA><TABLEDATA>{rows}</TABLEDATA></DATA>'
    text = f"<VOTABLE {version}><RESOURCE><TABLE>{table}</TABLE></RESOURCE></VOTABLE>"
    assert_array_equal(read_text(text, "a.vot"), [[7], [np.nan], [0]])


@pytest.mark.parametrize("packing", ["gzip", "bz2", "zip"])
def test_fits_counts_at_its_unpacked_size_whatever_its_name_and_header(
    tmp_path, monkeypatch, packing
):
    io.write(path := tmp_path / "a.fits", np.ones((3, 2)))
    monkeypatch.setattr(limits, "LOADED_BYTES", 2**16)
    plain = path.read_bytes()
    for content in (plain, plain + bytes(2**17)):
        if packing == "zip":
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("a.fits", content)
        else:
            path.write_bytes({"gzip": gzip, "bz2": bz2}[packing].compress(content))
        if content is plain:
            assert_array_equal(io.read(path), np.ones((3, 2)))
    with pytest.raises(InputError, match="unpacked"):
        io.read(path)


def test_very_many_short_cells_are_refused_before_they_fill_the_memory(tmp_path, monkeypatch):
    io.write(tmp_path / "long.ecsv", np.ones((500, 2)))
    io.write(tmp_path / "wide.csv", np.ones((2, 500)))
    monkeypatch.setattr(limits, "PARSED_CELLS", 1000)
    monkeypatch.setattr(limits, "LINE_CELLS", 400)
    for name in ("long.ecsv", "wide.csv"):
        with pytest.raises(InputError, match=r"past the limit of .* cells"):
            io.read(tmp_path / name)
