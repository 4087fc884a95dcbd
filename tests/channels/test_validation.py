import functools
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from scsi_jax import channels as c
from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.channels.simulators.validation import probe
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief

X = np.random.default_rng(0).uniform(10, 11, (8, 3))
HERE = r"test_validation.py:\d+"


def count(rng, x, gain):
    return rng.poisson(gain * x)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (c.from_numpy(functools.partial(count, gain=2)), f"(?s){HERE}: return rng.poisson.*clip"),
        (c.from_numpy(lambda rng, x: np.sqrt(x)), f"{HERE}.*NaN or infinity.*from -"),
        (c.from_numpy(lambda rng, x: np.sqrt(11.5 - x)), "NaN or infinity"),
        (c.from_numpy(lambda rng, x: x[:2]), rf"{HERE}.*y of shape \(2,\) for x of shape \(3,\)"),
        (c.from_numpy(lambda rng, x: None), "None for y"),
        (c.from_numpy(lambda rng, x: (x, 1, 2)), "tuple of 3"),
        (c.from_numpy(lambda rng, x: np.fft.fft(x)), "complex128"),
        (c.from_numpy(lambda rng, x: (x, "high")), "type str"),
        (c.from_numpy(lambda rng, x: sys.exit(1)), "SystemExit"),
        (c.from_numpy(lambda rng, x: (x, 1), batched=True), "batch as their first axis"),
        (c.from_jax(lambda key, x: (x, 1), batched=True), "batch as their first axis"),
        (c.from_jax(lambda key, x: np.sin(x)), f"(?s){HERE}.*from_numpy"),
        (c.from_jax(lambda key, x: x.real[5, 5]), f"(?s)IndexError.*at .*{HERE}"),
        (c.chain(c.gaussian_blur(1), c.from_jax(lambda key, x: jnp.log(x))), f"{HERE}.*NaN"),
        (c.Channel(lambda key, x: x), r"Observation\(y, latent\)"),
    ],
)
def test_probe_points_to_the_fault(channel, message):
    with pytest.raises(InputError, match=message):
        probe(channel, X)


def test_probe_accepts_sound_simulators():
    # Zero is so far from these data that a model never offers it.
    probe(c.from_numpy(lambda rng, x: x + np.exp(1e3 * (1e6 - x))), 1e6 + 1e-4 * X)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab").mkdir()
    for name, text in {
        "lab/signal.py": "from lab_gain import GAIN\ndef observe(rng, x): return GAIN * x",
        "lab/lab_gain.py": "GAIN = 3",
        "lab/plain.py": "def observe(rng, x): return x + 1",
        "typo.py": "\ndef observe(rng, x) return x",
        "needs.py": "\n\nimport not_installed",
    }.items():
        (tmp_path / name).write_text(text)
    yield
    for name in ("lab", "lab.plain", "lab_gain"):
        sys.modules.pop(name, None)


@pytest.mark.usefixtures("folder")
def test_load_a_file_with_siblings_and_a_module():
    assert load_simulator("lab/signal.py:observe")(None, 2) == 6
    assert hasattr(sys.modules["signal"], "SIGINT")
    assert load_simulator("lab.plain:observe")(None, 2) == 3


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lab/plain.py", "names no function"),
        ("lab/missing.py:observe", "missing.py does not exist"),
        ("lab.missing:observe", "no module lab.missing"),
        ("lab/plain.py:simulate", "no function simulate. It defines: observe"),
        ("typo.py:observe", "typo.py:2: SyntaxError"),
        ("needs.py:observe", "(?s)not_installed.*needs.py:3"),
        ("needs:observe", "(?s)not_installed.*needs.py:3"),
    ],
)
def test_load_says_what_is_wrong(name, message):
    with pytest.raises(InputError, match=message):
        load_simulator(name)
