"""The default recipe for values in categories."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from scsi_jax.errors import InputError
from scsi_jax.methods.scsi import device_defaults
from scsi_jax.methods.scsi.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    TrainRecipe,
    TransportRecipe,
)
from scsi_jax.methods.scsi.start.evidence import Evidence
from scsi_jax.spaces.labels import is_countable
from scsi_jax.spaces.space import Space

_SHORTEST_SEQUENCE, _REACH = 8, 4  # values, and the neighbours on each side that a test uses
_TESTED_FEATURES = 512  # from the start of a row, which bounds the test's time
_RIDGES = 0.01, 0.1, 1.0, 10.0


def _ridge_errors(x: Float[np.ndarray, "n value k"]) -> tuple[float, float]:
    """Of predicting each value on half of the rows: by a shared filter, and from all the others."""
    (n, length, k), half = x.shape, len(x) // 2
    padded = np.pad(x, [(0, 0), (_REACH, _REACH), (0, 0)])
    near = np.concatenate(
        [padded[:, i : i + length] for i in range(2 * _REACH + 1) if i != _REACH], -1
    )
    a, b = near[:half].reshape(half * length, -1), x[:half].reshape(-1, k)
    weights = np.linalg.solve(a.T @ a + np.eye(a.shape[1]), a.T @ b)
    shared, flat, own = (
        np.mean((near[half:] @ weights - x[half:]) ** 2),
        x.reshape(n, -1),
        np.arange(length),
    )
    covariance, errors = flat[:half].T @ flat[:half] / half, []
    for ridge in _RIDGES:  # A precision matrix holds the regression of each block on the rest.
        precision = np.linalg.inv(covariance + (ridge * x.var() + 1e-9) * np.eye(length * k))
        blocks = np.linalg.inv(precision.reshape(length, k, length, k)[own, :, own])
        scaled = (flat[half:] @ precision).reshape(-1, length, k)
        errors.append(np.mean(np.einsum("nvk,vkl->nvl", scaled, blocks) ** 2))
    return float(shared), float(min(errors))


def is_sequence(
    evidence: Evidence,
    y: Float[np.ndarray, "n cell"],
    counts: Int[np.ndarray, "*signal"],
    is_masked: bool,
) -> bool:
    """Whether one filter along the row predicts its values better than a regression for each."""
    if counts.ndim > 1 or len(counts) < _SHORTEST_SEQUENCE or np.ptp(counts) or len(y) < 2 * _REACH:
        return False
    seen, length = ~np.isnan(y), max(_SHORTEST_SEQUENCE, _TESTED_FEATURES // counts[0])
    y, seen = y[:4096], seen[:4096]
    beliefs = softmax(evidence.of(y, seen, seen | is_masked)[:, :length], axis=-1).astype(float)
    beliefs -= beliefs.mean(axis=0)
    shared, separate = _ridge_errors(beliefs)
    return shared < min(separate, 0.995 * float(beliefs[len(y) // 2 :].var()))


def _for_table(space: Space, count: int, features: int) -> tuple[NetworkRecipe, TrainRecipe]:
    """Plenty of rows are fitted closely. For few, Adam and a decay learn strong patterns first."""
    layers = NetworkRecipe("mlp", 128 if features > 64 else 64, 2)
    steps = min(max(count // 2, 4000), 6000) // (2 if features > 256 else 1)
    steps = 1000 if math.prod(space.shape) == 1 else steps
    decay = (
        0.0 if is_countable(space, count) else min(6 * features / count, 1.0)
    )  # as a prior fades
    if decay < 0.1:
        batch = 1024 if features <= 32 else 512 if features <= 64 else 256
        return layers, TrainRecipe(steps, batch, 1, "soap", 3e-3, weight_decay=decay)
    return layers, TrainRecipe(
        steps, 256 if features <= 256 else 64, 1, "adam", 3e-3, weight_decay=decay
    )


def _for_grid(space: Space) -> tuple[NetworkRecipe, TrainRecipe]:
    if space.is_image:
        layers = NetworkRecipe("gated", 32, 4, (1, 1.5, 2), patch=2)
        return layers, TrainRecipe(4000, 16, 1, "soap", 6e-3)
    batch = 2 ** int(np.clip(math.log2(2048 / math.prod(space.shape)), 3, 6))
    return NetworkRecipe("gated", 24, 4), TrainRecipe(3000, batch, 1, "soap", 6e-3)


def default_recipe(
    space: Space, count: int, k: int, is_line: bool, given: Mapping[str, Any]
) -> Recipe:
    """For ``count`` observations of values in up to ``k`` categories, with the given settings."""
    name, features = given.get("network.name"), k * math.prod(space.shape)
    is_grid = name == "gated" if name else is_line or space.is_image
    layers, train = _for_grid(space) if is_grid else _for_table(space, count, features)
    train = dataclasses.replace(
        train, ema_decay=0.99, first_check=50, check_growth=0.25, keep_best=True
    )
    # EM takes hundreds of rounds, so the pool is small and has momentum.
    turnover = 4 if (given.get("train.batch_size") or train.batch_size) > 512 else 8
    calls = 16 if is_grid and space.is_image else 8  # Pixels that are drawn at once leave specks.
    plan = ScheduleRecipe(1 / 4, turnover, mixing=1.0, momentum=0.5, solver_steps=calls, untold=0.2)
    transport = TransportRecipe(interpolant="masking", solver="euler", steps=32, mean_draws=1)
    recipe = Recipe(layers, transport, plan, train)
    larger = device_defaults.for_grid_of_categories(recipe, space.is_image) if is_grid else {}
    return _checked(recipe.override(larger).override(given))


def _checked(recipe: Recipe) -> Recipe:
    allowed = {
        "network.name": ("mlp", "gated"),
        "transport.interpolant": ("masking",),
        "transport.dynamics": ("ode",),
        "schedule.shrink": (0,),
        "schedule.jitter": (0,),
        "schedule.filled_weight": (1,),
        "train.crop": (0,),
    }
    for key, values in allowed.items():
        if (value := recipe.flatten()[key]) not in values:
            raise InputError(
                f"{key}={value} is for real values. With categories, leave it out or set it to "
                f"{' or '.join(map(str, values))}."
            )
    return recipe
