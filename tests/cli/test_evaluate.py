import json

import pytest

pytestmark = pytest.mark.brief


@pytest.mark.slow
def test_the_table_has_every_baseline_and_marks_those_that_saw_clean_data(scsi, moved_run):
    result = scsi(
        "evaluate",
        f"--workdir={moved_run}",
        "--config.evaluate.baselines=wiener,biharmonic,oracle,dps,em,ambient",
        "--config.evaluate.em_steps=4",
        "--config.evaluate.metrics=wasserstein",
        "--config.evaluate.dps_steps=20",
        "--config.evaluate.dps_strengths=0,1",
    )
    assert result.status == 0, result.err
    assert "Widen --config.evaluate.dps_strengths" in result.err
    scores = json.loads((moved_run / "evaluation" / "metrics.json").read_text())["scores"]
    assert {name: row["saw_clean_data"] for name, row in scores.items()} == {
        "observed": False,
        "sample": False,
        "mean": False,
        "wiener": True,
        "biharmonic": False,
        "oracle sample": True,
        "oracle mean": True,
        "dps (strength 1)": True,
        "em sample": False,
        "ambient mean": False,
        "floor: 16 other clean examples": True,
    }
    for name in ("wiener", "biharmonic", "oracle mean", "dps (strength 1)", "em sample"):
        assert scores[name]["mse"] < scores["observed"]["mse"] / 2
    assert scores["ambient mean"]["mse"] < scores["observed"]["mse"] / 2
    trained = json.loads((moved_run / "metrics.json").read_text())["scores"]
    assert scores["mean"]["mse"] == trained["mean"]["mse"]
    assert "| oracle mean *" in (moved_run / "evaluation" / "table.md").read_text()
    assert (moved_run / "evaluation" / "comparison.png").stat().st_size > 0


def test_a_model_can_be_tested_under_a_changed_channel(scsi, moved_run):
    words = "--config.channel.rate=0.1", "--config.evaluate.baselines="
    assert scsi("evaluate", f"--workdir={moved_run}", *words).status == 0
    easier = json.loads((moved_run / "evaluation-rate=0.1" / "metrics.json").read_text())
    trained = json.loads((moved_run / "metrics.json").read_text())
    assert easier["scores"]["mean"]["mse"] < trained["scores"]["mean"]["mse"] / 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--config.evaluate.baselines=weiner", "Choose from: wiener"),
        ("--config.evaluate.metrics=ssmi", "Choose from: lpips"),
        ("--config.evaluate.metrics=lpips --config.evaluate.lpips_weights=nowhere", "nowhere"),
        ("--config.evaluate.baselines=oracle,em --config.channel.poisson=0.1", "Gaussian noise"),
        ("--config.evaluate.baselines=oracle,ambient --config.channel.noise=0.1", "mask alone"),
        ("--config.network.width=4", "fixed by training"),
        ("--config.channel.name=gaussian_blur", "does not use it"),
    ],
)
def test_bad_input_is_refused_before_any_baseline_trains(refused, moved_run, words, message):
    assert message in refused("evaluate", f"--workdir={moved_run}", *words.split())
    assert not (moved_run / "baselines").exists()
