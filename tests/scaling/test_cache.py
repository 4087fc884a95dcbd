import os
import sys
from unittest import mock

import jax
import pytest

from scsi_jax import cache
from scsi_jax.main import main

pytestmark = pytest.mark.brief

TWICE = """
import os, pathlib, sys, warnings
del os.environ["JAX_COMPILATION_CACHE_DIR"]
os.environ["XDG_CACHE_HOME"] = sys.argv[1]
import jax
from scsi_jax.cache import keep_compilations

def hits():
    events.clear()
    jax.clear_caches()
    assert jax.jit(lambda x: x + 1)(1) == 2
    return int("/jax/compilation_cache/cache_hits" in events)

events = []
jax.monitoring.register_event_listener(events.append)
keep_compilations()
print(hits(), hits())
for entry in pathlib.Path(sys.argv[1]).glob("scsi-jax/xla/*"):
    entry.write_bytes(entry.read_bytes()[:50])
print(hits())
"""


def test_a_compilation_is_reused_and_a_damaged_one_is_quietly_ignored(python, tmp_path):
    assert python(TWICE, [tmp_path], devices=1) == [(0, "0 1\n0\n")]


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A stand-in for JAX's settings, as they are if the user has made none."""
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    fake = mock.Mock(values=values, update=values.__setitem__)
    monkeypatch.setattr(cache, "jax", mock.Mock(config=fake))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return values


def test_only_the_program_itself_turns_it_on(config, tmp_path, monkeypatch):
    words = ["evaluate", f"--workdir={tmp_path}"]
    main(words)
    assert config["jax_compilation_cache_dir"] is None
    monkeypatch.setattr(sys, "argv", ["scsi", *words])
    main()
    assert config["jax_compilation_cache_dir"] == str(tmp_path / "scsi-jax" / "xla")


@pytest.mark.parametrize(
    "own", [{"jax_compilation_cache_dir": "mine"}, {"jax_enable_compilation_cache": False}]
)
def test_the_users_settings_stand(config, tmp_path, own):
    config.update(own)
    before = dict(config)
    cache.keep_compilations()
    assert config == before
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_means_no_cache(config, tmp_path):
    (tmp_path / "scsi-jax").touch()
    cache.keep_compilations()
    assert config["jax_compilation_cache_dir"] is None


def test_old_entries_are_removed(config, tmp_path):
    folder = tmp_path / "scsi-jax" / "xla"
    folder.mkdir(parents=True)
    for name in ("old", "new"):
        (folder / name).touch()
    os.utime(folder / "old", (0, 0))
    cache.keep_compilations()
    assert [entry.name for entry in folder.iterdir()] == ["new"]


def test_these_tests_keep_out_of_the_users_cache_folder():
    assert jax.config.values["jax_compilation_cache_dir"] is not None
