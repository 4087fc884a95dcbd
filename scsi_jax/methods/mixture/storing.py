"""A law as arrays by name, such as ``mixture/mean``. These names are part of the saved format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.emulator import Emulator
from scsi_jax.methods.mixture.encoding import CovariateEncoder, Johnson, OutputEncoder
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling

_PARTS = (
    Additive,
    OutputEncoder,
    CovariateEncoder,
    Emulator,
    Scaling,
    FittedMixture,
    Mixture,
    Johnson,
)
_BY_FIELDS: dict[frozenset[str], Any] = {frozenset(part._fields): part for part in _PARTS}
_BY_FIELDS[frozenset(Scaling._fields) - {"arcsinh"}] = Scaling
# The fields that have another name in a file.
_ON_DISK = {
    "scaling": "frame",
    "instrument": "sensor",
    "covariate_rows": "population",
    "arcsinh": "bend",
}
_IN_MEMORY = {stored: field for field, stored in _ON_DISK.items()}


def to_arrays(parts: Mapping[str, Any]) -> dict[str, np.ndarray]:
    def nested(part: Any) -> Any:
        part = part._asdict() if isinstance(part, _PARTS) else part
        if isinstance(part, Mapping):
            return {
                _ON_DISK.get(name, name): nested(inner)
                for name, inner in part.items()
                if inner is not None
            }
        return np.asarray(part)

    return flatten_dict(nested(parts), sep="/")


def from_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return part if part.ndim else part.item()
        found = {_IN_MEMORY.get(name, name): built(inner) for name, inner in part.items()}
        return _BY_FIELDS.get(frozenset(found), dict)(**found)

    return built(unflatten_dict(dict(arrays), sep="/"))
