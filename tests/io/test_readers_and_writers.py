import io
import os
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scsi_jax.errors import InputError
from scsi_jax.io import as_table, check_output, lazy, limits, read_latents, write
from scsi_jax.io.formats import npy

BINARY = [".npy", ".npz", ".h5", ".fits"]
VALUES = np.random.default_rng(0).normal(size=(6, 8, 5, 3)).astype(np.float32)


@pytest.mark.parametrize("suffix", [*BINARY, ".tif"])
@pytest.mark.parametrize("values", [VALUES, (40 * VALUES + 128).astype(np.uint8)], ids=["f", "u"])
def test_round_trip(tmp_path, suffix, values):
    write(
        path := tmp_path / "new folder" / f"a{suffix.upper()}",
        np.split(values, [4]),
        shape=values.shape,
    )
    assert_array_equal(as_table(path).values[:], values, strict=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("suffix", BINARY)
def test_names_and_ids_pass_through_other_formats(tmp_path, suffix):
    (tmp_path / "in.csv").write_text(text := "id,x,y\n007,1.5,2.0\nb,3.0,4.0\n")
    dataset = as_table(tmp_path / "in.csv")
    for name in (f"middle{suffix}", "out.csv"):
        write(tmp_path / name, [dataset.values[:1], dataset.values[1:]], dataset, shape=(2, 2))
        dataset = as_table(tmp_path / name)
    assert (tmp_path / "out.csv").read_text() == (
        "1.5,2.0\n3.0,4.0\n" if suffix == ".npy" else text
    )


@pytest.mark.parametrize("suffix", BINARY)
def test_memory_is_flat_at_ten_times_the_data(tmp_path, monkeypatch, suffix):
    for module in (lazy, npy):
        monkeypatch.setattr(module, "SMALL_BYTES", 0)

    def peak(count):
        shape, source = (100 * count, 1000), tmp_path / f"{count}{suffix}"
        tracemalloc.start()
        write(source, (np.full((100, 1000), i, np.float32) for i in range(count)), shape=shape)
        values = as_table(source).values
        write(tmp_path / f"copy{suffix}", lazy.blocks(values, 10**5), shape=shape)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_array_equal(values[np.array([-1, 0, 100, 0]), 0], [count - 1, 0, 1, 0])
        return size

    write(tmp_path / f"imports{suffix}", [VALUES], shape=VALUES.shape)
    assert peak(40) < 1.2 * peak(4)


@pytest.mark.parametrize(
    "index",
    [
        *(2, -1, np.s_[1:5:2], np.s_[::-1], np.s_[4:2], np.s_[..., 0], np.s_[1:3, 2], np.s_[3, 1:]),
        *([4, 0, 4], [], np.array([[1, 2], [2, 0]]), np.arange(6) > 2),
    ],
)
def test_lazy_rows_index_like_numpy(index):
    rows = lazy.LazyRows(VALUES.shape, VALUES.dtype, VALUES.__getitem__)
    assert_array_equal(rows[index], VALUES[index], strict=True)
    with pytest.raises(IndexError):
        rows[6]


def test_relative_paths_and_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    write("~/a b.npy", [VALUES], shape=VALUES.shape)
    assert_array_equal(np.load("a b.npy"), VALUES)
    assert isinstance(as_table("a b.npy").values, np.memmap)
    assert as_table("~/a b.npy").locate(2, 16).endswith("a b.npy, example 2, index [1, 0, 1]")


def test_unusual_arrays(tmp_path):
    np.save(path := tmp_path / "a.npy", np.asfortranarray(VALUES.astype(">f4")))
    assert_array_equal(as_table(path).values[:], VALUES, strict=True)
    np.save(path, np.arange(3.0))
    assert_array_equal(as_table(path).values, [[0], [1], [2]])
    assert read_latents(path).shape == (3,)
    write(tmp_path / "b.npy", [np.ones((3, 1))], as_table(path), shape=(3, 1))
    assert np.load(tmp_path / "b.npy").shape == (3,)
    np.save(path, np.array([("a", 1.5, 2)], [("name", "U1"), ("x", "f4"), ("y", "i2")]))
    assert (as_table(path).columns, as_table(path).values.tolist()) == (("x", "y"), [[1.5, 2]])


def test_an_archive_of_several_arrays(tmp_path):
    np.savez_compressed(path := tmp_path / "a.npz", y=VALUES, mask=VALUES > 0, a=np.arange(6))
    with pytest.raises(InputError, match=r"data\.key.*y \(6, 8, 5, 3\), mask"):
        as_table(path)
    assert_array_equal(as_table(path, key="y").values, VALUES)
    assert [latent.dtype for latent in read_latents(path)] == [np.float32, bool, int]


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", np.ones(1), np.array([Trap()]))
    for reader, name in [(as_table, "a.npy"), (as_table, "a.npz"), (read_latents, "b.npz")]:
        with pytest.raises(InputError, match=r"pickle|type object"):
            reader(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [*BINARY, ".png", ".tif"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "other"])
def test_damaged_files(tmp_path, suffix, damage):
    image = np.random.default_rng(0).random((1, 64, 64, 3))
    write(path := tmp_path / f"a{suffix}", [image], shape=image.shape)
    whole = path.read_bytes()
    path.write_bytes({"cut": whole[: len(whole) // 2], "other": b"x,y\n1,2\n"}.get(damage, b""))
    if damage == "missing":
        path.unlink()
    with pytest.raises(InputError, match=rf"a\{suffix} .*(save it again|Check the path)"):
        as_table(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones((0, 2)), "empty"), (1.0, "single number"), ([1j], "imaginary"), (["a"], "numbers")],
)
def test_arrays_that_are_not_examples(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        as_table(tmp_path / "a.npy")


def test_limits_are_checked_before_reading(tmp_path, monkeypatch):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 8)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    (tmp_path / "a.npy").write_bytes(file.getvalue())
    with pytest.raises(InputError, match="cut short"):
        as_table(tmp_path / "a.npy")

    np.savez_compressed(tmp_path / "a.npz", VALUES)
    (tmp_path / "a.csv").write_text("1.5,2\n" * 20)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    monkeypatch.setattr(limits, "TEXT_BYTES", 100)
    for name in ("a.npz", "a.csv"):
        with pytest.raises(InputError, match="past the limit"):
            as_table(tmp_path / name)


def test_the_input_is_never_overwritten(tmp_path):
    np.save(source := tmp_path / "in.npy", VALUES)
    (tmp_path / "soft.npy").symlink_to(source)
    (tmp_path / "hard.npy").hardlink_to(source)
    for name in ("in.npy", "soft.npy", "hard.npy", "absent/../in.npy"):
        with pytest.raises(InputError, match="overwrite the input"):
            check_output(tmp_path / name, VALUES.shape, ["", source])
        with pytest.raises(InputError, match="overwrite the input"):
            write(tmp_path / name, [0 * VALUES], as_table(source), shape=VALUES.shape)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("a.doc", (4, 2), "format that can be written"),
        ("a.xlsx", (2**20, 2), "a million rows"),
        ("a.ecsv", (10**7, 2), "16,777,216 numbers"),
        ("a.csv", (4, 8, 8, 3), "one row of numbers"),
        ("a.png", (4, 8, 8, 3), "one image"),
        ("a", (4, 2), "colour images"),
        ("file/a.npy", (4, 2), "cannot be written"),
        ("file", (4, 8, 8), "cannot be replaced"),
        ("", (4, 8, 8), "folder in use"),
    ],
)
def test_outputs_that_cannot_be_made(tmp_path, name, shape, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, shape, [])


@pytest.mark.parametrize("suffix", [*BINARY, ".csv"])
def test_an_interrupted_write_changes_nothing(tmp_path, suffix):
    def batches():
        yield np.ones((2, 2))
        raise KeyboardInterrupt

    (path := tmp_path / f"a{suffix}").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write(path, batches(), shape=(4, 2))
    with pytest.raises(ValueError, match="hold 2 examples"):
        write(path, [np.ones((2, 2))], shape=(4, 2))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.h5", "h5py", "hdf5"), ("a.fits", "astropy.io.fits", "fits")]
)
def test_a_missing_extra_is_named_before_the_work(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"\[{extra}\]"):
        check_output(tmp_path / name, (4, 2), [])
