"""The verbs that follow a training draw their pictures for volumes too."""

import numpy as np
import pytest

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]


def test_small_volumes_are_generated_and_drawn(scsi, tmp_path, monkeypatch, tiny_budget):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", np.random.default_rng(0).normal(size=(40, 8, 8, 8, 1)).cumsum(1))
    given = "data.observations=y.npy", "data.axes=ZYXC", "channel.noise=0.3", "train.steps=2"
    found = scsi("train", "--config=custom", "--workdir=run", *(f"--config.{g}" for g in given))
    assert not found.status, found.err
    found = scsi("generate", "--workdir=run", "--count=4", "--output=new.npy")
    assert not found.status, found.err
    assert np.load("new.npy").shape == (4, 8, 8, 8, 1)
    assert (tmp_path / "run/generator/pictures/generated.png").is_file()
    assert (tmp_path / "run/generator/pictures/nearest.png").is_file()
