"""Options for XLA's compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def jit_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs once, so that compiling is most of its cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@functools.cache
def convolution_options() -> dict[str, Any]:
    """XLA's YNNPACK path takes a convolution's weight gradient on one core, and Eigen on all."""
    if jax.default_backend() != "cpu":
        return {}
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except Exception:  # an experimental option, which other versions of XLA need not know
        return {}
    return options
