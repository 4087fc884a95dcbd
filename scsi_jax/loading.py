"""Opening a saved model of any kind."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture.compatibility import require_same_noise
from scsi_jax.methods.mixture.model import MixtureModel, MixturePosterior
from scsi_jax.methods.patches.model import Frames
from scsi_jax.methods.scsi.generator import Generator
from scsi_jax.methods.scsi.model import Lifted, Restorer
from scsi_jax.methods.scsi.network import read_weights
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.selection import saved_method
from scsi_jax.model import Model
from scsi_jax.store import storage

KINDS: dict[str, type[Model] | type[Generator]] = {
    kind.kind: kind
    for kind in (Restorer, Lifted, Generator, MixtureModel, MixturePosterior, Frames)
}


def load(
    path: str | os.PathLike[str],
    channel: Channel | Callable[..., Any] | None = None,
    *,
    network: Any = None,
) -> Model | Generator:
    """Open a saved model or a work directory. No stored code is run.

    Args:
        path: The folder given to ``save``, or a work directory.
        channel: The model's channel, if it holds your own code and the model is to simulate, as
            in `Model.check`. Built-in channels are saved with the model. A channel that
            behaves unlike the one that it was fitted with is refused.
        network: Your Flax module, if the model was fitted with one. Only its architecture is used,
            and one that differs is refused.

    Returns:
        The `Model`, `Posterior` or `Generator` that was saved.
    """
    channel = None if channel is None else as_channel(channel)
    with storage.opened(path) as archive:
        if (kind := archive.header["kind"]) not in KINDS:
            raise InputError(f"{path} holds a model of the kind {kind!r}. Upgrade scsi-jax.")
        code = {} if network is None else {"network": network}
        if code and "custom_network" not in archive.header:
            raise InputError(f"{path} was fitted with no network of your own. Leave out network=.")
        model = KINDS[kind]._from_archive(archive, channel, **code)
        if isinstance(model, Model):
            model.method = saved_method(archive.header, model, network)
    if (
        isinstance(model, MixtureModel)
        and channel
        and not model._simulator
        and has_user_code(channel)
    ):
        require_same_noise(model._law, channel)
    if isinstance(model, Restorer):
        model._origin = Path(path).expanduser().absolute()
    return model


def load_model(path: str | os.PathLike[str], channel: Channel | None = None) -> Model:
    model = load(path, channel)
    if not isinstance(model, Model):
        raise InputError(
            f"{path} holds a generator, which restores nothing. Use scsi generate, or in Python "
            "scsi.load(path).sample(n)."
        )
    return model


def read_warm_start(source: Any) -> WarmStart | Model | None:
    """A network's weights, or a model of another kind as it is."""
    if isinstance(source, Restorer | Generator):
        flow = source._network.flow
        return WarmStart(flow, source._network.params, flow.custom is not None)
    if isinstance(source, Model | None):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"warm_start is a {type(source).__name__}. Give a model, or its folder.")
    return read_weights(source) or load_model(source)
