"""The manual's examples, run as a reader would run them."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from scsi_jax.config.schema import default_config, flatten

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    ("page", "last_name"),
    [("your-data.md", "same"), ("channels.md", "saturated"), ("method.md", "info"), ("generation.md", "draws")],
)
def test_a_page_runs_from_top_to_bottom(page, last_name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    text = (DOCS / page).read_text(encoding="utf-8")
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line)
            assert program == "scsi"
            subprocess.run([sys.executable, "-m", "scsi_jax.main", *words], check=True)
    assert last_name in names


def test_every_config_key_is_documented():
    text = (DOCS / "configs.md").read_text(encoding="utf-8")
    for key in flatten(default_config()):
        assert f"`{key}`" in text or f"`{key.rpartition('.')[2]}`" in text, key
