import os
import time

import numpy as np
import pytest

from scsi_jax.main import main
from scsi_jax.runs import machine, machine_trials
from scsi_jax.runs.machine_trials import Finding


class Stands:
    """Stands in for a trial. A child process rebuilds it as a call of a built-in function."""

    def __init__(self, name, *call):
        self.__name__, self._call = name, call

    def __reduce__(self):
        return self._call


def test_a_trial_that_dies_or_hangs_is_a_row_of_the_report(tmp_path, monkeypatch, capsys):
    trials = Stands("dies", os._exit, (7,)), Stands("hangs", time.sleep, (600,)), Stands("late")
    report, waits = tmp_path / "report.md", iter([60, 0.5, 0])
    findings = machine._findings
    monkeypatch.setattr(machine, "TRIALS", trials)
    monkeypatch.setattr(
        machine, "_findings", lambda t, _: findings(t, time.monotonic() + next(waits))
    )
    assert main(["check", f"--output={report}"]) == 1
    assert "These checks failed: dies." in capsys.readouterr().err
    assert report.read_text("utf-8").splitlines()[-3:] == [
        "| dies | Its process died, with status 7 | **failed** |",
        "| hangs | Not finished: time ran out. Raise --minutes. |  |",
        "| late | Not begun: time ran out. Raise --minutes. |  |",
    ]


def test_an_error_is_a_finding_after_those_before_it():
    def trial():
        yield Finding("first", "fine", True)
        raise RuntimeError("no cuDNN")

    class Pipe(list):
        send = list.append

    machine._send_findings(trial, pipe := Pipe(), os.environ["JAX_COMPILATION_CACHE_DIR"])
    assert [finding.passed for finding in pipe] == [True, False]
    assert "no cuDNN" in pipe[1].result


def test_another_file_is_not_replaced(tmp_path, capsys):
    (mine := tmp_path / "notes.md").write_text("mine")
    assert main(["check", f"--output={mine}"]) == 1
    assert "Give another --output" in capsys.readouterr().err
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(("found", "passed"), [(1.0001, True), (1.01, False), (np.nan, False)])
def test_agreement_needs_three_digits(found, passed):
    assert (
        machine_trials.agreement("", {"a": np.full(3, found)}, {"a": np.ones(3)}).passed == passed
    )


@pytest.mark.slow
def test_this_machine_passes(tmp_path):
    assert main(["check", f"--output={tmp_path / 'report.md'}", "--minutes=30"]) == 0
    assert (tmp_path / "report.md").read_text("utf-8").count("over the bare gradient") >= 2
