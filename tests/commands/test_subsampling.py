import json

from PIL import Image

from scsi_jax.channels.registry import describe
from scsi_jax.commands.subsampling import choose_subsampling
from scsi_jax.commands.workdir import earlier_run
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import load_config
from scsi_jax.config.schema import flatten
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


def test_a_run_from_before_the_key_resumes_with_its_own(tmp_path):
    config = load_config("celeba_jpeg:small")
    values = flatten(config)
    del values["channel.subsampling"]
    run = {"format_version": 2, "automatic": [], "fingerprint": "", "columns": None}
    (tmp_path / "config.json").write_text(json.dumps(run | {"config": values}))
    (tmp_path / "checkpoints" / "4").mkdir(parents=True)
    config.channel.subsampling = choose_subsampling(config, {}, tmp_path)
    assert earlier_run(tmp_path, config)
    assert describe(build_channel(config))[0]["arguments"]["subsampling"] == "4:2:0"
