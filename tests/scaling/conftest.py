import contextlib
import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def harness():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(HERE)
        return importlib.import_module("harness")


@pytest.fixture(scope="session")
def observations(tmp_path_factory):
    file = tmp_path_factory.mktemp("data") / "y.npy"
    np.save(file, np.random.default_rng(0).normal(size=(100, 2)))
    return file


@pytest.fixture(scope="session")
def python():
    """Run some code once for each list of arguments, all at once. It can import the harness."""

    def run(code, *argument_lists, devices):
        env = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(HERE), *sys.path]),
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
        }
        env = {key: value for key, value in env.items() if not key.lower().endswith("_proxy")}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with contextlib.ExitStack() as stack:
            children = []
            for arguments in argument_lists:
                command = [sys.executable, "-c", code, *map(str, arguments)]
                children.append(stack.enter_context(subprocess.Popen(command, env=env, **pipes)))
                stack.callback(children[-1].kill)
            outputs = [child.communicate(timeout=600)[0] for child in children]
        return [(child.returncode, text) for child, text in zip(children, outputs, strict=True)]

    return run
