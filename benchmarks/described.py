"""Accelerators that are not here, described to the code. The CPU then runs what was chosen."""

import contextlib
from collections.abc import Iterator
from unittest import mock

import jax

from scsi_jax import compiling, devices
from scsi_jax.devices import Device

_SHARE = 0.75  # of a GPU's memory, which JAX takes by default
T4 = Device("gpu", "Tesla T4", _SHARE * 15 * 2**30, capability=7.5)
A100 = Device("gpu", "NVIDIA A100-SXM4-40GB", _SHARE * 40 * 2**30, capability=8.0)
TPU = Device("tpu", "TPU v5 lite", 16e9)


@contextlib.contextmanager
def described(device: Device) -> Iterator[None]:
    """Inside, the package takes JAX's devices for this one."""
    for options in (compiling.step_options, compiling.quick_options, compiling.convolution_options):
        options()  # These are kept, and must be those of the real compiler.
    with (
        mock.patch.object(devices, "current", return_value=device),
        mock.patch.object(jax, "default_backend", return_value=device.platform),
    ):
        yield
