"""A rival's sampler, run over blocks of rows on all devices, against the clock."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from scsi_jax.compiling import convolution_options
from scsi_jax.devices import DeviceMemoryError
from scsi_jax.methods.scsi.device_defaults import values_in_a_guided_block
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.training import memory
from scsi_jax.methods.scsi.training.sharding import SPLIT, WHOLE, make_mesh, place_batch, shapes_on
from scsi_jax.observations.arrays import gather, row_blocks
from scsi_jax.spaces.shapes import Shape

F = TypeVar("F", bound=Flow)

_FEWEST_ROWS, _MOST_ROWS = 8, 1024


def in_float32(flow: F) -> F:
    """For a sampler that differentiates its network: nothing scales those derivatives."""
    return dataclasses.replace(flow, recipe=flow.recipe.override({"network.precision": "float32"}))


class Blockwise:
    """Runs ``function(key, shared, *rows)``, which gives one example of ``shape`` for each row.

    Attributes:
        size: The rows in a block. The first call lowers it, if a block would not fit the device.
        seconds: The time that all calls have taken, without compiling.
    """

    def __init__(self, function: Callable[..., Array], shape: Shape):
        rows = np.clip(values_in_a_guided_block() // math.prod(shape), _FEWEST_ROWS, _MOST_ROWS)
        self.size, self.seconds = 2 ** int(math.log2(rows)), 0.0
        self._function, self._mesh = function, make_mesh(self.size)
        self._compiled: Any = None

    def __call__(self, seed: tuple[int, ...], shared: Any, *arrays: np.ndarray) -> np.ndarray:
        self._compiled = self._compiled or self._compile(shared, arrays)
        everywhere, rng = jax.NamedSharding(self._mesh, WHOLE), np.random.default_rng(seed)
        shared = jax.device_put(shared, everywhere)

        def block(rows: np.ndarray) -> np.ndarray:
            key = jax.device_put(jax.random.key(rng.integers(2**31)), everywhere)
            parts = place_batch([a[np.resize(rows, self.size)] for a in arrays], self._mesh)
            started = time.perf_counter()
            x = np.asarray(self._compiled(key, shared, *parts))
            self.seconds += time.perf_counter() - started
            return x[: len(rows)]

        count = len(arrays[0])
        return gather(map(block, row_blocks((count,), self.size)), count)

    def _compile(self, shared: Any, arrays: tuple[np.ndarray, ...]) -> Any:
        while True:
            mesh, available = self._mesh, memory.room()
            options = convolution_options() if mesh.size == 1 else {}
            whole = shapes_on((jax.random.key(0), shared), mesh)
            parts = shapes_on([a[np.zeros(self.size, int)] for a in arrays], mesh, SPLIT)
            lowered = jax.jit(self._function, compiler_options=options).lower(*whole, *parts)
            compiled, need = memory.compiled_with_need(lowered)
            if need.total <= available:
                return compiled
            if self.size == 1:
                raise DeviceMemoryError(
                    "A baseline's sampler does not fit the device, even for one example. Lower "
                    "evaluate.dps_width or network.width, or leave it out of evaluate.baselines."
                )
            halvings = math.ceil(math.log2(need.total / available)) if compiled else 1
            self.size = max(1, self.size >> halvings)
            self._mesh = make_mesh(self.size)
