"""A law as arrays by name, such as ``law/mixture/mean``. The names are part of the saved format."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.emulator import Emulator, initial_offsets
from scsi_jax.methods.mixture.encoding import CovariateEncoder, Johnson, OutputEncoder
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.intervals import Population
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.resolution import Tilts
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.methods.mixture.settings import Settings

# The fields that have another name in a file, and the record that each name holds.
_ON_DISK = {"scaling": "frame", "instrument": "sensor", "covariate_rows": "population"}
_ON_DISK |= {"arcsinh": "bend"}
_IN_MEMORY = {stored: field for field, stored in _ON_DISK.items()}
_RECORDS = {"frame": Scaling, "code": OutputEncoder, "covariates": CovariateEncoder, "tilts": Tilts}
_RECORDS |= {"population_size": Population}
_RECORDS |= dict.fromkeys(["mixture", "replicas"], Mixture)
_RECORDS |= dict.fromkeys(["warp", "x_warp", "fact_warp"], Johnson)


def to_arrays(law: FittedMixture, replicas: Mixture | None, **others: Any) -> dict[str, np.ndarray]:
    """The law and other records by name: all but the settings, which the model's header holds."""

    def nested(part: Any) -> Any:
        part = part._asdict() if isinstance(part, tuple) else part  # type: ignore[attr-defined]
        if not isinstance(part, Mapping):
            return np.asarray(part)
        kept = (name for name in part if part[name] is not None and name != "settings")
        return {_ON_DISK.get(name, name): nested(part[name]) for name in kept}

    return flatten_dict(nested({"law": law, "replicas": replicas, **others}), sep="/")


def from_arrays(
    arrays: Mapping[str, np.ndarray], settings: Settings
) -> tuple[FittedMixture, dict[str, Any]]:
    """The inverse of `to_arrays`. It raises `KeyError` if an array is missing."""

    def built(name: str, part: Any) -> Any:
        if not isinstance(part, dict):
            return part if part.ndim else part.item()
        fields: dict[str, Any] = {
            _IN_MEMORY.get(key) or key: built(key, inner) for key, inner in part.items()
        }
        if name != "sensor":
            return _RECORDS.get(name, dict)(**fields)
        if "params" not in fields:
            return Additive(**fields)
        # The first files left the offsets out.
        columns = len(fields["code"].copies)
        fields.setdefault("offsets", initial_offsets(columns, settings.emulator_components))
        return Emulator(**fields)

    try:
        parts = built("", unflatten_dict(dict(arrays), sep="/"))
        return FittedMixture(**parts.pop("law"), settings=settings), parts
    except TypeError as error:
        raise KeyError("law") from error
