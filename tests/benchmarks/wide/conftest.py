import json

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a benchmark's ``main``, and gives what it printed and all the records so far."""

    def run(main, *flags):
        monkeypatch.setattr("sys.argv", ["wide", *map(str, flags), f"--output={tmp_path}"])
        main()
        (path,) = tmp_path.glob("*.jsonl")
        return capsys.readouterr().out, [json.loads(line) for line in path.read_text().splitlines()]

    return run
