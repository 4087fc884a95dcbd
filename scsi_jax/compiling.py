"""Options for XLA's compiler, and the precision of its matrix products."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

Arrays = TypeVar("Arrays")
P = ParamSpec("P")
R = TypeVar("R")

_IS_PRECISION_OURS = contextvars.ContextVar("is_precision_ours", default=False)
_END = object()


def jit_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs once, so that compiling is most of its cost."""
    return jax.jit(function, compiler_options=quick_options())


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    if jax.config.values["jax_default_matmul_precision"]:
        yield
        return
    token = _IS_PRECISION_OURS.set(True)
    try:
        with jax.default_matmul_precision("highest"):
            yield
    finally:
        _IS_PRECISION_OURS.reset(token)


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """By default a GPU multiplies in TF32, which keeps three digits. A user's setting is kept."""

    @functools.wraps(function)
    def precise(*arguments: Any, **keywords: Any) -> Any:
        with _full_precision():
            return function(*arguments, **keywords)

    return precise


def precise_on_accelerators(function: Callable[P, R]) -> Callable[P, R]:
    """`in_full_precision` for all that a function compiles, and for each item of a generator.

    A CPU is left alone. It has no other precision, and would compile shared functions twice.
    """

    def items(generator: Iterator[Any]) -> Iterator[Any]:
        while (item := in_full_precision(next)(generator, _END)) is not _END:
            yield item

    @functools.wraps(function)
    def precise(*arguments: P.args, **keywords: P.kwargs) -> Any:
        if jax.default_backend() == "cpu":
            return function(*arguments, **keywords)
        result = in_full_precision(function)(*arguments, **keywords)
        return items(result) if inspect.isgenerator(result) else result

    return precise


def usual_precision() -> contextlib.AbstractContextManager[Any]:
    """Lift `in_full_precision`, for the training of a network, whose own noise is far larger."""
    is_ours = _IS_PRECISION_OURS.get()
    return jax.default_matmul_precision(None) if is_ours else contextlib.nullcontext()


def jit_precise(function: Callable[..., Any], quick: bool = False) -> Callable[..., Any]:
    """Compile a function whose results users get, so that each call and device gives the same.

    By default a GPU adds scattered values in any order. With this option for the compiler, the
    result cannot be called inside another `jax.jit`. ``quick`` adds the `quick_options`.
    """
    options = {"xla_gpu_deterministic_ops": True} | (quick_options() if quick else cpu_options())
    return jax.jit(in_full_precision(function), compiler_options=options)


def stored(x: Arrays) -> Arrays:
    """The same arrays, which a CPU computes once and does not fuse into each of their uses.

    Left alone, XLA fuses a stencil's padding or a change of layout with all that comes before it,
    into a loop that is not vectorised. Some versions of XLA obey only under `cpu_options`.
    """
    return jax.lax.optimization_barrier(x) if jax.default_backend() == "cpu" else x


def stored_in_order(x: jax.Array) -> jax.Array:
    """As `stored`, with the last axis contiguous. XLA may keep a transposed array as it was."""
    return stored(x.ravel()).reshape(x.shape)


def cpu_options() -> dict[str, Any]:
    """Keep the barriers of `stored` until loops are fused."""
    return _on_cpu("xla_disable_hlo_passes", "cse_barrier_expander")


def step_options() -> dict[str, Any]:
    """At this level of optimisation a training step compiles a fifth sooner, and runs as fast."""
    return cpu_options() | _on_cpu("xla_backend_optimization_level", 1)


def convolution_options() -> dict[str, Any]:
    """XLA's YNNPACK path takes a convolution's weight gradient on one core, and Eigen on all."""
    others = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_REDUCE"
    return _on_cpu("xla_cpu_experimental_ynn_fusion_type", others)


def quick_options() -> dict[str, Any]:
    """On a CPU these compile three to nine times faster, and run two to three times slower."""
    return {"xla_backend_optimization_level": 0} | _on_cpu("xla_cpu_use_fusion_emitters", False)


@functools.cache
def _on_cpu(name: str, value: Any) -> dict[str, Any]:
    """The option, if the backend is a CPU whose version of XLA knows it."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(1.0).compile()
    except Exception:  # XLA has no one type of error for an unknown option.
        return {}
    return {name: value}
