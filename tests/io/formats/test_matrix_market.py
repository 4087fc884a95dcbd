"""Matrix Market files and 10x's counts, against SciPy and against files written out here."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError

pytestmark = pytest.mark.versions

X = np.array([[0, 2, 0], [1, 0, 0], [0, 0, 255], [3, 0, 4]])
BARCODES = ["AA-1", "AC-1", "AG-1", "AT-1"]
FEATURES = "E1\tID\tGene Expression\nE2\tTBCE\tGene Expression\nE3\tTBCE\tAntibody Capture\n"
BANNER = "%%MatrixMarket matrix coordinate integer general\n"
TURNED = BANNER + "%\n3 4 5\n2 1 2\n1 2 1\n3 3 255\n1 4 3\n3 4 4\n"


def folder_of_10x(folder, start="", packing=".gz", features="features"):
    files = {"matrix.mtx": TURNED, "barcodes.tsv": "\n".join(BARCODES), f"{features}.tsv": FEATURES}
    for name, text in files.items():
        content = gzip.compress(text.encode()) if packing else text.encode()
        (folder / f"{start}{name}{packing}").write_bytes(content)
    return folder


@pytest.mark.parametrize(
    "how", [("", ".gz", "features"), ("", "", "genes"), ("GSM1_", ".gz", "genes")], ids=str
)
def test_a_folder_of_10x_is_turned_and_named(tmp_path, how):
    folder_of_10x(tmp_path, *how)
    for path in (tmp_path, tmp_path / f"{how[0]}matrix.mtx{how[1]}"):
        table = io.read(path)
        assert_array_equal(table, X)
        assert table.columns == ("ID", "TBCE", "TBCE-1")
        assert table["barcode"].tolist() == BARCODES
        assert "Antibody Capture" in io.describe(table)
    assert_array_equal(io.read(tmp_path, columns=["TBCE-1", "ID"]), X[:, [2, 0]])


def test_the_hdf5_file_of_10x(tmp_path):
    stored, names = sp.csc_array(X.T), np.array([c.split("\t") for c in FEATURES.splitlines()], "S")
    with h5py.File(tmp_path / "filtered.h5", "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(stored, name)
        for name, cells in zip(("id", "name", "feature_type"), names.T, strict=True):
            file[f"matrix/features/{name}"] = cells
        file["matrix/barcodes"] = np.array(BARCODES, "S")
    table = io.read(tmp_path / "filtered.h5")
    assert_array_equal(table, X)
    assert (table.columns[2], table["barcode"][1]) == ("TBCE-1", "AC-1")


@pytest.mark.parametrize(
    "stored", [sp.coo_array(X), sp.coo_array(X / 7), X / 7, sp.coo_array(X.T @ X)], ids=type
)
def test_a_bare_file_has_an_example_in_each_row_unless_told(tmp_path, stored):
    scipy.io.mmwrite(path := tmp_path / "a.mtx", stored)
    values, table = sp.coo_array(stored).toarray(), io.read(path)
    assert_array_equal(table, values)
    assert table.columns is None
    assert "If they are its columns" in table.notes[0]
    assert_array_equal(io.read(path, key="columns", columns="1,3"), values.T[:, [0, 2]])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TURNED.replace("\n", "\r\n"),
        TURNED.replace(" 1 ", "\t1\t").rstrip(),
        TURNED.replace("3 4 5", "\n3 4 7") + "\n1 1 0\n2 2 0\n\n",
        TURNED.replace("3 4 5", "3 4 6").replace("255", "200\n3 3 55"),
    ],
)
def test_other_spellings_of_one_matrix(read_text, text):
    assert_array_equal(read_text(text, "a.mtx", key="columns"), X)


def test_the_comment_of_cell_ranger_turns_a_bare_file(read_text):
    assert_array_equal(read_text(TURNED.replace("%\n", "%metadata_json: {}\n"), "a.mtx"), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TURNED.removesuffix("3 4 4\n"), "cut short"),
        (TURNED.removesuffix(" 4\n"), "line 8.*cut short"),
        (TURNED.replace("255", "2.5"), 'line 6: "3 3 2.5"'),
        (TURNED.replace("integer", "real").replace("255", "2,5"), 'line 6: "3 3 2,5"'),
        (TURNED.replace("integer", "pattern"), "line 4"),
        (TURNED.replace("3 3 255", "9 3 255"), "damaged"),
        (TURNED.replace("integer", "complex"), "complex"),
        (TURNED.replace("3 4 5", "3 4 999999999999"), "past the limit"),
        (BANNER, "cut short"),
        ("a,b\n1,2\n", "no Matrix Market file"),
    ],
)
def test_a_damaged_file(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, "a.mtx")


def test_features_that_were_saved_with_commas_get_a_note(tmp_path):
    folder_of_10x(tmp_path, packing="")
    assert not any("tabs" in note for note in io.read(tmp_path).notes)
    (tmp_path / "features.tsv").write_text(FEATURES.replace("\t", ","))
    assert any("Only tabs" in note for note in io.read(tmp_path).notes)


def test_a_feature_without_a_symbol_takes_its_id_and_spoils_no_other(tmp_path):
    folder_of_10x(tmp_path, packing="")
    (tmp_path / "features.tsv").write_text('E1\nE2\t\tPeaks\n"E3"\t"T\tB"\t"Peaks"\n')
    assert io.read(tmp_path).columns == ("E1", "E2", "T\tB")


def test_a_damaged_folder(tmp_path):
    folder_of_10x(tmp_path)
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress(b"AA-1\n"))
    with pytest.raises(InputError, match="1 barcodes and 3 features"):
        io.read(tmp_path)
    (path := tmp_path / "features.tsv.gz").write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match=r"features\.tsv\.gz cannot be read.*cut short"):
        io.read(tmp_path)
    (tmp_path / "matrix.mtx.gz").write_bytes(gzip.compress(BANNER.encode()))
    with pytest.raises(InputError, match=r"matrix\.mtx\.gz cannot be read"):
        io.read(tmp_path)
    (tmp_path / "other.mtx").write_text(TURNED)
    with pytest.raises(InputError, match="several matrices"):
        io.read(tmp_path)


def test_results_lie_as_the_input_did_with_its_names(tmp_path):
    table, values, out = io.read(folder_of_10x(tmp_path)), np.float32(X / 7), tmp_path / "out"
    io.write(out / "matrix.mtx.gz", iter([values[:3], values[3:]]), table, shape=X.shape)
    stored = scipy.io.mmread(out / "matrix.mtx.gz", spmatrix=False)
    assert_array_equal(np.float32(stored.toarray()), values.T)
    assert gzip.decompress((out / "barcodes.tsv.gz").read_bytes()).decode().split() == BARCODES
    features = gzip.decompress((out / "features.tsv.gz").read_bytes()).decode()
    assert features == FEATURES.replace("E3\tTBCE", "E3\tTBCE-1")
    with pytest.raises(InputError, match="overwrite the input"):
        io.write(tmp_path / "matrix.mtx.gz", values, table)


def test_a_square_table_comes_back_as_it_was(tmp_path):
    table = io.read({"name": list("pqr"), "a": X[:3, 0], "b": X[:3, 1], "c": X[:3, 2]})
    io.write(path := tmp_path / "out.mtx", table)
    assert_array_equal(scipy.io.mmread(path, spmatrix=False).toarray(), X[:3])
    back = io.read(path)
    assert_array_equal(back, X[:3])
    assert (back.columns, back["barcode"].tolist()) == (("a", "b", "c"), list("pqr"))


def test_names_replace_only_our_own_files_and_never_go_stale(tmp_path):
    table = io.read(folder_of_10x(tmp_path))
    io.write(path := tmp_path / "out.mtx", table)
    io.write(path, sp.csr_array(X[:2]))
    assert io.read(path).columns is None
    (tmp_path / "out.barcodes.tsv").write_text("mine")
    with pytest.raises(InputError, match="not written by scsi-jax"):
        io.check_output(path, X.shape)
