import gzip
import io
import os
import pickle
import struct
import tarfile

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from scsi_jax.errors import InputError
from scsi_jax.experiments.data.clean import load_clean
from scsi_jax.experiments.data.originals import CIFAR_URL

IMAGES = np.random.default_rng(0).integers(0, 256, (6, 3, 32, 32, 3), np.uint8)
NAMES = [f"data_batch_{i}" for i in range(1, 6)] + ["test_batch"]


def python_2(rows):
    """The opcodes of Python 2's pickle of ``{"data": rows}``, whose strings are bytes."""
    shape, size = struct.pack("<cicic", b"J", len(rows), b"J", 3072, b"\x86"), rows.nbytes
    return (
        b"\x80\x02}U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b"
        b"\x87R(K\x01" + shape + b"cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff"
        b"\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T"
        + struct.pack("<i", size)
        + rows.tobytes()
        + b"tbs."
    )


def matlab(rows):
    scipy.io.savemat(file := io.BytesIO(), {"data": rows, "labels": np.zeros(len(rows))})
    return file.getvalue()


def unpacked(folder, kind):
    binary = lambda rows: np.insert(rows, 0, 7, axis=1).tobytes()  # noqa: E731
    write, end = {"py": (python_2, ""), "bin": (binary, ".bin"), "mat": (matlab, ".mat")}[kind]
    (folder := folder / f"cifar-10-batches-{kind}").mkdir(parents=True)
    for name, batch in zip(NAMES, IMAGES, strict=True):
        (folder / f"{name}{end}").write_bytes(write(batch.transpose(0, 3, 1, 2).reshape(3, -1)))
    (folder / "readme.html").write_text("")
    return folder


def packed(folder, path):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        archive.add(folder, folder.name)
    return path


def assert_cifar(splits):
    assert_array_equal(splits.train, np.concatenate(IMAGES[:5]), strict=True)
    assert_array_equal(splits.test, IMAGES[5], strict=True)


@pytest.mark.parametrize("kind", ["py", "bin", "mat"])
def test_each_version_of_cifar_is_read_packed_or_not(kind, tmp_path):
    folder = unpacked(tmp_path / "root", kind)
    archives = (packed(folder, tmp_path / name) for name in ("cifar-10-x.tar.gz", "safari.tar"))
    for path in (folder, folder.parent, *archives, tmp_path):
        assert_cifar(load_clean(path=path))


def test_a_failed_download_gives_the_command_after_which_the_same_call_works(
    served_cifar, server, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (server.folder / "cifar.tar.gz").unlink()
    with pytest.raises(InputError, match=f"\n    curl -fLO {CIFAR_URL}$"):
        load_clean(name="cifar10")
    packed(unpacked(tmp_path / "elsewhere", "bin"), tmp_path / CIFAR_URL.rpartition("/")[2])
    server.requests.clear()
    assert_cifar(load_clean(name="cifar10"))
    assert not server.requests


@pytest.mark.versions
def test_the_command_names_the_file_that_tfds_would_fetch(tfds_dir):
    from tensorflow_datasets.image_classification.cifar import Cifar10

    assert list(Cifar10.url_infos) == [CIFAR_URL]


@pytest.mark.parametrize("fault", ["cut", "changed", "lacking", "short"])
def test_a_damaged_copy_is_refused(fault, tmp_path):
    folder = unpacked(tmp_path, "bin")
    if fault == "lacking":
        (folder / "data_batch_3.bin").unlink()
    if fault == "short":
        os.truncate(folder / "data_batch_3.bin", 3073)
    content = bytearray((path := packed(folder, tmp_path / "c.tar.gz")).read_bytes())
    content[len(content) // 2] ^= fault == "changed"
    path.write_bytes(content[: -2000 if fault == "cut" else None])
    with pytest.raises(InputError, match="not a whole copy of CIFAR-10"):
        load_clean(path=path)


def test_a_pickle_runs_no_code(tmp_path):
    class Makes:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (folder := unpacked(tmp_path, "py")).joinpath("test_batch").write_bytes(pickle.dumps(Makes()))
    with pytest.raises(InputError, match="mkdir, which is not run"):
        load_clean(path=folder)
    assert not (tmp_path / "made").exists()


def test_mnist_is_read_as_torchvision_leaves_it_beside_cifar(tmp_path):
    digits = IMAGES[:2, :, :28, :28, :1]
    (raw := tmp_path / "MNIST" / "raw").mkdir(parents=True)
    train, test = (struct.pack(">4i", 2051, 3, 28, 28) + part.tobytes() for part in digits)
    (raw / "train-images-idx3-ubyte").write_bytes(train)
    (raw / "t10k-images-idx3-ubyte.gz").write_bytes(gzip.compress(test))
    unpacked(tmp_path, "py")
    assert_array_equal(load_clean(path=tmp_path, name="mnist"), digits, strict=True)
    assert_cifar(load_clean(path=tmp_path, name="cifar10"))
