import json

import numpy as np
import pytest
from PIL import Image

from scsi_jax.channels.registry import describe
from scsi_jax.config.loading import load_config
from scsi_jax.config.schema import flatten
from scsi_jax.io import read
from scsi_jax.runs import Training

pytestmark = pytest.mark.brief


def chosen(name, folder, overrides):
    channel = Training(name, overrides, str(folder)).arguments()["channel"]
    return describe(channel)[0]["arguments"]["subsampling"]


def test_the_files_decide_unless_the_command_line_does(tmp_path):
    (pictures := tmp_path / "pictures").mkdir()
    for i, scheme in enumerate(["4:4:4", "4:2:2", "4:2:2"]):
        Image.new("RGB", (16, 16), "red").save(pictures / f"{i}.jpg", subsampling=scheme)
    assert "most have 4:2:2" in " ".join(read(pictures).notes)
    np.save(tmp_path / "y.npy", np.zeros((2, 16, 16, 3)))
    paper, files = ("celeba_jpeg:paper", tmp_path / "run"), {"data.observations": str(pictures)}
    assert chosen(*paper, {"data.observations": str(tmp_path / "y.npy")}) == "4:4:4"
    assert chosen(*paper, files) == "4:2:2"
    assert chosen(*paper, files | {"channel.subsampling": "4:4:4"}) == "4:4:4"


def test_a_run_from_before_the_key_resumes_with_its_own(tmp_path):
    values = flatten(load_config("celeba_jpeg:paper"))
    del values["channel.subsampling"]
    run = {"format_version": 2, "automatic": [], "fingerprint": "", "columns": None}
    (tmp_path / "config.json").write_text(json.dumps(run | {"config": values}))
    (tmp_path / "checkpoints" / "4").mkdir(parents=True)
    np.save(file := tmp_path / "y.npy", np.zeros((2, 16, 16, 3)))
    assert chosen("celeba_jpeg:paper", tmp_path, {"data.observations": str(file)}) == "4:2:0"
