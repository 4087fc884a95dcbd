"""Random tables, written by other libraries or by ours, read back the same."""

import os
import zlib

import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy import table as astropy
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io.text import parser

SEEDS = range(int(os.environ.get("SCSI_TEST_SEEDS", 3)))
NAMES = ["flux", "g", "K", "mag", "Teff", "log_g", "v_rad", "x1", "period", "size", "z", "count"]
UNITS = ["mJy", "km / s", "mag", "K", "arcsec", "solMass", "", "d"]

pytestmark = pytest.mark.filterwarnings("ignore")


def random_table(seed, gaps=True, labels=True, most=30):
    """A data frame, the names of its measurements, and their units. Each test gets its own."""
    test = os.environ["PYTEST_CURRENT_TEST"].rpartition("::")[2]
    rng = np.random.default_rng([seed, zlib.crc32(test.encode())])
    n, d = [3, 12, most][seed % 3], rng.integers(1, 6)
    names = rng.choice(NAMES, d, replace=False).tolist()
    frame = pd.DataFrame()
    for name in names:
        wide = rng.normal(size=n) * 10.0 ** rng.integers(-12, 12)
        frame[name] = [wide, rng.normal(20, 3, n).round(2), 2 + rng.poisson(30, n)][rng.integers(3)]
    if gaps and d > 1:
        is_gap = rng.random((n, d)) < rng.choice([0, 0.3])
        is_gap[np.arange(n), rng.integers(d, size=n)] = is_gap[-1] = False
        frame = frame.mask(is_gap)
    if labels and rng.random() < 0.6:
        frame.insert(rng.integers(d + 1), "name", [f"NGC {i}" for i in rng.permutation(n)])
    if labels and rng.random() < 0.4:
        frame.insert(0, "source_id", 2**60 + rng.permutation(n))
    return frame, names, rng.choice(UNITS, d).tolist()


def assert_same(table, frame, names, units=None, rtol=0.0):
    assert table.columns == tuple(names)
    assert_allclose(table, frame[names].to_numpy(float), rtol=rtol)
    for name in frame.columns.difference(names):
        assert list(map(str, table[name])) == list(map(str, frame[name]))
    if units and any(units):
        assert [bool(unit) for unit in table.units] == [bool(unit) for unit in units]
        assert_allclose(table.matched(names, units), np.asarray(table))


PANDAS = {
    "a.csv": lambda frame, path: frame.to_csv(path),
    "b.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "c.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", na_rep="NA"),
    "d.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "e.txt": lambda frame, path: frame.to_csv(path, sep=" ", na_rep="NA", index_label=False),
    "f.csv": lambda frame, path: frame.to_csv(path, quoting=1, index=False),
    "g.parquet": lambda frame, path: frame.set_axis(frame.index[::-1] ** 2).to_parquet(path),
    "h.xlsx": lambda frame, path: frame.to_excel(path),
    "i.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "j.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
}


@pytest.mark.parametrize("name", PANDAS)
def test_data_frames(tmp_path, name):
    for seed in SEEDS:
        frame, names, _ = random_table(seed, most=parser.SAMPLE_ROWS + 5)
        frame = frame.drop(columns=["source_id"] * name.endswith("xlsx"), errors="ignore")
        PANDAS[name](frame, tmp_path / name)
        assert_same(io.read(tmp_path / name), frame, names, rtol=1e-15)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("index", [True, False])
def test_data_frames_with_numbered_columns_or_two_levels(tmp_path, suffix, index):
    path = tmp_path / f"a{suffix}"
    write = pd.DataFrame.to_csv if suffix == ".csv" else pd.DataFrame.to_excel
    for seed in range(max(4, len(SEEDS))):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.poisson(rng.choice([4, 50]), (12, 4)))
        write(frame, path, index=index)
        assert_array_equal(io.read(path), frame)
        lower = [["g", "r"], [0, 1], ["mean", "max"], [4.5, 8.0]][seed % 4]
        frame.columns = pd.MultiIndex.from_product([["flux", "size"], lower])
        frame.index.name = [None, "star"][rng.integers(2)]
        write(frame, path, index=index or suffix == ".xlsx")
        assert_array_equal(table := io.read(path), frame)
        assert table.columns[2] == f"size_{lower[0]}"


@pytest.mark.parametrize(
    ("name", "options", "has_units"),
    [
        ("a.ecsv", {}, True),
        ("a.ecsv", {"serialize_method": "data_mask", "delimiter": ","}, True),
        ("a.vot", {"format": "votable"}, True),
        ("a.xml", {"format": "votable", "tabledata_format": "binary2"}, True),
        ("a.tbl", {"format": "ascii.ipac"}, True),
        ("a.txt", {"format": "ascii.mrt"}, True),
        ("a.fits", {}, True),
        ("a.fits", {"serialize_method": "data_mask"}, True),
        ("a.parquet", {}, True),
        ("a.h5", {"path": "t", "serialize_meta": True}, True),
        ("a.h5", {"path": "t"}, False),
        ("a.rdb", {}, False),
        ("a.csv", {}, False),
        ("a.txt", {"format": "ascii.basic"}, False),
        ("a.txt", {"format": "ascii.commented_header"}, False),
        ("a.txt", {"format": "ascii.fixed_width"}, False),
        ("a.txt", {"format": "ascii.fixed_width_two_line"}, False),
        ("a.txt", {"format": "ascii.rst"}, False),
    ],
    ids=str,
)
def test_astropy_tables(tmp_path, name, options, has_units):
    for seed in SEEDS:
        frame, names, units = random_table(seed)
        table = astropy.Table.from_pandas(frame, units=dict(zip(names, units, strict=True)))
        table.write(tmp_path / name, overwrite=True, **options)
        rtol = 1e-6 if options.get("format") == "ascii.mrt" else 0
        assert_same(io.read(tmp_path / name), frame, names, has_units and units, rtol)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
def test_savetxt(tmp_path, delimiter):
    for seed in SEEDS:
        frame, names, _ = random_table(seed, labels=False)
        prose = ["", "Run 7, taken on 3 May\n", "the fluxes of 12 stars\nseed = 4\n"][seed % 3]
        for header in (prose, prose + " ".join(names), prose + delimiter.join(names)):
            np.savetxt(path := tmp_path / "a.txt", frame, delimiter=delimiter, header=header)
            assert_array_equal(table := io.read(path), frame)
            assert table.columns == (None if header == prose else tuple(names))


WITH_UNITS = [".ecsv", ".vot", ".tbl", ".mrt", ".cat", ".parquet", ".mat", ".fits", ".h5", ".npz"]


@pytest.mark.parametrize("suffix", [*WITH_UNITS, ".csv", ".tsv.gz", ".rdb", ".xlsx"])
def test_our_own_writers(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    for seed in SEEDS:
        frame, names, units = random_table(seed)
        frame = frame.replace(" ", "_", regex=True) if suffix == ".cat" else frame
        like = astropy.Table.from_pandas(frame, units=dict(zip(names, units, strict=True)))
        frame[names] *= 2
        values = frame[names].to_numpy(float)
        io.write(path, np.array_split(values, 2), like=like, shape=values.shape)
        assert_same(io.read(path), frame, names, suffix in WITH_UNITS and units, rtol=1e-15)
        io.write(path, values[:12])
        assert_allclose(io.read(path), values[:12], rtol=1e-15)


@pytest.mark.parametrize("suffix", [*WITH_UNITS, ".csv", ".xlsx"])
def test_awkward_rows_are_not_lost(tmp_path, suffix):
    values = np.float16([[1.5, 2], [np.nan, np.nan], [3, 4], [np.nan, 5]])
    beside = {"name": ["# a", "#7", "b|c", ""], "objid": np.uint64([2**63 + 1, 2, 3, 4])}
    for labels in (beside, {}):
        io.write(
            path := tmp_path / f"a{suffix}", {**labels, "400": values[:, 0], "500": values[:, 1]}
        )
        assert_array_equal(table := io.read(path), values)
        assert [name[-3:] for name in table.columns] == ["400", "500"]


@pytest.mark.parametrize("suffix", [".ecsv", ".parquet", ".mat"])
def test_arrays_of_more_axes(tmp_path, suffix):
    values = np.random.default_rng(0).normal(size=(4, 3, 2))
    io.write(tmp_path / f"a{suffix}", values)
    assert_array_equal(io.read(tmp_path / f"a{suffix}"), values)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_row_of_units_is_written_where_the_input_had_one(read_text, tmp_path, suffix):
    for units in [("mJy", "km/s"), ("widgets", "furlongs"), ("", "mag")]:
        like = read_text("name,flux,speed\n,({}),({})\na,1.5,2\nb,3,4\n".format(*units))
        io.write(tmp_path / f"out{suffix}", np.ones((2, 2)), like)
        assert io.read(tmp_path / f"out{suffix}").units == units


def test_damage_gives_the_same_numbers_or_an_input_error(read_text):
    """Rows that were not touched must not vanish, shift or change, unless a note says so."""
    pieces = [*'",;\t #|<-%\n\0\\', "NA", "1e999", "\r", "[", "é", "----", "\n\n", "0,1"]
    for seed in range(40 * len(SEEDS)):
        rng = np.random.default_rng(seed)
        values = rng.normal(20, 3, (12, 3)).round(2)
        lines = [
            "name,x,y,z",
            ",mJy,km/s,K",
            *(f"s{i},{a},{b},{c}" for i, (a, b, c) in enumerate(values)),
        ]
        lines = [line.replace(",", ",;\t|"[seed % 4]) for line in lines]
        i = rng.integers(len(lines))
        at = rng.integers(len(lines[i]) + 1)
        lines[i] = (
            lines[i][:at] + pieces[rng.integers(len(pieces))] + lines[i][at + rng.integers(3) :]
        )
        try:
            table = read_text("\n".join(lines))
        except InputError as error:
            assert "cannot be read as" not in str(error), lines  # noqa: PT017
            continue
        untouched = {tuple(row) for j, row in enumerate(values, 2) if j != i}
        is_said = i < 2 and any("Only copied" in note for note in table.notes)
        assert is_said or untouched <= set(map(tuple, table.values)), lines
        assert len(table) <= len(values) + 1, lines


@pytest.mark.parametrize("suffix", [None, ".ecsv", ".fits", ".parquet", ".h5"])
@pytest.mark.parametrize("form", ["mjd", "isot"])
def test_times_label_their_rows(tmp_path, suffix, form):
    times = Time([59000.25, 59001.5, 59002.75], format="mjd").replicate(form)
    given = astropy.QTable({"date": times, "flux": [1.5, 2.5, 4.0]})
    if suffix:
        options = {"path": "t", "serialize_meta": True} if suffix == ".h5" else {}
        given.write(given := tmp_path / f"a{suffix}", **options)
    assert_array_equal(table := io.read(given), [[1.5], [2.5], [4.0]])
    if not suffix:
        assert_array_equal(table.like(np.zeros(3))["date"].value, times.value)
