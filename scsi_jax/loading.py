"""Opening a saved model."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.generation import Generator
from scsi_jax.methods.law import Law
from scsi_jax.methods.scsi.generator import GenerativeLaw
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import read_weights
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.selection import saved_method
from scsi_jax.methods.setup import from_header
from scsi_jax.model import Model, model_of
from scsi_jax.saved import Saved
from scsi_jax.store import storage


def load(
    path: str | os.PathLike[str],
    channel: Channel | Callable[..., Any] | None = None,
    *,
    network: Any = None,
    method: Any = None,
    symmetry: Any = None,
) -> Model | Generator:
    """Open a saved model or a work directory. No stored code is run.

    Args:
        path: The folder given to ``save``, or a work directory.
        channel: The model's channel, if it holds your own code and the model is to simulate, as
            in `Model.check`. Built-in channels are saved with the model. A channel that
            behaves unlike the one that it was fitted with is refused.
        network: Your Flax module, if the model was fitted with one. Only its architecture is used,
            and one that differs is refused.
        method: Your own method, if the model was fitted with one. It gets the saved settings.
        symmetry: The functions of its symmetry, if it has any and is to train a sampler or to
            simulate. Restoring needs none.

    Returns:
        The `Model`, `Posterior` or `Generator` that was saved.
    """
    channel = None if channel is None else as_channel(channel)
    with storage.opened(path) as archive:
        method, kind = saved_method(archive.header, Path(path), method, network)
        channel = None if archive.header["kind"] == GenerativeLaw.kind else channel
        setup = from_header(archive.header, channel, method, symmetry=symmetry)
        law = kind.from_archive(archive, setup)
    law.loaded(Path(path).expanduser().absolute(), channel)
    return Generator(law) if isinstance(law, GenerativeLaw) else model_of(law)


def load_model(
    path: str | os.PathLike[str], channel: Channel | None = None, method: Any = None
) -> Model:
    model = load(path, channel, method=method)
    if not isinstance(model, Model):
        raise InputError(
            f"{path} holds a generator, which restores nothing. Use scsi generate, or in Python "
            "scsi.load(path).sample(n)."
        )
    return model


def read_warm_start(source: Any) -> WarmStart | Law | None:
    """A network's weights, or a law of another kind as it is."""
    if isinstance(source, str | os.PathLike):
        return read_weights(source) or load_model(source).law
    if not isinstance(source, Saved | None):
        raise InputError(f"warm_start is a {type(source).__name__}. Give a model, or its folder.")
    law = None if source is None else source.law
    if isinstance(law, NetworkLaw | GenerativeLaw):
        flow = law.network.flow
        return WarmStart(flow, law.network.params, flow.custom is not None)
    return law
