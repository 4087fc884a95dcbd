"""What the package declares: nothing above Colab's versions, and nothing that only tests need."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def test_colabs_versions_meet_every_requirement_but_the_one_that_is_broken_there():
    lines = (ROOT / ".ci" / "colab.txt").read_text("utf-8").splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    colab = {canonicalize_name(name): version for name, version in pins}
    groups = PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()
    unmet = {
        name
        for requirement in (Requirement(line) for group in groups for line in group)
        if (name := canonicalize_name(requirement.name)) in colab
        and colab[name] not in requirement.specifier
    }
    assert unmet == {"tensorflow-metadata"}


def test_the_library_neither_needs_nor_imports_the_tools_of_the_tests():
    tools = {"chex", "tensorboardx", "pytest", "hypothesis", "distributed"}
    assert not tools & {Requirement(line).name.lower() for line in PROJECT["dependencies"]}
    for file in (ROOT / "scsi_jax").rglob("*.py"):
        for words in map(str.split, file.read_text("utf-8").lower().splitlines()):
            if len(words) > 1 and words[0] in ("import", "from"):
                assert words[1].partition(".")[0] not in tools, file
