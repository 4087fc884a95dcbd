"""The recipe and the units of an unrolled flow, for a channel whose structure has an operator."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from scsi_jax.channels.encoding import as_image
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.channels.simulators.validation import probe
from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi import device_defaults
from scsi_jax.methods.scsi.flows.unrolled import UnrolledFlow, is_told
from scsi_jax.methods.scsi.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    StartRecipe,
    TrainRecipe,
    TransportRecipe,
)
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units, in_jax_types, measure_units

_ROWS = 16  # which give the units, and the noise to a few percent
_AS_IT_IS = Units(np.zeros(()), np.ones(()))
_BATCH = 4
_SAME_MASKS = 0.05  # the share of their samples in which they may differ, since a value may be 0
_POOL_VALUES = 2**26  # of k-space. With its maps and their copies, that is a gigabyte.
_CPU_PIXELS = 2**26  # that a default training passes through its network: a few minutes


def can_unroll(channel: Channel, overrides: Mapping[str, Any]) -> bool:
    """Whether the channel has an operator, and no setting asks for another kind of network."""
    if overrides.get("network.stages") and not channel.structure.operator:
        raise InputError("network.stages is for a channel that samples k-space. Leave it out.")
    is_dense = overrides.get("network.name") in ("mlp", "factors")
    return bool(channel.structure.operator and overrides.get("network.stages", 1) and not is_dense)


def unrolled_recipe(observed: Shape, count: int) -> Recipe:
    """For ``count`` scans of this shape. It was tuned on slices of a head."""
    steps = max(600, min(12 * count, _CPU_PIXELS // (_BATCH * math.prod(observed[:2]))))
    turnover = int(np.clip(_POOL_VALUES // math.prod(observed), 8, 64))
    return Recipe(
        NetworkRecipe("gated", 32, 1, patch=2, stages=5),
        TransportRecipe(steps=4),
        ScheduleRecipe(1 / 4, turnover, mixing=1.0, filled_weight=0.1, solver_steps=2, overlap=0.6),
        TrainRecipe(steps, _BATCH, optimizer="soap", learning_rate=3e-3, endpoint_share=0.7),
        StartRecipe(guess_error=0.2),
    ).override(device_defaults.for_unrolled(count))


def for_masks(channel: Channel, sample: Batch) -> dict[str, Any]:
    """Under one mask, always the same frequencies are filled in, and their first guess is 0.

    The loss would teach the network to keep them so, unless they count for next to nothing. And
    whole lines would give it only the same few gaps to learn from, so single points are hidden.
    """
    rows, operator = _without_gaps(sample.rows(slice(_ROWS))), channel.structure.operator
    masks = np.array([operator.scan(rows.rows(i)).mask for i in range(len(rows.y))])
    is_one = np.mean(masks != masks[0]) < _SAME_MASKS * masks.mean()
    return {"schedule.filled_weight": 0.01, "schedule.overlap_by_point": True} if is_one else {}


def _without_gaps(rows: Batch) -> Batch:
    return in_jax_types(rows._replace(y=np.nan_to_num(rows.y), weight=None))


def _size(values: np.ndarray) -> Units:
    """The root mean square as the scale, with no shift."""
    return Units(np.zeros(()), np.sqrt(np.nanmean(np.square(values, dtype=float))))


def unrolled_flow(
    channel: Channel,
    schema: Schema,
    shape: Shape,
    recipe: Recipe,
    sample: Batch,
    bounds: Bounds | None,
    are_examples: bool = False,
) -> UnrolledFlow:
    """With its units from the linear reconstructions of ``sample``, or from its examples."""
    operator = channel.structure.operator
    rows = sample.rows(slice(_ROWS))
    if not recipe.transport.is_plain:
        raise InputError("An unrolled network needs the linear ODE. Leave transport.* as it is.")
    estimate = jit_once(jax.vmap(lambda row: operator.scan(row).estimate(shape)))
    x = rows.y if are_examples else np.asarray(estimate(_without_gaps(rows)), float)
    if not np.any(x):
        raise InputError("The observations are all 0. Check the file, and the coils' maps.")
    x = bounds.clip(x) if bounds else x
    probe(channel, x[:2], schema.shape, rows.known, bounds)
    found = simulate_rows(channel, x, 0, rows.known)
    made = schema.labelled(Batch(found.y, found.mask, found.latents, known=rows.known))
    made = made._replace(covariates=rows.covariates)

    def noise_power(row: Batch, image: jax.Array) -> jax.Array:
        scan = operator.scan(row)
        misfit = abs(scan.data - scan.mask * scan.transform(as_image(image))) ** 2
        return misfit.mean() / (2 * scan.mask.mean() * scan.power.mean() + 1e-30)

    units = _size(x)
    standard = _without_gaps(made._replace(y=made.y / units.scale)), units.standardise(x)
    noise = float(np.sqrt(np.mean(jit_once(jax.vmap(noise_power))(*standard))))
    facts_of = made if are_examples else sample
    facts = tuple(
        measure_units(values, per_value=True) if is_told(values, facts_of) else _AS_IT_IS
        for values in facts_of.conditions
    )
    return UnrolledFlow(
        *(recipe, channel, schema, units, facts, noise, recipe.start.guess_error),
        bounds=bounds,
        signal=Space(shape, "YXC"[: len(shape)]),
        y_units=_size(made.y),
    )
