"""The devices that JAX found: what they are, what they do fast, and how much they hold.

All that chooses by the device asks `current`, so a test can describe one that is not there.
"""

import dataclasses
import importlib.util
import logging
import math
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import jax
import psutil

from scsi_jax.errors import InputError, warn
from scsi_jax.internals import tpu_chips

GB = 1e9
_TENSOR_CORES = 7.0  # NVIDIA's compute capability from which a GPU has them
_NVIDIA_FILES = "/dev/nvidia0", "/dev/nvidiactl"
_SECONDS_FOR_DRIVER = 10
_PLUGINS = {"cuda": ("jax_cuda12_plugin", "jax_cuda13_plugin"), "tpu": ("libtpu",)}
_LOG = logging.getLogger(__name__)


class DeviceMemoryError(InputError, MemoryError):
    """A computation does not fit the device. The message names the keys that make it smaller."""


@dataclasses.dataclass(frozen=True)
class Device:
    """One kind of device, of which this process has ``count``.

    Attributes:
        platform: ``"cpu"``, ``"gpu"`` or ``"tpu"``.
        kind: Its maker's name for it.
        memory: The bytes that JAX may use on each, or infinity if it does not say. On a GPU that
            is three quarters of the card, unless ``XLA_PYTHON_CLIENT_MEM_FRACTION`` is set.
        capability: NVIDIA's compute capability, if it has one.
        taken: The bytes that this process's arrays hold on it at present.
    """

    platform: str
    kind: str
    memory: float = math.inf
    capability: float | None = None
    count: int = 1
    taken: float = 0.0

    @classmethod
    def of(cls, platform: str, devices: list[Any]) -> "Device":
        """From JAX's own objects for the local devices of that platform."""
        first, count = devices[0], len(devices)
        if platform == "cpu":
            return cls("cpu", "CPU", psutil.virtual_memory().total / count, count=count)
        statistics = [device.memory_stats() or {} for device in devices]
        memory = min(each.get("bytes_limit") or math.inf for each in statistics)
        taken = max(each.get("bytes_in_use", 0) for each in statistics)
        try:  # AMD's is a name, such as gfx90a.
            capability = float(first.compute_capability)
        except (AttributeError, ValueError):
            capability = None
        return cls(platform, first.device_kind, memory, capability, count, taken)

    @property
    def is_accelerator(self) -> bool:
        return self.platform != "cpu"

    @property
    def fastest_precision(self) -> str:
        """The type in which it multiplies fastest. Where two are as fast, that with more digits."""
        if self.platform == "gpu" and (self.capability or math.inf) >= _TENSOR_CORES:
            return "float16"
        return "bfloat16" if self.platform == "tpu" else "float32"

    def __str__(self) -> str:
        each = " each" * (self.count > 1)
        memory = f", with {self.memory / GB:.1f} GB{each} for JAX" * math.isfinite(self.memory)
        return f"{self.count} x {self.kind}{memory}"


def current() -> Device:
    """JAX's default devices in this process."""
    return Device.of(jax.default_backend(), jax.local_devices())


def host() -> Any:
    """JAX's object for the CPU, unless ``JAX_PLATFORMS`` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def peak_memory() -> float | None:
    """The most bytes that this process has held on its first device, if that keeps count."""
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")


def is_out_of_memory(error: BaseException) -> bool:
    """XLA has no type for it: depending on the place, it raises a runtime or a value error."""
    is_from_xla = isinstance(error, RuntimeError | ValueError) and not isinstance(error, InputError)
    return is_from_xla and any(s in str(error) for s in ("RESOURCE_EXHAUSTED", "Out of memory"))


def _nvidia_gpu() -> str | None:
    """Its name. In a container the driver's files may be there without its program."""
    if program := shutil.which("nvidia-smi"):
        command = [program, "--query-gpu=name", "--format=csv,noheader"]
        try:
            found = subprocess.run(
                command, capture_output=True, text=True, timeout=_SECONDS_FOR_DRIVER, check=True
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return next(iter(found.stdout.strip().splitlines()), None)
    return "NVIDIA" if any(Path(file).exists() for file in _NVIDIA_FILES) else None


def _is_installed(modules: tuple[str, ...]) -> bool:
    return any(map(importlib.util.find_spec, modules))


def _is_cpu_chosen() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return hidden or jax.config.values["jax_platforms"] == "cpu"


def unused_accelerator() -> str:
    """If this machine has one and JAX runs on the CPU: that fact, and the remedy."""
    if current().is_accelerator:
        return ""
    if name := _nvidia_gpu():
        found, extra = f"a GPU ({name})", "cuda"
    elif tpu_chips():
        found, extra = "a TPU", "tpu"
    else:
        return ""
    if _is_cpu_chosen():
        remedy = "To use it, unset JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."
    elif os.name == "nt":
        remedy = f'JAX has no GPU build for Windows. In WSL 2, run: pip install ".[{extra}]"'
    elif _is_installed(_PLUGINS[extra]):
        remedy = (
            f"JAX's plugin for it is installed, and did not start. JAX_PLATFORMS={extra} shows "
            "why: often an old driver, another version of jaxlib, or a program that holds it."
        )
    else:
        remedy = f'In a checkout of scsi-jax, run: pip install ".[{extra}]"'
    return f"This machine has {found}, but JAX runs on the CPU. {remedy}"


def summary() -> str:
    """The devices in a line."""
    processes = jax.process_count()
    return f"Devices: {current()}{f', in each of {processes} processes' * (processes > 1)}."


def announce() -> None:
    """Log the devices, and warn of an accelerator that JAX leaves idle without being told to."""
    if jax.process_index() == 0:
        _LOG.info("%s", summary())
    if (unused := unused_accelerator()) and _is_cpu_chosen():
        _LOG.info("%s", unused)
    elif unused:
        warn(unused)
