"""Starting self-consistent training from the weights of another model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import Shape

_KEYS_OF_THE_FIELD = ("network.", "transport.dynamics", "transport.interpolant", "transport.gamma")
_FREE = ("network.dropout", "network.precision", "network.remat", "network.prototype")
_KINDS = {
    "restorer": "a model without a signal_shape",
    "posterior": "a model with a signal_shape",
    "generator": "a generator",
    "categorical": "a model of categories",
}


class WarmStart(NamedTuple):
    """A trained model. The new one takes its network and weights, and measures its own units."""

    flow: Flow
    params: Params
    is_custom: bool = False  # whether the weights are those of a user's network

    def settings(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        """The overrides, with this model's values for the keys that give its weights meaning."""
        recipe = self.flow.recipe.flatten()
        kept = {k: v for k, v in recipe.items() if k.startswith(_KEYS_OF_THE_FIELD)}
        given = {key: value for key, value in overrides.items() if value is not None}
        wanted = self.flow.recipe.override(given).flatten()
        for key, value in kept.items():
            if wanted[key] != value and not key.startswith(_FREE):
                raise InputError(
                    f"The warm start has {key}={value!r}, not {wanted[key]!r}. Leave {key} unset, "
                    "or start from another model."
                )
        return kept | given

    def start_for(self, schema: Schema, shape: Shape) -> dict[str, Any]:
        """The weights of a factor network mean nothing without its start and its units."""
        old = self.flow
        if old.start != "factors":
            return {}
        sizes = (jax.tree.map(np.shape, each.zeros().conditions) for each in (schema, old.schema))
        if (shape, schema.shape, next(sizes)) != (old.shape, old.schema.shape, next(sizes)):
            raise InputError(
                f"The warm start's network does not fit: it takes {_inputs(old)}, with the facts "
                "of its own rows. Start from another model, or from none."
            )
        return vars(old)

    def require_fit(self, flow: Flow) -> None:
        old = self.flow
        if old.kind != flow.kind:
            raise InputError(
                f"The warm start is {_KINDS[old.kind]}, but this training makes "
                f"{_KINDS[flow.kind]}. Start from a model of that kind."
            )
        if not flow.takes(self.params):
            raise InputError(
                f"The warm start's network does not fit: it takes {_inputs(old)}, and this "
                f"training has {_inputs(flow)}. Start from another model, or from none."
            )


def _inputs(flow: Flow) -> str:
    latents = " and ".join(str(shape) for shape in flow.schema.drawn)
    observed = f", observed as {flow.schema.shape}," if flow.shape != flow.schema.shape else ""
    return (
        f"examples of shape {flow.shape}{observed} with "
        f"{f'latents of shape {latents}' if latents else 'no latents'}"
    )
