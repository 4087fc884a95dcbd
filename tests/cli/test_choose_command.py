import numpy as np
import pytest

from scsi_jax import read

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("no_pictures")]

SIMULATOR = "def observe(rng, x, std=1.0):\n    return x + std * rng.normal(size=x.shape)\n"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0], 2000) + rng.normal(0, 0.4, 2000)
    np.savetxt("y.csv", y, header="flux", comments="")
    (tmp_path / "mine.py").write_text(SIMULATOR)
    keys = (
        "data.observations=y.csv",
        "mixture.components=1,2,3",
        "mixture.warped_margin=0",
        "mixture.adam_steps=300",
    )
    return "choose", "--config=custom", "--workdir=run", *(f"--config.{key}" for key in keys)


def test_the_chosen_run_restores(scsi, command):
    result = scsi(*command, "--key=channel.noise", "--values=0.4,0.8")
    assert result.status == 0, result.err
    assert "pick 0.4, and exclude" in result.out
    assert "Warning" not in result.err
    assert scsi("restore", "--workdir=run", "--input=y.csv", "--output=x.csv").status == 0
    restored = read("x.csv")
    assert list(restored.columns) == ["flux"]
    assert np.median(abs(abs(restored["flux"]) - 1)) < 0.15


def test_a_keyword_of_a_simulator_is_chosen(scsi, command):
    own = "--config.channel.simulator=mine.py:observe", "--config.channel.batched=true"
    result = scsi(*command, *own, "--key=simulator.std", "--values=0.4,0.8")
    assert result.status == 0, result.err
    assert "The model with simulator.std=0.4 is in" in result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--key=channel.noise", "--values --between is required"),
        ("--key=channel.nois --values=1,2", "Give a key of the channel"),
        ("--key=seed --values=1,2", "Give a key of the channel"),
        ("--key=channel.noise --values=1,two", "For the value two: channel.noise is 'two'"),
        ("--key=channel.noise --values=1", "two or more"),
        ("--key=channel.noise --between=1", "two finite numbers"),
        ("--key=channel.size --between=1,9", "Give --values"),
        ("--key=channel.noise --values=1,2 --config.channel.noise=1", "Leave out"),
        ("--key=channel.noise --values=1,2 --config.data.observations=", "needs measurements"),
        ("--key=simulator.std --values=1,2", "which is not set"),
        (
            "--key=simulator.sd --values=1,2 --config.channel.simulator=mine.py:observe",
            "takes: std",
        ),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(refused, command, tmp_path, words, message):
    assert message in refused(*command, *words.split())
    assert not (tmp_path / "run").exists()
