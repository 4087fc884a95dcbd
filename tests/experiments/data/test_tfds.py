import contextlib
import gzip
import io
import struct
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from scsi_jax.errors import InputError
from scsi_jax.experiments.data import tfds as source
from scsi_jax.experiments.data.clean import load_clean

pytestmark = [pytest.mark.brief, pytest.mark.versions]


def test_cifar_is_downloaded_once_and_quietly(served_cifar, capfd, caplog, recwarn):
    for _ in range(2):
        train, test = load_clean(name="cifar10")
        assert_array_equal(train, served_cifar.train, strict=True)
        assert_array_equal(test, served_cifar.test, strict=True)
    assert served_cifar.requests == ["/cifar.tar.gz"]
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not recwarn


def test_processes_that_share_a_disk_prepare_a_set_once(tfds_dir, monkeypatch):
    made = []

    def convert(name, root, folder, *_):
        time.sleep(0.3)
        folder.mkdir()
        made.append((folder / "train.npy").touch())

    monkeypatch.setattr(source, "_convert", convert)
    monkeypatch.setattr(source, "_quiet", contextlib.nullcontext)
    with ThreadPoolExecutor(3) as tasks:
        (folder,) = set(tasks.map(source.prepare, ["mnist"] * 3))
    assert len(made) == 1
    assert (folder / "train.npy").exists()


def test_mnist(tfds_dir, server, monkeypatch):
    from tensorflow_datasets.image_classification import mnist

    digits = np.random.default_rng(0).integers(0, 256, (7, 28, 28, 1), np.uint8)
    for prefix, part in {"train": digits[:5], "t10k": digits[5:]}.items():
        images = struct.pack(">4i", 2051, len(part), 28, 28) + part.tobytes()
        labels = struct.pack(">2i", 2049, len(part)) + bytes(len(part))
        (server.folder / f"{prefix}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        (server.folder / f"{prefix}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    monkeypatch.setattr(mnist.MNIST, "URL", server.url)
    monkeypatch.setattr(mnist, "_TRAIN_EXAMPLES", 5)
    monkeypatch.setattr(mnist, "_TEST_EXAMPLES", 2)

    train, test = load_clean(name="mnist", count=4, tfds_dir=tfds_dir / "elsewhere")
    assert_array_equal(train, digits[:4])
    assert_array_equal(test, digits[5:])


def test_celeba_is_cropped_and_resized(tfds_dir, server, monkeypatch):
    from tensorflow_datasets.datasets.celeb_a import celeb_a_dataset_builder as celeba

    with zipfile.ZipFile(server.folder / "faces.zip", "w") as archive:
        for i in range(3):
            Image.new("RGB", (178, 218), (100 * i, 50, 200)).save(file := io.BytesIO(), "JPEG")
            archive.writestr(f"img_align_celeba/{i}.jpg", file.getvalue())
    (server.folder / "parts.txt").write_text("0.jpg 0\n1.jpg 1\n2.jpg 2\n")
    (server.folder / "facts.txt").write_text("3\nkey\n0.jpg 1\n1.jpg 1\n2.jpg 1\n")
    urls = {"IMG_ALIGNED_DATA": "faces.zip", "ATTR_DATA": "facts.txt", "EVAL_LIST": "parts.txt"}
    for constant, file in {
        **urls,
        "LANDMARKS_DATA": "facts.txt",
        "IDENTITY_DATA": "parts.txt",
    }.items():
        monkeypatch.setattr(celeba, constant, f"{server.url}{file}?{constant}")

    train, test = load_clean(name="celeb_a", crop=178, size=64)
    assert_allclose(train, np.full((1, 64, 64, 3), (0, 50, 200)), atol=2)
    assert_allclose(test, np.full((1, 64, 64, 3), (200, 50, 200)), atol=2)


def test_records_that_tfds_prepared_need_no_download(served_cifar):
    pytest.importorskip("array_record")
    import tensorflow_datasets as tfds
    from array_record.python.array_record_module import ArrayRecordWriter

    builder = tfds.builder("cifar10", data_dir=served_cifar.tfds_dir, file_format="array_record")
    builder.data_path.mkdir(parents=True)
    for split in ("train", "test"):
        path = builder.data_path / f"cifar10-{split}.array_record-00000-of-00001"
        writer = ArrayRecordWriter(str(path), "group_size:1")
        for image in served_cifar.test:
            example = {"id": "a", "image": Image.fromarray(image), "label": 0}
            writer.write(builder.info.features.serialize_example(example))
        writer.close()
    splits = [tfds.core.SplitInfo(split, [16], 0) for split in ("train", "test")]
    builder.info.set_splits(tfds.core.SplitDict(splits))
    builder.info.write_to_directory(builder.data_path)

    assert_array_equal(load_clean(name="cifar10").train, served_cifar.test)
    assert not served_cifar.requests


def test_no_network_fails_fast_and_leaves_no_cache(served_cifar, monkeypatch):
    def unreachable(*args, **kwargs):
        raise OSError("Network is unreachable")

    with monkeypatch.context() as patch:
        patch.setattr("urllib3.util.connection.create_connection", unreachable)
        patch.setattr(time, "sleep", (waits := []).append)
        with pytest.raises(InputError, match=r"no network.*data\.path"):
            load_clean(name="cifar10")
    assert sum(waits) < 2
    assert_array_equal(load_clean(name="cifar10").test, served_cifar.test)


def test_a_failed_download_names_the_remedy(served_cifar, server):
    (server.folder / "cifar.tar.gz").unlink()
    with pytest.raises(InputError, match=r"404.*data\.path"):
        load_clean(name="cifar10")


def test_a_page_in_place_of_the_file_is_blamed_on_the_quota(served_cifar, server, monkeypatch):
    import tensorflow_datasets as tfds
    from tensorflow_datasets.image_classification.cifar import Cifar10

    (server.folder / "cifar.tar.gz").write_text("<html>Too many downloads</html>")
    expected = tfds.download.checksums.UrlInfo(tfds.core.utils.Size(9), "0" * 64, "cifar.tar.gz")
    monkeypatch.setattr(Cifar10, "url_infos", {f"{server.url}cifar.tar.gz": expected})
    with pytest.raises(InputError, match=r"quota.*data\.path"):
        load_clean(name="cifar10")


def test_a_builder_with_only_the_public_methods_prepares_itself(served_cifar, monkeypatch):
    import tensorflow_datasets as tfds

    real, prepared = tfds.builder("cifar10"), {}
    examples = {"train": [{"image": image} for image in served_cifar.train]}

    class Public:
        def __getattr__(self, name):
            return getattr(object() if name.startswith("_") else real, name)

        def download_and_prepare(self, file_format):
            prepared.update(examples)

        def as_data_source(self):
            return prepared

    monkeypatch.setattr(tfds, "builder", lambda *args, **options: Public())
    assert sum(map(len, load_clean(name="cifar10"))) == len(served_cifar.train)


@pytest.mark.parametrize("name", ["cifar_ten", "../cifar10"])
def test_unknown_name(tfds_dir, name):
    with pytest.raises(InputError, match=r"data\.name is .*data\.path"):
        load_clean(name=name)
