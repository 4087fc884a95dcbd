"""How many examples a training simulates, and how it makes do with fewer."""

import math
from collections.abc import Collection

import jax

from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.recipe import Recipe

# What these decide is saved in the recipe.
FEWEST_SIMULATIONS, _FEWEST_STEPS = 5000, 200  # Less would not renew the pool even a few times.
_THINNEST_RENEWAL = 4  # how many times fewer examples a step may restore, before steps are cut
_MOST_USES = 32  # of each of a sampler's pairs, on average
_POOL_VALUES = 2**24  # in a sampler's pool, which bounds the memory


def simulations(recipe: Recipe, steps: int | None = None) -> int:
    """Those of a self-consistent training, or of its first ``steps``."""
    plan, steps = recipe.schedule, recipe.train.steps if steps is None else steps
    if not plan.reuse:
        return steps * recipe.train.batch_size * plan.corruptions
    devices = math.gcd(jax.device_count(), recipe.train.batch_size, recipe.pool_size)
    return recipe.pool_size + steps * (recipe.renewed + -recipe.renewed % devices)


def afresh(recipe: Recipe, most: int | None) -> Recipe:
    """For training on given examples, which reuses no pair: a smaller batch, then fewer steps."""
    recipe = recipe.override({"schedule.reuse": False, "schedule.corruptions": 1})
    size, steps = recipe.train.batch_size, recipe.train.steps
    if most is None or size * steps <= most:
        return recipe
    while most < size * steps / 4 and size % (2 * jax.device_count()) == 0:
        size //= 2
    cut = {"train.steps": min(steps, most // size), "train.batch_size": size}
    return recipe.override(cut | {"train.microbatches": 1})


def pooled(recipe: Recipe, most: int | None, values: int) -> Recipe:
    """For a sampler on given examples: reuse its pairs, of ``values`` each, then take fewer steps.

    Its examples do not change, so its pool may be large, and the larger it is the less it is learnt
    by heart.
    """
    size, devices = recipe.train.batch_size, math.gcd(jax.device_count(), recipe.train.batch_size)
    if most is None or size * recipe.train.steps <= most:
        return recipe
    pool = max(devices, min(most // 2, _POOL_VALUES // values))
    steps = min(recipe.train.steps, _MOST_USES * most // size, (most - pool) // devices)
    renewed = min((most - pool) // max(steps, 1), pool, size) // devices * devices
    turnover = min(most - steps * renewed, max(pool, _POOL_VALUES // values)) // renewed
    plan = {"schedule.reuse": True, "schedule.renewal": renewed / size}
    return recipe.override(plan | {"schedule.turnover": turnover, "train.steps": steps})


def for_pretraining(recipe: Recipe, most: int | None) -> Recipe:
    """For learning a given law before self-consistent training, on a share of ``most``."""
    steps = recipe.start.pretraining_steps
    return afresh(recipe.override({"train.steps": steps}), most and for_start(recipe, most))


def for_start(recipe: Recipe, most: int) -> int:
    """How many of ``most`` simulations may go into finding the first law, or into learning it."""
    return int(most * recipe.start.simulation_share)


def within(recipe: Recipe, most: int, given: Collection[str]) -> Recipe:
    """Reuse pairs, then restore fewer examples in a step, then take fewer steps.

    Args:
        given: The keys that the user set, which stay as they are.
    """
    if simulations(recipe) > most and recipe.schedule.turnover and "schedule.reuse" not in given:
        recipe = recipe.override({"schedule.reuse": True})
    is_free = recipe.schedule.reuse and not {"schedule.renewal", "schedule.turnover"} & set(given)
    least = 1 if "train.steps" in given else max(1, recipe.renewed // _THINNEST_RENEWAL)
    while is_free and simulations(recipe) > most and recipe.renewed // 2 >= least:
        plan = recipe.schedule
        halved = {"schedule.renewal": plan.renewal / 2, "schedule.turnover": 2 * plan.turnover}
        recipe = recipe.override(halved)
    if simulations(recipe) <= most:
        return recipe
    start = simulations(recipe, 0)
    steps = (most - start) // (simulations(recipe, 1) - start)
    if "train.steps" in given or steps < _FEWEST_STEPS:
        needed = simulations(recipe, None if "train.steps" in given else _FEWEST_STEPS)
        raise InputError(
            f"This training takes {needed:,} simulations, and max_simulations leaves it "
            f"{max(most, 0):,}. Raise that, or lower train.steps or train.batch_size."
        )
    return recipe.override({"train.steps": steps})
