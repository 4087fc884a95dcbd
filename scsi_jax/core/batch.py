"""The two forms of a measurement: the pair that users see, and the named batch of the library."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from scsi_jax.arrays import is_mapping

Latent: TypeAlias = PyTree[Array]
"""What is known about one corruption: ``None``, an array, or a tuple or dict of arrays."""

MASK = "mask"
UNNAMED = "latent"


class Observation(NamedTuple):
    """A measurement ``y``, and what is known about how it was corrupted."""

    y: Float[Array, "*observed"]
    latent: Latent = None


class Batch(NamedTuple):
    """Observations with all that is known about them, by name. Under `jax.vmap`, just one.

    It is a pytree, and each of its arrays has a row for each observation.

    Attributes:
        y: The measurements.
        mask: 1 where ``y`` was seen and 0 elsewhere, if the channel ends in a mask.
        latents: What else the simulator drew and returned. JAX would sort a plain dict.
        guess: A cheap first estimate of the signal, which only a lifted model adds.
        known: Facts about a real row that the simulator is given.
        covariates: Facts about a real row on which the law of the signal may depend.
        weight: How much a real row counts.
        detected: Whether a simulated row would have been recorded, if the simulator selects.
    """

    y: Any
    mask: Any = None
    latents: OrderedDict[str, Any] = OrderedDict()  # noqa: RUF012
    guess: Any = None
    known: Any = None
    covariates: Any = None
    weight: Any = None
    detected: Any = None

    @property
    def drawn(self) -> list[Any]:
        """All that the channel drew, in the order of an `Observation`: latents, then the mask."""
        return [*self.latents.values(), *([] if self.mask is None else [self.mask])]

    @property
    def conditions(self) -> list[Any]:
        """All that a network is told beside ``y``."""
        return [*self.drawn, *jax.tree.leaves((self.known, self.covariates))]

    @property
    def seen(self) -> np.ndarray:
        """``y`` as a NumPy array, with NaN where it was not seen."""
        return np.asarray(self.y) if self.mask is None else np.where(self.mask > 0, self.y, np.nan)

    def rows(self, index: Any) -> "Batch":
        return jax.tree.map(lambda values: values[index], self)

    def observation(self) -> Observation:
        return Observation(self.y, pack(self.drawn))


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any of these arrays is JAX's, and otherwise NumPy with its float64."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(trees)) else np


def pack(arrays: list[Any]) -> Latent:
    """Arrays as a latent: ``None``, the one array, or a tuple."""
    return tuple(arrays) if len(arrays) > 1 else arrays[0] if arrays else None


def named(latent: Any, name: str = "") -> OrderedDict[str, Any]:
    """The arrays of a latent by name: a dict's in the order of its keys, a tuple's by position.

    Examples:
        >>> dict(named({"gain": 1, "error": (2, 3)})), dict(named((4, 5))), dict(named(6))
        ({'error_0': 2, 'error_1': 3, 'gain': 1}, {'latent_0': 4, 'latent_1': 5}, {'latent': 6})
    """
    if is_mapping(latent):
        parts = [(f"{name}_{key}" if name else str(key), latent[key]) for key in sorted(latent)]
    elif isinstance(latent, tuple):
        parts = [(f"{name or UNNAMED}_{i}", part) for i, part in enumerate(latent)]
    else:
        return OrderedDict({} if latent is None else {name or UNNAMED: latent})
    return joined(*(named(part, label) for label, part in parts))


def joined(*groups: Mapping[str, Any]) -> OrderedDict[str, Any]:
    """Latents side by side. A name that is taken gets a number, as in ``angle_2``."""
    found: OrderedDict[str, Any] = OrderedDict()
    for name, value in (item for group in groups for item in group.items()):
        options = (name, *(f"{name}_{i + 2}" for i in range(len(found))))
        found[next(option for option in options if option not in found)] = value
    return found
