"""The network and the budget that suit data of a given shape and size."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError
from scsi_jax.flows.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    TrainRecipe,
    TransportRecipe,
)
from scsi_jax.shapes import Shape, grid_shape, is_table

_SHORT_TRANSPORT = TransportRecipe(steps=4)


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


def _for_image(count: int, network: str | None) -> Recipe:
    on_cpu = jax.default_backend() == "cpu"
    schedule = ScheduleRecipe(shrink=min(0.03, 1.1 / math.sqrt(count)))
    if network == "gated":
        layers = NetworkRecipe("gated", 16, 6, precondition=True)
        train = _muon(min(max(3 * count // 2, 1_000), 10_000), 16, 6e-3, endpoint_share=0.25)
        return Recipe(layers, _SHORT_TRANSPORT, schedule, train)
    levels, batch_size = ((1,), 32) if on_cpu else ((2, 3, 4), 128)
    steps = min(max(count, 500), 5_000 if on_cpu else 20_000)
    return Recipe(
        NetworkRecipe("compact", 32, 2, levels, precondition=True),
        _SHORT_TRANSPORT,
        schedule,
        _muon(steps, batch_size, 1e-2 if on_cpu else 3e-3, endpoint_share=0.25),
    )


def _form(shape: Shape, network: str | None, table: bool) -> str:
    """A ``network`` that the user named decides whether examples are treated as a table."""
    if len(shape) > 3:
        raise InputError(
            f"One example has shape {shape}. Give tables (N, d), signals (N, L, C) or images "
            "(N, H, W, C), with examples along the first axis and channels along the last."
        )
    if network == "mlp" if network else table:
        return "table"
    return "signal" if len(grid_shape(shape)) == 1 else "image"


def default_recipe(
    sample: Float[np.ndarray, "n *signal"],
    count: int,
    network: str | None = None,
    dynamics: str = "ode",
) -> Recipe:
    """A recipe for ``count`` observations like those in ``sample``, where NaN is unseen."""
    shape = sample.shape[1:]
    form = _form(shape, network, is_table(sample))
    if form == "table":
        recipe = _for_table(math.prod(shape), count)
        # A pull narrows an SDE's law by a third, and in a few steps it collapses onto curves.
        sde = Recipe(recipe.network, TransportRecipe(steps=16), ScheduleRecipe(), recipe.train)
        return recipe if dynamics == "ode" else sde
    return _for_signal(count) if form == "signal" else _for_image(count, network)


def _levels(side: int) -> int:
    """How many halvings bring a grid, once folded into patches, down to about four a side."""
    return int(np.clip(math.ceil(math.log2(side / 4)), 1, 6))


def sampler_recipe(shape: Shape, count: int, network: str | None, table: bool) -> Recipe:
    """A recipe for a generator or a posterior model, which must see a whole example at once."""
    form, side = _form(shape, network, table), max(grid_shape(shape))
    if form == "table":
        layers = _for_table(math.prod(shape), count).network
        train = _muon(min(max(count, 2_000), 8_000), 512, 4e-3)
    elif form == "signal":
        layers = NetworkRecipe("compact", 32, 1, (1,) * _levels(side // 2), 4, precondition=True)
        train = _muon(min(max(5 * count, 500), 10_000), 32, 5e-3)
    else:
        widths = tuple(min(level + 1, 4) for level in range(_levels(side)))
        if jax.default_backend() == "cpu":
            layers = NetworkRecipe("compact", 32, 1, widths, 2, precondition=True)
            train = _muon(min(max(count // 2, 500), 3_000), 64, 6e-3)
        else:
            layers = NetworkRecipe("compact", 96, 2, widths, 2, precondition=True)
            train = _muon(min(max(2 * count, 2_000), 50_000), 128, 2e-3)
    return Recipe(layers, TransportRecipe(steps=12), train=train)


def lifted_recipe(shape: Shape, count: int, network: str | None, table: bool) -> Recipe:
    """A sampler's network, trained self-consistently."""
    recipe = sampler_recipe(shape, count, network, table)
    if recipe.network.name == "mlp":
        train = dataclasses.replace(recipe.train, steps=_for_table(1, count).train.steps)
        return Recipe(recipe.network, TransportRecipe(steps=8), ScheduleRecipe(), train)
    batch_size = recipe.train.batch_size // (2 if jax.default_backend() == "cpu" else 1)
    train = dataclasses.replace(recipe.train, batch_size=batch_size, endpoint_share=0.25)
    return Recipe(recipe.network, _SHORT_TRANSPORT, ScheduleRecipe(renewal=1 / 8), train)
