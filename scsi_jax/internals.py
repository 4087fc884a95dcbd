"""All that we use of JAX and TFDS beyond their stable interfaces, each part with a public fallback.

On a CPU, XLA runs programs and copies arrays on one pool with a thread for each core or device.
A callback holds one of those threads, and each other device may hold another while it waits. So a
callback that needs the pool can wait for ever. `jax.pure_callback` itself needs it, to copy large
arguments, and so does any JAX operation in the callback. `callback` avoids the first, and
`separate_jax` the second. Their fallbacks give the same results, but bring that risk back.
"""

import contextlib
import functools
import importlib.util
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any
from unittest import mock

import jax
import numpy as np
from jaxtyping import Array

# What an import or a call raises once its library has moved or changed it.
_GONE = (ImportError, AttributeError, TypeError)
_CONNECT_AND_READ_SECONDS = (5, 60)


def _warn_of_fallback(error: Exception) -> None:
    warnings.warn(
        f"JAX {jax.__version__} lacks something that scsi-jax uses to call simulators on the host "
        f"({error}). Results are the same, but a run on very few CPU cores may hang. If it does, "
        "upgrade scsi-jax or install an earlier JAX.",
        stacklevel=2,
    )


def callback(
    function: Callable[..., Sequence[np.ndarray]],
    results: list[jax.ShapeDtypeStruct],
    *arguments: Array,
) -> list[Array]:
    """As `jax.pure_callback` with ``vmap_method="broadcast_all"``."""

    def fill(context: Any, outputs: list[Any], *buffers: Any) -> None:
        for output, value in zip(outputs, function(*buffers), strict=True):
            np.asarray(output)[...] = value

    chosen = jax.config.values["jax_default_device"]
    if getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu":
        try:
            from jax.experimental.buffer_callback import buffer_callback

            return buffer_callback(fill, results, vmap_method="broadcast_all")(*arguments)
        except _GONE as error:
            _warn_of_fallback(error)
    return jax.pure_callback(function, results, *arguments, vmap_method="broadcast_all")


def calls_host(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether tracing a function leaves a call back to Python in it, ours or a user's."""
    return re.search(r"_callback\b", str(jax.make_jaxpr(function)(*arguments))) is not None


def tpu_chips() -> int:
    """How many this machine has, whether or not JAX can use them."""
    try:
        from jax._src.hardware_utils import num_available_tpu_chips_and_device_id

        return num_available_tpu_chips_and_device_id()[0]
    except (*_GONE, OSError):
        return int("TPU_ACCELERATOR_TYPE" in os.environ)


def _new_runtime() -> tuple[Any, Callable[[], contextlib.AbstractContextManager[Any]]]:
    """A CPU device that shares no threads with JAX's own, and a way to run eagerly on it."""
    from jaxlib import xla_client

    traces = importlib.import_module("jax.extend.core")
    if not hasattr(traces, "take_current_trace"):
        traces = jax.core
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    (device,) = client.devices()

    def adopt(value: Any) -> Any:
        # JAX would copy a constant that the function closes over on the pool. NumPy does not.
        if not isinstance(value, jax.Array) or value.devices() == {device}:
            return value
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = adopt(jax.random.key_data(value))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
        return jax.device_put(np.asarray(value))

    with jax.core.eval_context(), traces.take_current_trace() as eager:

        class Adopting(type(eager)):  # type: ignore[misc]
            def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
                # Adopting a key is itself a JAX operation, which must not come back here.
                with traces.set_current_trace(eager):
                    args = [adopt(argument) for argument in args]
                return super().process_primitive(primitive, args, params)

    enter = functools.partial(traces.set_current_trace, Adopting())
    with jax.default_device(device), enter():
        jax.device_put(np.zeros(()))  # If any of this has changed, fail here and not in a callback.
    return device, enter


@functools.cache
def _runtime() -> tuple[Any, Callable[[], contextlib.AbstractContextManager[Any]]]:
    try:
        return _new_runtime()
    except _GONE as error:
        _warn_of_fallback(error)
        return jax.local_devices(backend="cpu")[0], contextlib.nullcontext


@contextlib.contextmanager
def separate_jax() -> Iterator[None]:
    """Run this thread's JAX operations at once, apart from any running program or open trace."""
    device, eagerly = _runtime()
    with jax.default_device(device), eagerly():
        yield


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """A TPU has no float64, so there this runs on the CPU. Colab's JAX calls it experimental."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    with home.enable_x64(True), contextlib.ExitStack() as stack:
        if jax.default_backend() == "tpu":
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def _gfile(path: str, mode: str) -> contextlib.AbstractContextManager[IO[bytes]]:
    """CelebA's builder reads from its archive after the ``with`` block, as a GFile allows."""
    file = Path(path).open(mode)  # noqa: SIM115
    return contextlib.nullcontext(file) if mode == "rb" else file


# All that TFDS asks of TensorFlow in order to unpack and parse CIFAR-10, MNIST and CelebA.
_TENSORFLOW = SimpleNamespace(
    io=SimpleNamespace(gfile=SimpleNamespace(GFile=_gfile)),
    compat=SimpleNamespace(as_text=os.fsdecode),
)


@contextlib.contextmanager
def tfds_alone(builder: Any) -> Iterator[None]:
    """Stand in for TensorFlow, and give up on a dead network in seconds instead of minutes.

    TFDS has a setting for neither. Whatever it has moved is left as it is.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(*_GONE):
            from tensorflow_datasets.core.download import downloader

            open_url = functools.partial(downloader._open_url, timeout=_CONNECT_AND_READ_SECONDS)
            stack.enter_context(mock.patch.multiple(downloader, _open_url=open_url, MAX_RETRIES=1))
        if importlib.util.find_spec("tensorflow") is None:
            for name in ("tensorflow_datasets.core.download.extractor", type(builder).__module__):
                if name in sys.modules:
                    stack.enter_context(mock.patch.dict(vars(sys.modules[name]), tf=_TENSORFLOW))
        yield


def tfds_examples(builder: Any, manager: Any) -> dict[str, Iterable[dict[str, Any]]] | None:
    """Each split's examples, straight from the downloads, or None if the builder cannot give them.

    The public route, ``download_and_prepare``, needs TensorFlow to encode images.
    """
    if not hasattr(builder, "_split_generators"):
        return None
    splits = builder._split_generators(manager)
    if isinstance(splits, list):
        splits = {split.name: builder._generate_examples(**split.gen_kwargs) for split in splits}
    return {str(name): (example for _, example in pairs) for name, pairs in splits.items()}
