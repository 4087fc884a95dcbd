"""A rival's sampler, run over blocks of rows on all devices, against the clock."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from scsi_jax.compiling import convolution_options
from scsi_jax.methods.scsi.training.sharding import make_mesh, place_batch
from scsi_jax.observations.arrays import gather, row_blocks
from scsi_jax.spaces.shapes import Shape

# These bound the memory of a block, whose backward pass keeps all of a network's activations.
_FEWEST_ROWS, _MOST_ROWS, _VALUES_ON_A_CPU, _VALUES_ELSEWHERE = 8, 1024, 2**16, 2**19


class Blockwise:
    """Runs ``function(key, shared, *rows)``, which gives one example of ``shape`` for each row.

    Attributes:
        size: The rows in a block.
        seconds: The time that all calls have taken, without compiling.
    """

    def __init__(self, function: Callable[..., Array], shape: Shape):
        values = _VALUES_ON_A_CPU if jax.default_backend() == "cpu" else _VALUES_ELSEWHERE
        rows = np.clip(values // math.prod(shape), _FEWEST_ROWS, _MOST_ROWS)
        self.size, self.seconds = 2 ** int(math.log2(rows)), 0.0
        self._mesh = make_mesh(self.size)
        options = convolution_options() if self._mesh.size == 1 else {}
        self._function = jax.jit(function, compiler_options=options)
        self._compiled: Any = None

    def __call__(self, seed: tuple[int, ...], shared: Any, *arrays: np.ndarray) -> np.ndarray:
        everywhere, rng = jax.NamedSharding(self._mesh, jax.P()), np.random.default_rng(seed)
        shared = jax.device_put(shared, everywhere)

        def block(rows: np.ndarray) -> np.ndarray:
            key = jax.device_put(jax.random.key(rng.integers(2**31)), everywhere)
            parts = place_batch([a[np.resize(rows, self.size)] for a in arrays], self._mesh)
            self._compiled = self._compiled or self._function.lower(key, shared, *parts).compile()
            started = time.perf_counter()
            x = np.asarray(self._compiled(key, shared, *parts))
            self.seconds += time.perf_counter() - started
            return x[: len(rows)]

        count = len(arrays[0])
        return gather(map(block, row_blocks((count,), self.size)), count)
