"""What ``scsi check`` tries on a machine. Each trial yields its findings, and needs no data."""

import dataclasses
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from scsi_jax import channels, devices
from scsi_jax.channels.observing import observe
from scsi_jax.compiling import jit_once
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import load_config
from scsi_jax.devices import GB
from scsi_jax.fitting import fit
from scsi_jax.loading import load_model
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.recipe import TrainRecipe
from scsi_jax.methods.scsi.training import forecast, memory, timing
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.optimizers import make_optimizer
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.custom import made_up
from scsi_jax.networks.unet import UNet
from scsi_jax.runs.data import load_run_data
from scsi_jax.runs.dry_run import settled

# Relative errors: a few dozen roundings to each type's digits. A TPU rounds the factors of a
# default product to bfloat16, and a GPU to the digits of float16.
_FULL, _TOLERANCES = 1e-3, {"float32": 0.06, "bfloat16": 0.12, "float16": 0.02}
_IMAGES = 512


class Finding(NamedTuple):
    """A row of the report. ``passed`` is None for a figure that cannot be right or wrong."""

    what: str
    result: str
    passed: bool | None = None


Findings = Iterator[Finding]


def _on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.default_device(devices.host()):
        return jax.device_get(function(*jax.device_get(arguments)))


def agreement(what: str, found: Any, expected: Any, tolerance: float = _FULL) -> Finding:
    """Whether arrays from the device are those from the CPU, by their relative distance."""
    a, b = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (found, expected))
    error = float(np.linalg.norm(a - b) / np.linalg.norm(b))
    return Finding(
        what, f"{error:.1e} from the CPU's, of {tolerance:g} allowed", error <= tolerance
    )


def _images(count: int, side: int) -> np.ndarray:
    """Smooth random ones, in [0, 1]."""
    noise = np.random.default_rng(0).standard_normal((count, side, side, 3), np.float32)
    return (0.5 + ndimage.gaussian_filter(noise, (0, 1.5, 1.5, 0))).clip(0, 1)


def hardware() -> Findings:
    """The devices, and whether JAX uses those that the machine has."""
    unused = devices.unused_accelerator()
    yield Finding("Devices", f"{devices.current()}. {unused}".strip(), not unused)
    yield Finding("Runtime", " ".join(jax.local_devices()[0].client.platform_version.split()))


def arithmetic() -> Findings:
    """The U-Net's gradient in each precision, and the optimisers that orthogonalise."""
    network, x = UNet(3, depth=0, multipliers=(1,)), _images(4, 8)
    inputs = x, np.linspace(0, 1, len(x), dtype=np.float32), Condition()
    params = made_up(jax.eval_shape(network.init, jax.random.key(0), *inputs))

    def gradient(precision: str) -> Callable[[Any], Any]:
        own: Any = network.clone(dtype=jnp.dtype(precision))
        return jit_once(jax.grad(lambda params: jnp.sum(own.apply(params, *inputs) * x) / len(x)))

    expected = _on_cpu(gradient("float32"), params)
    for precision in dict.fromkeys(("float32", devices.current().fastest_precision)):
        found = gradient(precision)(params)
        yield agreement(f"A gradient in {precision}", found, expected, _TOLERANCES[precision])

    for name in ("muon", "soap"):
        optimizer = make_optimizer(TrainRecipe(optimizer=name, warmup=0.0))

        def third_update(gradients: Any, optimizer: Any = optimizer) -> optax.Updates:
            state = optimizer.init(weights := jnp.zeros_like(gradients[0]))
            for each in gradients:
                update, state = optimizer.update(each, state, weights)
            return update

        gradients = np.random.default_rng(0).standard_normal((3, 24, 32), np.float32)
        found, expected = (
            jit_once(third_update)(gradients),
            _on_cpu(jit_once(third_update), gradients),
        )
        yield agreement(f"A step of {name}", found, expected)


def _fitted(name: str, x: np.ndarray, channel: Any, **settings: Any) -> Findings:
    y, latents = observe(jax.random.key(0), channel, x)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit(y, channel, latents, progress=False, **settings).save(path := Path(folder, "model"))
        model = load_model(path)
    mean, pure = model.posterior_mean(y, latents), model.functional(generator=False)
    before, after = (float(np.mean((np.asarray(each) - x) ** 2)) for each in (y, mean))
    result = f"{after / before:.2f} of the observations' squared error is left"
    yield Finding(f"A fit of {name}, saved and opened", result, after < before)
    expected = _on_cpu(
        lambda *given: pure.posterior_mean(given[0], y, latents=latents), pure.params
    )
    yield agreement(f"The posterior mean of {name}", mean - y, expected - y, 10 * _FULL)


def mixture() -> Findings:
    """Cholesky factors, in a table's mixture."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.3, (1000, 2)) + rng.choice([-1.0, 1.0], (1000, 1))
    yield from _fitted("a mixture", x, channels.gaussian_noise(0.5), method="mixture")


def network() -> Findings:
    """A whole, short training of a small network, whose simulator is on the host."""
    simulator = channels.from_numpy(lambda rng, x: x + 0.2 * rng.normal(size=x.shape), batched=True)
    layers = {"network.width": 16, "network.depth": 2, "network.multipliers": (1,)}
    plain = {"start.identify": False, "start.spectrum": False, "transport.shortcut": False}
    overrides = layers | plain | {"train.batch_size": 16}
    yield from _fitted("a network", _images(256, 16), simulator, steps=150, overrides=overrides)


def job_of(name: str, side: int = 32) -> Job:
    """That of a shipped config, on random images of that side."""
    config = load_config(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "images.npz")  # A .npy file stays mapped, so Windows cannot remove it.
        np.savez(path, (255 * _images(_IMAGES, side)).astype(np.uint8))
        config.data.update(path=str(path), crop=0, size=0)
        method, problem = settled(config, load_run_data(config, build_channel(config)), "scsi")
    return plan(dataclasses.replace(problem, method=method))


def speed(name: str) -> Findings:
    """The memory and the time of a config's step, and that against the bare gradient."""
    job = job_of(name)
    state = memory.initial_state(job)
    params, planned = jax.tree.map(np.array, state.params), memory.plan(job, state)
    precision = job.flow.recipe.network.precision
    yield Finding(f"`{name}`: planned memory", f"{planned}, in {precision}")
    seconds = timing.seconds_per_step(planned, state)
    in_all = f"{job.steps:,} take {forecast.in_words(job.steps * seconds)}"
    yield Finding(f"`{name}`: a step", f"{1e3 * seconds:,.1f} ms, so {in_all}")
    if peak := devices.peak_memory():
        yield Finding(f"`{name}`: peak memory", f"{peak / GB:.2f} GB")
    ratio = seconds / timing.seconds_per_gradient(planned, params)
    yield Finding(f"`{name}`: a step over the bare gradient", f"{ratio:.2f}")


def small_steps() -> Findings:
    """A config that is sized for this kind of machine."""
    yield from speed(f"cifar_mask:{'colab' if devices.current().is_accelerator else 'small'}")


def jpeg_steps() -> Findings:
    """The same with a simulator on the host."""
    yield from speed(f"celeba_jpeg:{'colab' if devices.current().is_accelerator else 'small'}")


def full_steps() -> Findings:
    """The paper's U-Net, which is for an accelerator."""
    if devices.current().is_accelerator:
        yield from speed("cifar_mask")


TRIALS = hardware, arithmetic, mixture, small_steps, network, jpeg_steps, full_steps
"""In the order in which they run. What compiles longest comes last, where time may run out."""
