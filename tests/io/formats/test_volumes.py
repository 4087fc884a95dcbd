"""NIfTI, MRC and OME-Zarr, against NiBabel's images, mrcfile's arrays and Zarr's own library."""

import struct
import sys
import tracemalloc
from io import StringIO

import mrcfile
import ngff_zarr
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io import lazy
from scsi_jax.io.formats import ome_zarr
from scsi_jax.main import main

SIZES = {"T": 2, "C": 3, "Z": 5, "Y": 9, "X": 11}
AFFINE = np.array([[0, -0.8, 0, 10], [0.7, 0, 0, -20], [0, 0, 2.5, 30], [0, 0, 0, 1]])
NAMES = "a.nii", "a.nii.gz", "a.mrc", "a.mrc.gz", "a.ome.zarr"


def counts(axes, dtype="u2"):
    return np.random.default_rng(0).integers(1, 120, [SIZES[a] for a in axes]).astype(dtype)


def as_frames(array, axes):
    moved = array.transpose([axes.index(a) for a in "TZYXC" if a in axes])
    return moved.reshape(-1, 9, 11, 3 if "C" in axes else 1)


def in_counts(table):
    values = np.asarray(table)
    return values if values.dtype == np.uint8 else values * table.full_scale


def write_halved(path, table):
    """A plane at a time, from the values as a model reads them."""
    planes = table.planes()
    values = in_counts(planes) / (2 * table.full_scale)
    io.write(path, (plane[None] for plane in values), like=planes, shape=values.shape)


def save_zarr(path, array, axes, version="0.4", **options):
    """With two levels, a scale that both share, and the channels' names."""
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    kinds = {"T": ("time", "second"), "C": ("channel",)}
    steps, datasets = {"Z": 0.5, "Y": 0.1, "X": 0.125}, []
    options = {"chunks": (*(2,) * (array.ndim - 2), 4, 8), **options}
    for level in (0, 1):
        part = array[..., :: 2**level, :: 2**level]
        group.create_array(f"s{level}", shape=part.shape, dtype=part.dtype, **options)[:] = part
        scale = [steps.get(a, 1) * (2**level if a in "YX" else 1) for a in axes]
        shift = {"type": "translation", "translation": [7.0 * (a == "X") for a in axes]}
        moves = [{"type": "scale", "scale": scale}, shift]
        datasets.append({"path": f"s{level}", "coordinateTransformations": moves})
    named = ((a.lower(), *kinds.get(a, ("space", "micrometer"))) for a in axes)
    image = {
        "name": "embryo",
        "axes": [dict(zip(("name", "type", "unit"), axis, strict=False)) for axis in named],
        "datasets": datasets,
        "coordinateTransformations": [
            {"type": "scale", "scale": [0.25 if a == "T" else 1 for a in axes]}
        ],
    }
    window = {"min": 0, "max": 255, "start": 5, "end": 90}
    channel = {"label": "GFP", "color": "00FF00", "active": True, "window": window}
    ome = {"multiscales": [image], "omero": {"channels": [channel], "rdefs": {"defaultZ": 2}}}
    (image if version == "0.4" else ome)["version"] = version
    group.attrs.update({**(ome if version == "0.4" else {"ome": ome}), "lab": "B12"})
    return ome


def save(path, array):
    if ".nii" in path.name:
        nibabel.save(nibabel.Nifti1Image(array.T, AFFINE), path)
    elif ".mrc" in path.name:
        mrcfile.write(path, array, voxel_size=2)
    else:
        save_zarr(path, array, "ZYX", chunks=(2, 256, 256))
    return path


@pytest.mark.parametrize(
    ("name", "kind", "order", "axes", "dtype"),
    [
        ("a.nii", nibabel.Nifti1Image, "<", "ZYX", "u2"),
        ("a.nii.gz", nibabel.Nifti1Image, ">", "TZYX", "i2"),
        ("a.NII.GZ", nibabel.Nifti2Image, "<", "CTZYX", "f8"),
        ("a.nii", nibabel.Nifti1Image, "<", "YX", "u1"),
    ],
)
def test_nifti_keeps_its_header(tmp_path, either_way, name, kind, order, axes, dtype):
    array = counts(axes, dtype)
    image = kind(array.T, AFFINE, kind.header_class(endianness=order), dtype=dtype)
    image.set_sform(AFFINE, "mni")
    image.set_qform(AFFINE, "scanner")
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4], image.header["descrip"] = 720, "rest"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"echo 2"))
    nibabel.save(image, tmp_path / name)
    table = io.read(tmp_path / name)
    assert_allclose(in_counts(table), as_frames(array, axes), rtol=1e-6)
    sizes = {"T": (720, "ms"), "Z": (2.5, "mm"), "Y": (0.8, "mm"), "X": (0.7, "mm")}
    assert table.voxel_sizes == {a: size for a, size in sizes.items() if a in axes}
    write_halved(out := tmp_path / f"b{name[1:]}", table)
    old, new = nibabel.load(tmp_path / name), nibabel.load(out)
    assert_allclose(new.get_fdata(), array.T / 2, rtol=1e-6)
    assert new.get_data_dtype().name == ("float64" if dtype == "f8" else "float32")
    changed = {key for key in old.header if old.header[key].tobytes() != new.header[key].tobytes()}
    assert changed <= {"datatype", "bitpix"}
    assert (type(new), new.header.extensions) == (kind, old.header.extensions)


def test_niftis_scaling_is_applied_once(tmp_path):
    image = nibabel.Nifti1Image((array := counts("ZYX", "u1")).T, AFFINE)
    image.header.set_slope_inter(2.5, -1024)
    nibabel.save(image, tmp_path / "a.nii")
    table = io.read(tmp_path / "a.nii")
    assert_array_equal(table, array[..., None] * 2.5 - 1024)
    io.write(tmp_path / "b.nii", table)
    assert_array_equal(nibabel.load(tmp_path / "b.nii").get_fdata(), array.T * 2.5 - 1024)


@pytest.mark.parametrize(
    ("name", "axes", "dtype", "found"),
    [
        ("a.mrc", "ZYX", "u2", "ZYX"),
        ("a.map.gz", "ZYX", ">f4", "ZYX"),
        ("a.mrcs", "ZYX", "f2", "QYX"),
        ("a.mrc.bz2", "TZYX", "i1", "QZYX"),
        ("a.mrc", "YX", "i2", "YX"),
    ],
)
def test_mrc_keeps_its_header(tmp_path, either_way, name, axes, dtype, found):
    packing = {"gz": "gzip", "bz2": "bzip2"}.get(name.split(".")[-1])
    with mrcfile.new(tmp_path / name, array := counts(axes, dtype), packing) as old:
        old.voxel_size, old.nstart, old.header.origin = (1.5, 2, 4), (1, 2, 3), (10, 20, 30)
        old.add_label("Tilt axis 85.3")
        old.set_extended_header(np.frombuffer(b"angles  " * 10, "V1"))
        old.header.exttyp = b"SERI"
        header = old.header.copy()
    table = io.read(tmp_path / name)
    assert_allclose(in_counts(table), as_frames(array, axes), rtol=1e-6)
    sizes = {a: (n, "Angstrom") for a, n in zip("XYZ", (1.5, 2, 4), strict=True) if a in found}
    assert (table.stack.axes, table.voxel_sizes) == (found, sizes)
    write_halved(out := tmp_path / f"b{name[1:]}", table)
    assert mrcfile.validate(str(out), StringIO())  # which tests the statistics too
    with mrcfile.open(out) as new:
        assert_allclose(new.data, array / 2, rtol=1e-6)
        changed = {k for k in header.dtype.names if header[k].tobytes() != new.header[k].tobytes()}
        assert changed <= {"mode", "dmin", "dmax", "dmean", "rms"}
        assert new.extended_header.tobytes() == b"angles  " * 10


def patched(path, at, content):
    whole = bytearray(path.read_bytes())
    whole[at : at + len(content)] = content
    path.write_bytes(whole)
    return path


@pytest.mark.parametrize(
    ("at", "content", "value"),
    [
        (152, struct.pack("<2i", 1146047817, 0), 200),  # IMOD's stamp and flags
        (152, struct.pack("<2i", 1146047817, 1), -56),
        (76, struct.pack("<2f", 0, 200), 200),  # the range
        (208, bytes(8), -56),  # no mark of the format, and no byte order
    ],
)
def test_the_bytes_of_mrc_are_signed_unless_it_shows_otherwise(tmp_path, at, content, value):
    path = save(tmp_path / "a.mrc", np.full((2, 9, 11), -56, np.int8))
    assert_array_equal(io.read(patched(path, at, content)), value)


def test_a_turned_map_has_the_sizes_of_its_stored_axes(tmp_path):
    mrcfile.write(path := tmp_path / "a.map", counts("ZYX"), voxel_size=(1, 2, 3))
    sizes = io.read(patched(path, 64, struct.pack("<3i", 3, 1, 2))).voxel_sizes
    assert {axis: size for axis, (size, _) in sizes.items()} == {"X": 3, "Y": 1, "Z": 2}


@pytest.mark.parametrize(
    ("version", "axes", "dtype", "options"),
    [
        ("0.4", "TCZYX", ">u2", {"compressors": {"id": "zlib"}}),
        ("0.4", "CYX", ">u2", {}),
        ("0.4", "YX", "u1", {"order": "F"}),
        ("0.5", "TCZYX", "f8", {"shards": (2, 4, 4, 8, 16)}),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.versions
def test_ome_zarr_keeps_its_attributes(tmp_path, either_way, version, axes, dtype, options):
    array = counts(axes, dtype)
    ome = save_zarr(tmp_path / "a.ome.zarr", array, axes, version, **options)
    table = io.read(tmp_path / "a.ome.zarr")
    assert_allclose(in_counts(table), as_frames(array, axes), rtol=1e-6)
    sizes = {"T": (0.25, "s"), "Z": (0.5, "um"), "Y": (0.1, "um"), "X": (0.125, "um")}
    assert table.voxel_sizes == {a: size for a, size in sizes.items() if a in axes}
    write_halved(tmp_path / "b.ome.zarr", table)
    group = zarr.open_group(tmp_path / "b.ome.zarr", mode="r")
    new = group.attrs["ome"] if version == "0.5" else group.attrs
    (image,), (old,) = new["multiscales"], ome["multiscales"]
    (level,) = image["datasets"]
    assert_allclose(group[level["path"]][:], array / 2, rtol=1e-6)
    assert level["coordinateTransformations"] == old["datasets"][0]["coordinateTransformations"]
    assert all(image[key] == old[key] for key in old.keys() - {"datasets"})
    assert "type" not in image
    assert (new["omero"], group.attrs["lab"]) == (ome["omero"], "B12")
    ngff_zarr.validate(dict(group.attrs), version)


def test_results_from_0_to_1_are_shown_so(tmp_path):
    save_zarr(tmp_path / "a.zarr", counts("YX"), "YX")
    zarr.open_group(tmp_path / "a.zarr").attrs["lab"] = np.nan  # as Python writes it, against JSON
    table = io.read(tmp_path / "a.zarr")
    io.write(tmp_path / "b.zarr", np.asarray(table), like=table.unscaled())
    attributes = zarr.open_group(tmp_path / "b.zarr").attrs
    assert attributes["omero"]["channels"][0]["window"]["end"] == 1
    assert np.isnan(attributes["lab"])
    assert_array_equal(io.read(tmp_path / "b.zarr"), table)


def test_a_level_and_an_image_of_ome_zarr_can_be_chosen(tmp_path):
    zarr.open_group(root := tmp_path / "plate.zarr", zarr_format=2)
    save_zarr(root / "0", array := counts("ZYX", "u1"), "ZYX")
    coarse = io.read(root, key="s1")
    assert_array_equal(coarse, array[:, ::2, ::2, None])
    assert coarse.voxel_sizes["X"] == (0.25, "um")
    save_zarr(root / "1", array + 1, "ZYX")
    assert_array_equal(io.read(root / "1"), array[..., None] + 1)
    for path, message in {root: r"Name one: .*plate\.zarr.0", root / "1/s0": "one level"}.items():
        with pytest.raises(InputError, match=message):
            io.read(path)


@pytest.mark.parametrize("planes", [1, 7, 100])
def test_slabs_of_any_size_give_the_same_frames(tmp_path, monkeypatch, planes):
    monkeypatch.setattr(ome_zarr, "_SLAB_BYTES", planes * 9 * 11)
    save_zarr(tmp_path / "a.zarr", array := counts("TCZYX", "u1"), "TCZYX", chunks=(2, 1, 5, 9, 11))
    assert_array_equal(io.read(tmp_path / "a.zarr"), as_frames(array, "TCZYX"))


@pytest.mark.parametrize("codec", [None, {"id": "blosc"}, {"id": "zlib"}])
def test_chunks_that_are_absent_or_damaged_show_at_once(tmp_path, either_way, codec):
    save_zarr(
        path := tmp_path / "a.zarr", counts("ZYX"), "ZYX", chunks=(2, 9, 11), compressors=codec
    )
    (path / "s0/0.0.0").unlink()
    with pytest.warns(UserWarning, match="1 of its 3 chunks are absent"):
        io.read(path)
    (chunk := path / "s0/1.0.0").write_bytes(chunk.read_bytes()[:40])
    with pytest.raises(InputError, match=r"a\.zarr cannot be read as an OME-Zarr image"):
        io.read(path)


def unclear_zarr(path, axes="ZYX", level="s0"):
    ome = save_zarr(path, counts("ZYX"), "ZYX")
    for axis, name in zip(ome["multiscales"][0]["axes"], axes, strict=True):
        axis["name"] = name.lower()
    ome["multiscales"][0]["datasets"][0]["path"] = level
    zarr.open_group(path).attrs.update(ome)


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("a.nii", lambda p: save(p, np.ones((2, 1, 1, 3, 9, 11))), "axes are unclear"),
        ("a.nii", lambda p: save(p, np.ones((9, 1, 11))), "axes are unclear"),
        ("a.nii", lambda p: save(p, counts("ZYX", "c8")), "complex values"),
        ("a.nii", lambda p: p.write_text("1,2\n" * 300), "single NIfTI file"),
        ("a.mrc", lambda p: save(p, counts("ZYX", "c8")), "complex values"),
        ("a.mrc", lambda p: patched(save(p, counts("ZYX")), 64, b"\2"), "unclear axes: mapc"),
        ("a.mrc", lambda p: patched(save(p, counts("TZYX")), 36, b"\3"), "whole volumes"),
        ("a.mrc", lambda p: patched(save(p, counts("ZYX")), 12, b"\x65"), "mode 101"),
        ("a.map", lambda p: p.write_text("1 rs3 0 7\n" * 300), r"cannot be read as a \.map"),
        ("a.zarr", lambda p: zarr.save(p, counts("ZYX")), "axes are unclear"),
        ("a.zarr", lambda p: p.mkdir(), "hidden files"),
        ("a.zarr", lambda p: unclear_zarr(p, "XYZ"), "unclear axes: x, y, z"),
        ("a.zarr", lambda p: unclear_zarr(p, level="../b.zarr/s0"), "outside its folder"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, make, message):
    make(tmp_path / name)
    with pytest.raises(InputError, match=message):
        io.read(tmp_path / name)


@pytest.mark.parametrize("name", NAMES[:4])
@pytest.mark.parametrize("end", [100, -4])
def test_a_file_that_is_cut_short_is_refused_at_once(tmp_path, either_way, name, end):
    path = save(tmp_path / name, counts("ZYX"))
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut short"):
        io.read(path)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.nii", "nibabel", "nifti"),
        ("a.mrc", "mrcfile", "mrc"),
        ("a.zarr", "ngff_zarr", "ome-zarr"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    path = save(tmp_path / name, counts("ZYX"))
    monkeypatch.setitem(sys.modules, module, None)
    for use in (lambda: io.read(path), lambda: io.check_output(tmp_path / f"b{name}", (5, 9, 11))):
        with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
            use()


@pytest.mark.parametrize("name", NAMES)
def test_a_failed_write_leaves_what_was_there(tmp_path, name):
    def batches():
        yield np.zeros((1, 9, 11, 1))
        raise KeyboardInterrupt

    path = save(tmp_path / name, array := counts("ZYX", "f4"))
    with pytest.raises((KeyboardInterrupt, InputError)):  # A folder is never replaced.
        io.write(path, batches(), shape=(5, 9, 11, 1))
    with pytest.raises(KeyboardInterrupt):
        io.write(tmp_path / f"b{name}", batches(), shape=(5, 9, 11, 1))
    with pytest.raises(InputError, match="would overwrite the input"):
        io.write(path, io.read(path))
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(io.read(path), array[..., None])


@pytest.mark.parametrize("name", ["b.nii", "b.mrc", "b.ome.zarr", "b.ome.tif", "b.tif"])
def test_axes_and_voxel_sizes_pass_between_formats(tmp_path, name):
    axes = "ZTYX" if name == "b.mrc" else "CZTYX"  # with time running faster than depth
    sizes = {"PhysicalSizeX": 125, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1}
    sizes |= {"PhysicalSizeZ": 0.5, "TimeIncrement": 250, "TimeIncrementUnit": "ms"}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", array := counts(axes), metadata={"axes": axes, **sizes}
    )
    table = io.read(tmp_path / "a.ome.tif")
    assert "Z 0.5 um, T 250 ms, Y 0.1 um, X 125 nm." in io.describe(table)
    if name.endswith(".tif"):
        io.write(tmp_path / "a.zarr", table)
        table = io.read(tmp_path / "a.zarr")
    write_halved(tmp_path / name, table)
    again = io.read(tmp_path / name)
    assert_allclose(again, as_frames(array, axes) / 2, rtol=1e-6)
    found = [size.to("s" if axis == "T" else "um") for axis, size in again.voxel_sizes.items()]
    assert_allclose(found, [0.25, 0.5, 0.1, 0.125][name == "b.mrc" :], rtol=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f2"])
def test_plain_arrays_can_be_written(tmp_path, name, dtype):
    io.write(tmp_path / name, array := counts("ZYX", dtype))
    assert_allclose(in_counts(io.read(tmp_path / name)), array[..., None], rtol=1e-6)


def test_mrc_has_no_channels(tmp_path):
    with pytest.raises(InputError, match="holds grey images"):
        io.check_output(tmp_path / "a.mrc", (5, 9, 11, 2))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mrc", "a.ome.zarr"])
def test_memory_stays_flat(tmp_path, monkeypatch, name):
    monkeypatch.setattr(lazy, "SMALL_BYTES", 0)
    path = save(tmp_path / name, array := np.ones((64, 256, 256), np.float32))
    tracemalloc.start()
    table = io.read(path)
    frames = (table.values[i : i + 1] for i in range(len(table)))
    io.write(tmp_path / f"b{name}", frames, like=table, shape=table.shape)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 3


def test_the_commands_go_from_one_format_to_another(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    x = np.broadcast_to(200 + 80 * np.sin(np.arange(56) / 6), (2, 48, 56))
    y = np.random.default_rng(0).poisson(x).astype(np.uint16)
    save(tmp_path / "y.ome.zarr", y)
    save(tmp_path / "y.nii.gz", y)
    settings = ["data.observations=y.ome.zarr", "channel.gain=1", "channel.read_std=0.1"]
    settings += ["channel.offset=0", "patches.volume_scales=[[64,64,4]]"]
    train = ["train", "--config=camera", "--workdir=run", *(f"--config.{s}" for s in settings)]
    assert main(train) == 0
    given = ["--workdir=run", "--input=y.nii.gz"]
    assert main(["restore", *given, "--output=x.nii.gz", "--estimate=mean"]) == 0
    assert main(["posterior", *given, "--output=draws.nii.gz", "--count=2"]) == 0
    for name, share in (("x.nii.gz", 0.5), ("draws-mean.nii.gz", 1)):
        image = nibabel.load(name)
        assert_allclose(image.affine, AFFINE)
        assert np.mean((image.get_fdata().T - x) ** 2) < share**2 * np.var(y - x)
