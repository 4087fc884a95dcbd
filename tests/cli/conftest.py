import contextlib
import io
import shutil
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from scsi_jax.main import main
from scsi_jax.plots import panels


@pytest.fixture(scope="session")
def scsi():
    """Run the command line in this process. Pictures show one image a row, which saves seconds."""

    def run(*words):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            mock.patch.dict(panels._SHOWN, images=1),
        ):
            try:
                status = main([str(word) for word in words])
            except SystemExit as exit_:
                status = exit_.code
        return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(scope="session")
def refused(scsi):
    """Run a command that must fail with one message, and return the message."""

    def run(*words):
        result = scsi(*words)
        assert result.status in (1, 2)
        assert result.err.count("Error: ") == 1
        assert "Training:" not in result.err
        return result.err

    return run


@pytest.fixture(scope="session")
def smooth_images(tmp_path_factory):
    """A folder of small images, as ``train.npy`` and ``test.npy``."""
    folder, rng = tmp_path_factory.mktemp("masked"), np.random.default_rng(0)
    rows, columns = np.mgrid[:9, :10, :3][:2]
    for split, count in (("train", 64), ("test", 16)):
        a, b, phase = rng.normal(size=(3, count, 1, 1, 1))
        images = 128 + 100 * np.sin(0.3 * (a * rows + b * columns) + 3 * phase)
        np.save(folder / f"{split}.npy", images.astype(np.uint8))
    return folder


@pytest.fixture(scope="session")
def masked_run(scsi, smooth_images):
    """A short run on those images, half masked."""
    folder = smooth_images
    command = [
        "--config=configs/cifar_mask.py:small",
        f"--config.data.path={folder}",
        "--config.train.steps=60",
        "--config.train.batch_size=8",
        "--config.network.width=8",
        "--config.network.depth=1",
        "--config.network.adaptive=false",
        "--config.train.optimizer=adam",
        "--config.transport.shortcut=false",
        "--config.transport.match_levels=false",
    ]
    result = scsi(*command, f"--workdir={folder / 'run'}")
    assert result.status == 0, result.err
    return SimpleNamespace(data=folder, workdir=folder / "run", command=command, result=result)


@pytest.fixture
def moved_run(masked_run, tmp_path):
    """A copy of that run's work directory, under a name with a space."""
    return shutil.copytree(masked_run.workdir, tmp_path / "my run")
