import functools
import http.server
import socket
import tarfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest


class ServedCifar(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    tfds_dir: Path
    requests: list[str]


@pytest.fixture
def tfds_dir(tmp_path, monkeypatch):
    """An empty TFDS folder, with cloud look-ups off and every host but loopback unreachable."""
    from tensorflow_datasets.core.utils import gcs_utils

    assert gcs_utils._is_gcs_disabled, "This TFDS looks for descriptions in a cloud bucket."
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host != "127.0.0.1":
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "*")
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    return tmp_path / "tfds"


@pytest.fixture
def server(tmp_path):
    """Serves the folder ``server.folder`` at ``server.url``, and lists ``server.requests``."""
    folder, requests = tmp_path / "served", []
    folder.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            requests.append(self.path)

    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.folder, server.requests = folder, requests
        server.url = f"http://127.0.0.1:{server.server_port}/"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def served_cifar(tfds_dir, server, monkeypatch):
    """Makes this process's ``cifar10`` a small archive in the official binary format."""
    from tensorflow_datasets.image_classification.cifar import Cifar10

    images = np.random.default_rng(0).integers(0, 256, (6, 16, 32, 32, 3), np.uint8)
    folder = server.folder / "cifar-10-batches-bin"
    folder.mkdir()
    (folder / "batches.meta.txt").write_text("\n".join("abcdefghij"))
    names = [f"data_batch_{i}.bin" for i in range(1, 6)] + ["test_batch.bin"]
    for name, batch in zip(names, images, strict=True):
        # A record is one byte of label, then the red, green and blue planes.
        records = [b"\3" + image.transpose(2, 0, 1).tobytes() for image in batch]
        (folder / name).write_bytes(b"".join(records))
    with tarfile.open(server.folder / "cifar.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)

    official, url = Cifar10._cifar_info.fget, f"{server.url}cifar.tar.gz"
    monkeypatch.setattr(Cifar10, "_cifar_info", property(lambda b: official(b)._replace(url=url)))
    return ServedCifar(np.concatenate(images[:5]), images[5], tfds_dir, server.requests)
