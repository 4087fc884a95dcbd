import json

import pytest

from scsi_jax.main import main

pytestmark = pytest.mark.brief


def test_a_config_trains_on_cifar_10_from_tfds(served_cifar, tiny_budget, no_report, tmp_path):
    status = main(
        [
            "--config=cifar_mask:small",
            f"--config.data.tfds_dir={served_cifar.tfds_dir}",
            "--config.network.name=mlp",
            "--config.channel.fill=noise",
            "--config.network.precondition=false",
            f"--workdir={tmp_path / 'run'}",
        ]
    )
    assert status == 0
    observed = json.loads((tmp_path / "run" / "metrics.json").read_text())["scores"]["observed"]
    half_of_the_power = ((served_cifar.test / 255) ** 2).mean() / 2
    assert abs(observed["mse"] / half_of_the_power - 1) < 0.05
