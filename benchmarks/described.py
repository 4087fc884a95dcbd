"""Accelerators that are not here, described to the code. The CPU then runs what was chosen."""

import contextlib
from collections.abc import Iterator, Mapping
from unittest import mock

import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax import compiling, devices
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import recipe_overrides
from scsi_jax.devices import Device
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.samplers import plan_generator
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.observations.reading import read_examples

_SHARE = 0.75  # of a GPU's memory, which JAX takes by default
T4 = Device("gpu", "Tesla T4", _SHARE * 15 * 2**30, capability=7.5)
A100 = Device("gpu", "NVIDIA A100-SXM4-40GB", _SHARE * 40 * 2**30, capability=8.0)
TPU = Device("tpu", "TPU v5 lite", 16e9)

SHAPES = {
    **{f"cifar_{name}": (32, 32, 3) for name in ("mask", "blur", "motion", "downsample")},
    **dict.fromkeys(("mnist_mask", "mnist_tomography"), (28, 28, 1)),
    **{"celeba_jpeg": (64, 64, 3), "edm": (32, 32, 3), "quasars": (1024,), "two_moons": (2,)},
    "mri": (320, 320, 1),  # a knee of fastMRI, behind one coil
}
"""That of an example, for each shipped config that is meant for certain data and has a network."""


def config_job(name: str, overrides: Mapping[str, str] | None = None, side: int = 0) -> Job:
    """A config's training on random examples of its data's shape, or on images of that side."""
    undersampled = {"channel.acceleration": "4"} if name == "mri" else {}
    apply_overrides(config := load_config(name), {**undersampled, **(overrides or {})})
    shape, settings = SHAPES[name.partition(":")[0]], recipe_overrides(config)
    shape = (side, side, shape[-1]) if (side := side or config.data.size) else shape
    x = np.random.default_rng(0).random((32 if undersampled else 256, *shape), np.float32)
    if config.transport.interpolant == "edm":
        return plan_generator(read_examples(x, "The examples"), settings, 0)
    y, latents = scsi.observe(jax.random.key(0), channel := build_channel(config), x)
    lifted = None if y.shape == x.shape else shape
    return plan(read_problem(y, channel, latents=latents, overrides=settings, signal_shape=lifted))


@contextlib.contextmanager
def described(device: Device) -> Iterator[None]:
    """Inside, the package takes JAX's devices for this one."""
    for options in (compiling.step_options, compiling.quick_options, compiling.convolution_options):
        options()  # These are kept, and must be those of the real compiler.
    with (
        mock.patch.object(devices, "current", return_value=device),
        mock.patch.object(jax, "default_backend", return_value=device.platform),
        jax.default_device(devices.host()),  # An accelerator's way to call Python can hang a CPU.
    ):
        yield
