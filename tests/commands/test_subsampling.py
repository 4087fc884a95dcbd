import json

import numpy as np
from PIL import Image

from scsi_jax.commands.subsampling import choose_subsampling
from scsi_jax.config.loading import load_config
from scsi_jax.io import read


def test_the_files_decide_unless_the_command_line_does(tmp_path):
    for i, scheme in enumerate(["4:4:4", "4:2:2", "4:2:2"]):
        Image.new("RGB", (16, 16), "red").save(tmp_path / f"{i}.jpg", subsampling=scheme)
    assert "most have 4:2:2" in " ".join(read(tmp_path).notes)
    config, run = load_config("celeba_jpeg:paper"), tmp_path / "run"
    assert choose_subsampling(config, {}, run) == "4:4:4"
    config.data.observations = str(tmp_path)
    assert choose_subsampling(config, {}, run) == "4:2:2"
    assert choose_subsampling(config, {"channel.subsampling"}, run) == "4:4:4"


def test_a_run_from_before_the_key_resumes_with_its_own(scsi, tiny_budget, image_folder):
    np.save(image_folder / "test.npy", np.load(image_folder / "test.npy")[:4])
    run = image_folder.parent / "run"
    command = "--config=celeba_jpeg:small", f"--config.data.path={image_folder}", f"--workdir={run}"
    command += ("--config.data.crop=0",)
    assert scsi(*command, "--config.channel.subsampling=None").status == 0
    stored = json.loads((run / "config.json").read_text())
    del stored["config"]["channel.subsampling"]
    (run / "config.json").write_text(json.dumps(stored))
    result = scsi(*command)
    assert result.status == 0, result.err
    assert json.loads((run / "config.json").read_text())["config"]["channel.subsampling"] is None
