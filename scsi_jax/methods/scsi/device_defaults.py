"""All defaults that depend on the device.

`defaults` holds the recipes for a CPU. Most functions here give what an accelerator changes in one
of them, by config key, and nothing on a CPU. A run saves what it got, so it resumes anywhere.
"""

from typing import Any

from scsi_jax import devices
from scsi_jax.methods.scsi.recipe import Recipe

Changes = dict[str, Any]

_MUON = {"train.optimizer": "muon", "train.endpoint_share": 0.25, "train.learning_rate": 3e-3}


def _on_accelerator(changes: Changes) -> Changes:
    return changes if devices.current().is_accelerator else {}


def for_gated_restorer(count: int) -> Changes:
    """A wider network with lower resolutions, for ``count`` images."""
    layers = {"network.width": 64, "network.depth": 6, "network.multipliers": (1, 1.5, 2)}
    train = {"train.steps": min(max(count, 600), 20_000), "train.batch_size": 64}
    return _on_accelerator(layers | train | _MUON)


def for_unet_restorer(count: int) -> Changes:
    """For the compact network or the paper's, on ``count`` images."""
    train = {"train.steps": min(max(count, 500), 20_000), "train.batch_size": 128}
    return _on_accelerator({"network.multipliers": (2, 3, 4)} | train | _MUON)


def for_unrolled(count: int) -> Changes:
    """More and larger stages, for ``count`` scans."""
    layers = {"network.width": 64, "network.depth": 2, "network.stages": 8}
    train = {"train.steps": min(max(12 * count, 600), 20_000), "train.learning_rate": 2e-3}
    return _on_accelerator(layers | train)


def for_image_sampler(count: int, levels: int) -> Changes:
    """A wide compact network with so many ``levels``, for a generator or a posterior model."""
    widths = tuple(min(level + 1, 4) for level in range(levels))
    layers = {"network.name": "compact", "network.width": 96, "network.depth": 2}
    train = {"train.steps": min(max(2 * count, 2_000), 50_000), "train.batch_size": 128}
    return _on_accelerator(
        layers | {"network.multipliers": widths, "train.learning_rate": 2e-3} | train
    )


def for_grid_of_categories(recipe: Recipe, is_image: bool) -> Changes:
    """Twice the width of a CPU's ``recipe`` and larger batches. An image also gets more steps."""
    train, wider = recipe.train, {"network.width": 2 * recipe.network.width}
    if is_image:
        longer = {"train.steps": 4 * train.steps, "train.batch_size": 4 * train.batch_size}
        return _on_accelerator(wider | longer)
    return _on_accelerator(wider | {"train.batch_size": 2 * train.batch_size})


def lifted_batch_size(network: str, sampler_batch_size: int) -> int:
    """Restoring makes a step dearer than a sampler's, which a CPU makes up for by a half batch."""
    is_halved = not devices.current().is_accelerator and network != "gated"
    return sampler_batch_size // (2 if is_halved else 1)


def precision(network: str | None) -> Changes:
    """The paper's U-Net is bound by its arithmetic, and its normalisations keep it in range.

    Feature maps in bfloat16 cost it accuracy, and a TPU's products use that type anyway.
    """
    is_half = network == "unet" and devices.current().fastest_precision == "float16"
    return {"network.precision": "float16"} if is_half else {}


def for_pooled(network: str | None) -> Changes:
    """The `precision`, and how many steps' observations are restored at once.

    On one step's 8 images, the U-Net's kernels take longer to launch than to run.
    """
    interval = _on_accelerator({"schedule.interval": 8}) if network == "unet" else {}
    return precision(network) | interval


def values_in_a_block() -> int:
    """How many values a network restores or generates at a time."""
    return 2**20 if devices.current().is_accelerator else 2**17


def values_in_a_guided_block() -> int:
    """The same for a rival's sampler, whose backward pass keeps all of a network's activations."""
    return 2**19 if devices.current().is_accelerator else 2**16
