"""A user's Flax module, Linen or NNX, as pure functions of plain dicts of arrays.

Its variables come in two parts. The optimiser moves the *weights*. The *statistics* are all the
rest, such as the running means of batch normalisation, which the module updates as it trains.
"""

import dataclasses
import functools
import inspect
import math
import re
import sys
import zlib
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.core import unfreeze
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.compiling import jit_precise
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError

# The names by which Flax modules are told their mode, with their values in training.
_MODES = {
    "train": True,
    "training": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}
_PROBED_VALUES = 32
_TOLERANCE = 0.03  # of a probe's norm: above the rounding of bfloat16 on other hardware


class Inputs(NamedTuple):
    """What the user's module is called with."""

    x: Float[Array, "batch *signal"]
    t: Float[Array, " batch"]
    condition: Float[Array, "batch *conditions"] | None


class Signature(NamedTuple):
    """Tells one network, or one optimiser, from another without holding its code.

    Attributes:
        name: What to call it in a message.
        layout: A hash of the names and the shapes of its arrays.
        probe: Some of its results on made-up values.
    """

    name: str
    layout: int
    probe: list[float]

    @classmethod
    def of(cls, name: str, arrays: Any, probe: Any) -> "Signature":
        shapes = sorted((key, np.shape(leaf)) for key, leaf in _by_name(arrays).items())
        values = np.nan_to_num(np.asarray(probe, np.float32)).ravel().tolist()
        return cls(name, zlib.crc32(repr(shapes).encode()), values)

    def difference(self, other: "Signature") -> str:
        """In words. It is empty if none can be told."""
        if self.layout != other.layout:
            return "its arrays have other names or shapes"
        gap = np.linalg.norm(np.subtract(self.probe, other.probe))
        return "it computes something else" * bool(gap > _TOLERANCE * np.linalg.norm(self.probe))


def _by_name(tree: Any) -> dict[str, Any]:
    """The leaves in their order. Attributes are left out of the names, since Flax renames them."""

    def name(path: Any) -> str:
        keys = [key for key in path if not isinstance(key, jax.tree_util.GetAttrKey)]
        return re.sub("[/:]", "_", jax.tree_util.keystr(tuple(keys), simple=True, separator="."))

    leaves = [(name(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]
    is_unique = len(dict(leaves)) == len(leaves)
    return {key if is_unique else f"{key}.{i}": leaf for i, (key, leaf) in enumerate(leaves)}


def _filled(like: Any, values: dict[str, Any]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(like), [values[key] for key in _by_name(like)])


def _single(array: Any) -> Array:
    """Floats are trained and saved in float32, whatever the module computes in."""
    array = jnp.asarray(array)
    return array.astype(jnp.float32 if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)


def made_up(shapes: Any) -> Any:
    """Arrays of these shapes, the same everywhere, in the sizes of a network's first weights."""
    rng = np.random.RandomState(0)

    def draw(leaf: Any) -> np.ndarray:
        if len(leaf.shape) < 2:  # Positive, since it may be a variance.
            return np.asarray(rng.uniform(0.25, 0.75, leaf.shape), leaf.dtype)
        return (rng.normal(size=leaf.shape) / math.prod(leaf.shape[:-1]) ** 0.5).astype(leaf.dtype)

    return jax.tree.map(draw, shapes)


class CustomNetwork:
    """The user's module is only read. Get one from `custom_network`."""

    def __init__(self, module: Any):
        self.module, self.name = module, type(module).__name__
        self._keywords = _MODES.keys() & inspect.signature(module.__call__).parameters.keys()
        self._signatures: dict[Inputs, Signature] = {}

    def init(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Params, Params]:
        """The weights and the statistics to start from."""
        return jax.tree.map(_single, self._init(key, inputs))

    def apply(
        self, weights: Params, statistics: Params, inputs: Inputs, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, "batch *signal"], Params]:
        """The output and the new statistics. With a ``key`` the module is in training mode."""
        output, statistics = self._apply(weights, statistics, inputs, key)
        if (found := getattr(output, "shape", type(output).__name__)) != inputs.x.shape:
            raise InputError(
                f"The network {self.name} returns {found} for x of shape {inputs.x.shape}. Return "
                "one array of the shape of x."
            )
        return _single(output), jax.tree.map(_single, statistics)

    def signature(self, shapes: Inputs, holds: str = "") -> Signature:
        """Try the module in both modes on inputs of these shapes. A faulty one fails here.

        Args:
            holds: What is in the condition, for the error.
        """
        if shapes not in self._signatures:
            try:
                self._signatures[shapes] = self._probe(shapes)
            except InputError:
                raise
            except Exception as error:  # The user's code may raise anything.
                conditions = (
                    "None" if shapes.condition is None else f"of shape {shapes.condition.shape}"
                ) + f" (from {holds})" * bool(holds)
                raise InputError(
                    f"The network {self.name} fails as net(x, t, condition), with x of shape "
                    f"{shapes.x.shape}, t of shape {shapes.t.shape} and a condition {conditions}: "
                    f"{type(error).__name__}: {error} See docs/extending.md."
                ) from error
        return self._signatures[shapes]

    def _probe(self, shapes: Inputs) -> Signature:
        key = jax.random.key(0)
        variables = jax.eval_shape(self.init, key, shapes)
        if not jax.tree.leaves(variables[0]):
            raise InputError(f"The network {self.name} has no weights to train. Give it a layer.")
        jax.eval_shape(self.apply, *variables, shapes, key)
        values, inputs = made_up((variables, shapes))
        output = np.ravel(jit_precise(self.apply, quick=True)(*values, inputs, None)[0])
        return Signature.of(self.name, variables, output[:: 1 + len(output) // _PROBED_VALUES])

    @staticmethod
    def _mode(names: Any, is_training: bool) -> dict[str, bool]:
        return {name: _MODES[name] == is_training for name in names}

    def _init(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Params, Params]:
        raise NotImplementedError

    def _apply(
        self, weights: Params, statistics: Params, inputs: Inputs, key: PRNGKeyArray | None
    ) -> tuple[Any, Params]:
        raise NotImplementedError


class _Linen(CustomNetwork):
    """It is told its mode by an argument of its call, or else by a field."""

    def _in_mode(self, is_training: bool) -> tuple[nn.Module, dict[str, Any]]:
        fields = _MODES.keys() & {field.name for field in dataclasses.fields(self.module)}
        unset = dict.fromkeys(n for n in fields & self._keywords if getattr(self.module, n) is None)
        module = self.module.clone(**self._mode(fields, is_training) | unset)
        return module, self._mode(self._keywords - fields | unset.keys(), is_training)

    def _init(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Params, Params]:
        module, mode = self._in_mode(True)
        variables = unfreeze(nn.unbox(module.init(key, *inputs, **mode)))
        variables = unflatten_dict(flatten_dict(variables))  # without empty dicts, as when saved
        return variables.pop("params", {}), variables

    def _apply(
        self, weights: Params, statistics: Params, inputs: Inputs, key: PRNGKeyArray | None
    ) -> tuple[Any, Params]:
        module, mode = self._in_mode(key is not None)
        run = functools.partial(module.apply, {"params": weights, **statistics}, *inputs, **mode)
        if key is None:
            return run(), statistics
        # Flax draws every other stream, such as "dropout", from "params".
        output, changed = run(rngs={"params": key}, mutable=list(statistics))
        return output, unfreeze(changed)


def _imported_nnx() -> Any:
    """``flax.nnx`` or None. Whoever has such a module has imported it, so we never do.

    It reads JAX's private parts, so after a release of JAX it may not import until Flax follows.
    """
    return sys.modules.get("flax.nnx")


class _NNX(CustomNetwork):
    """Each call builds a new module from the graph. Training starts from the module's weights."""

    def __init__(self, module: Any):
        super().__init__(module)
        parts = self._split(_imported_nnx().clone(module))
        self._graph, self._weights, self._streams, self._statistics = parts

    @staticmethod
    def _split(module: Any) -> tuple[Any, ...]:
        nnx = _imported_nnx()
        return nnx.split(module, nnx.Param, nnx.RngState, ...)

    def _init(self, key: PRNGKeyArray, inputs: Inputs) -> tuple[Params, Params]:
        return _by_name(self._weights), _by_name(self._statistics)

    def _apply(
        self, weights: Params, statistics: Params, inputs: Inputs, key: PRNGKeyArray | None
    ) -> tuple[Any, Params]:
        source = jax.random.key(0) if key is None else key
        streams = {
            name: jax.random.split(jax.random.fold_in(source, i), leaf.shape)
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            else jnp.zeros(leaf.shape, leaf.dtype)  # a count of the keys that were drawn
            for i, (name, leaf) in enumerate(_by_name(self._streams).items())
        }
        module = _imported_nnx().merge(
            self._graph,
            _filled(self._weights, weights),
            _filled(self._streams, streams),
            _filled(self._statistics, statistics),
        )
        (module.eval if key is None else module.train)()
        output = module(*inputs, **self._mode(self._keywords, key is not None))
        changed = _by_name(self._split(module)[-1])
        return output, {name: changed[name] for name in statistics}


def require_module(module: Any) -> None:
    kinds = nn.Module, *([nnx.Module] if (nnx := _imported_nnx()) else [])
    if not (isinstance(module, kinds) and callable(module)):
        found = f"the class {module.__name__}" if isinstance(module, type) else f"{module!r:.80}"
        raise InputError(
            f"network is {found}. Give an instance of a Flax Linen or NNX module that is called as "
            "net(x, t, condition)."
        )


def custom_network(module: Any) -> CustomNetwork:
    require_module(module)
    return _Linen(module) if isinstance(module, nn.Module) else _NNX(module)
