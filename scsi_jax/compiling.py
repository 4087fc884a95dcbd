"""Options for XLA's compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def jit_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs once, so that compiling is most of its cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """By default a GPU multiplies in TF32, which keeps three digits. A user's setting is kept."""

    @functools.wraps(function)
    def precise(*arguments: Any) -> Any:
        chosen = jax.config.values["jax_default_matmul_precision"]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*arguments)

    return precise


def jit_precise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose results users get, so that each call and device gives the same.

    By default a GPU adds scattered values in any order. With this option for the compiler, the
    result cannot be called inside another `jax.jit`.
    """
    options = {"xla_gpu_deterministic_ops": True}
    return jax.jit(in_full_precision(function), compiler_options=options)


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
