"""The default recipes: the network and the training that suit a space and a number of examples.

They were tuned on the manual's problems, and a model saves those that it got. These are for a CPU,
and `device_defaults` has what an accelerator changes.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from scsi_jax.methods.scsi import device_defaults, factor_defaults, volume_defaults
from scsi_jax.methods.scsi.flows.flow import grid_of
from scsi_jax.methods.scsi.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    StartRecipe,
    TrainRecipe,
    TransportRecipe,
)
from scsi_jax.spaces.space import Space

_SHORT_TRANSPORT = TransportRecipe(steps=4)
_PLAIN = {"transport.dynamics": "ode", "transport.interpolant": "linear"}
MIN_GAIN = 0.005  # 0.02 dB
VALUES_FOR_PROTOTYPES = 2**24  # of the examples that are clustered, which bounds the memory
_PER_PROTOTYPE = 25  # examples, on average

Mask = Literal["exact", "noisy"] | None
"""What a mask that ignores the signal shows: the signal itself, or the signal under noise."""


def _muon(steps: int, batch_size: int, learning_rate: float, **others: Any) -> TrainRecipe:
    return TrainRecipe(steps, batch_size, optimizer="muon", learning_rate=learning_rate, **others)


def _for_table(columns: int, count: int) -> Recipe:
    width = 64 if columns <= 8 else 128 if columns <= 32 else 256
    shrink = min(0.15, 12 / math.sqrt(count))  # in step with the sampling noise
    steps = min(max(5 * count // 4, 2_000), 12_000)
    return Recipe(
        NetworkRecipe("mlp", width, depth=3),
        _SHORT_TRANSPORT,
        ScheduleRecipe(shrink=shrink, jitter=0.19 * math.sqrt(shrink), keep_spread=True),
        _muon(steps, 512, 8e-3),
    )


def _for_signal(count: int) -> Recipe:
    steps = min(max(5 * count, 500), 10_000)  # a few hundred signals are soon learnt by heart
    return Recipe(
        NetworkRecipe("compact", 16, 1, (1, 1, 1, 1), patch=4, precondition=True),
        _SHORT_TRANSPORT,
        ScheduleRecipe(renewal=1 / 8, turnover=16, shrink=min(0.15, 1.5 / math.sqrt(count))),
        _muon(steps, 16, 5e-3, endpoint_share=0.25),
    )


def _for_unet(count: int) -> Recipe:
    return Recipe(
        NetworkRecipe("compact", 32, 2, (1,), precondition=True),
        TransportRecipe(steps=4, fitted_start=True, damping=True),
        ScheduleRecipe(shrink=_image_shrink(count)),
        _muon(min(max(count, 500), 5_000), 32, 1e-2, endpoint_share=0.25),
        StartRecipe(spectrum=True),
    ).override(device_defaults.for_unet_restorer(count))


def _image_shrink(count: int) -> float:
    return min(0.03, 1.1 / math.sqrt(count))


def for_held_spectrum(recipe: Recipe, count: int) -> dict[str, Any]:
    """A stronger pull then takes out specks and grain, and can no longer take the detail too.

    Nor does the loop need real pairs to steady it, which make the mean lean towards the sample.
    """
    if not (shrink := recipe.schedule.shrink):
        return {}
    return {"schedule.shrink": max(shrink, 5 * _image_shrink(count)), "schedule.mixing": 1.0}


def _for_image(count: int, mask: Mask) -> Recipe:
    layers = NetworkRecipe("gated", 16, 6, precondition=True, adaptive=True)
    steps = min(max(5 * count // 4, 600), 6_000)
    train = TrainRecipe(steps, 16, optimizer="soap", learning_rate=7e-3, endpoint_share=0.4)
    if mask == "exact":
        # True values are the targets, so a few rounds suffice, and the pool may be large and rough.
        schedule = ScheduleRecipe(1 / 8, 128, mixing=1.0, shrink=0.3, solver_steps=1)
    else:
        shrink = _image_shrink(count)
        schedule = ScheduleRecipe(1 / 8, 32, shrink=shrink, momentum=0.5, solver_steps=2)
    schedule = dataclasses.replace(schedule, filled_weight=0.1 if mask else 1.0)
    transport = TransportRecipe(
        steps=4, shortcut=True, match_levels=True, fitted_start=True, damping=True
    )
    layers = dataclasses.replace(layers, harmonics=4)
    recipe = Recipe(layers, transport, schedule, train, StartRecipe(spectrum=True))
    return recipe.override(device_defaults.for_gated_restorer(count))


def _without_savings(recipe: Recipe, given: Mapping[str, Any]) -> Recipe:
    """A solver, a number of steps or the paper's schedule, once asked for, is followed exactly."""
    changes: dict[str, Any] = {"train.min_gain": 0.0 if "train.steps" in given else MIN_GAIN}
    changes["train.keep_best"] = given.get("schedule.turnover") != 0
    is_plain = all(given.get(key, value) == value for key, value in _PLAIN.items())
    if not is_plain or {"transport.solver", "transport.steps"} & given.keys():
        changes |= {"schedule.solver_steps": 0, "transport.shortcut": False}
    if given.get("schedule.turnover") == 0:
        changes |= {"schedule.solver_steps": 0, "schedule.momentum": 0.0, "start.spectrum": False}
    return recipe.override(changes | device_defaults.for_pooled(given.get("network.name")))


def _form(space: Space, network: str | None) -> str:
    """A ``network`` that the user named decides whether examples are treated as a table."""
    if network == "mlp" if network else space.is_table:
        return "table"
    if len(grid_of(space)) > 2:
        volume_defaults.require_fitting(network)
        return "volume"
    return "signal" if len(grid_of(space)) == 1 else "image"


def default_recipe(
    space: Space, count: int, given: Mapping[str, Any] | None = None, mask: Mask = None
) -> Recipe:
    """A recipe for a transport from ``count`` observations.

    It suits the ``given`` settings, which the caller then lays over it.
    """
    given = {key: value for key, value in (given or {}).items() if value is not None}
    shape, network = space.shape, given.get("network.name")
    form, is_ode = _form(space, network), given.get("transport.dynamics", "ode") == "ode"
    if form == "table":
        recipe = _for_table(math.prod(shape), count)
        # A pull narrows an SDE's law by a third, and in a few steps it collapses onto curves.
        sde = Recipe(recipe.network, TransportRecipe(steps=16), ScheduleRecipe(), recipe.train)
        return recipe if is_ode else sde
    if form == "signal":
        return _without_savings(_for_signal(count), given)
    if form == "volume":
        return _without_savings(volume_defaults.transport_recipe(space, count), given)
    if network in ("compact", "unet"):
        return _without_savings(_for_unet(count), given)
    is_pooled = given.get("schedule.turnover") != 0
    return _without_savings(_for_image(count, mask if is_ode and is_pooled else None), given)


def _levels(side: int) -> int:
    """How many halvings bring a grid, once folded into patches, down to about four a side."""
    return int(np.clip(math.ceil(math.log2(side / 4)), 1, 6))


def sampler_recipe(space: Space, count: int, network: str | None) -> Recipe:
    """A recipe for a generator or a posterior model, which must see a whole example at once."""
    form, side = _form(space, network), max(grid_of(space))
    if network == "factors":
        return factor_defaults.sampler_recipe(count)
    if form == "volume":
        return volume_defaults.sampler_recipe(space, count, _levels(side))
    if form == "table":
        layers = _for_table(math.prod(space.shape), count).network
        train = _muon(min(max(count, 2_000), 8_000), 512, 4e-3)
    elif form == "signal":
        layers = NetworkRecipe("compact", 32, 1, (1,) * _levels(side // 2), 4, precondition=True)
        train = _muon(min(max(5 * count, 500), 10_000), 32, 5e-3)
    elif network in (None, "gated"):
        widths = tuple(1 + level / 2 for level in range(_levels(side)))
        layers = NetworkRecipe("gated", 32, 4, widths, 2, precondition=True)
        train = _muon(min(max(count // 2, 600), 3_000), 32, 6e-3)
    else:
        widths = tuple(min(level + 1, 4) for level in range(_levels(side)))
        layers = NetworkRecipe("compact", 32, 1, widths, 2, precondition=True)
        train = _muon(min(max(count // 2, 500), 3_000), 64, 6e-3)
    is_calibrated = form == "image" and network != "unet"
    transport = TransportRecipe(steps=12, match_levels=is_calibrated, damping=is_calibrated)
    wider = device_defaults.for_image_sampler(count, _levels(side)) if form == "image" else {}
    return Recipe(layers, transport, train=train).override(
        wider | device_defaults.precision(network)
    )


def generator_recipe(space: Space, count: int, network: str | None) -> Recipe:
    """For images it has prototypes, which leave it only their neighbourhoods to learn."""
    recipe, side = sampler_recipe(space, count, network), max(grid_of(space))
    if _form(space, network) != "image" or network not in (None, "gated"):
        return recipe
    if recipe.network.name == "gated" and side >= 16:
        widths = tuple(1 + level / 2 for level in range(_levels(side // 4)))
        layers = NetworkRecipe("gated", 64, 6, widths, 4, precondition=True)
        recipe = Recipe(
            layers, recipe.transport, train=_muon(min(max(count, 600), 5_000), 32, 5e-3)
        )
    size = math.prod(space.shape)
    most = int(np.clip(VALUES_FOR_PROTOTYPES // size // _PER_PROTOTYPE, 128, 1024))
    is_small = size <= 2**14  # or too few fit into memory to give the shares
    return recipe.override({"network.prototypes": min(most, count // _PER_PROTOTYPE) * is_small})


def lifted_recipe(space: Space, count: int, network: str | None) -> Recipe:
    """A sampler's network, trained self-consistently."""
    recipe = sampler_recipe(space, count, network)
    if recipe.network.name == "mlp":
        train = dataclasses.replace(recipe.train, steps=_for_table(1, count).train.steps)
        return Recipe(recipe.network, TransportRecipe(steps=8), ScheduleRecipe(), train)
    batch_size = device_defaults.lifted_batch_size(recipe.network.name, recipe.train.batch_size)
    train = dataclasses.replace(
        recipe.train, batch_size=batch_size, endpoint_share=0.25, keep_best=True
    )
    transport = dataclasses.replace(_SHORT_TRANSPORT, damping=True)
    schedule = ScheduleRecipe(renewal=1 / 8)
    recipe = Recipe(recipe.network, transport, schedule, train, StartRecipe(spectrum=True))
    return recipe.override(device_defaults.for_pooled(network))
