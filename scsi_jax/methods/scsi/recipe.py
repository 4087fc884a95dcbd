"""The hyperparameters of a network's training. They are saved with the model.

The groups and their fields are also the keys of ``overrides`` and of a config, which
docs/configs.md explains. A field's default is what runs did before it existed, so that they resume.
The values that suit given data are in `defaults`.
"""

import dataclasses
import difflib
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any

from scsi_jax.core import (
    Transport,
    Unmasking,
    edm,
    linear_interpolant,
    noisy_interpolant,
    square_root_interpolant,
)
from scsi_jax.core.transport import DYNAMICS, SOLVERS
from scsi_jax.errors import (
    InputError,
    require_between,
    require_choice,
    require_integer,
    require_non_negative,
    require_positive,
)
from scsi_jax.spaces.shapes import Shape, grid_shape

Whole = Annotated[int, functools.partial(require_integer, 0)]
Count = Annotated[int, functools.partial(require_integer, 1)]
Share = Annotated[float, functools.partial(require_between, 0, 1, "[)")]
Chance = Annotated[float, functools.partial(require_between, 0, 1, "(]")]
Positive = Annotated[float, require_positive]
NonNegative = Annotated[float, require_non_negative]


def _one_of(choices: Collection[str]) -> Any:
    return functools.partial(require_choice, choices)


@dataclasses.dataclass(frozen=True)
class NetworkRecipe:
    """The architecture."""

    name: Annotated[str, _one_of(("mlp", "factors", "compact", "gated", "unet"))] = "mlp"
    width: Annotated[int, functools.partial(require_integer, 2)] = 128
    depth: Count = 3
    multipliers: Annotated[tuple[float, ...], require_positive] = (1,)
    patch: Count = 1
    dropout: Share = 0.0
    precondition: bool = False
    precision: Annotated[str, _one_of(("float32", "bfloat16", "float16"))] = "float32"
    remat: bool = False
    adaptive: bool = False
    prototypes: Whole = 0
    harmonics: Whole = 0
    prototype_members: Count = 8  # The centre of fewer examples would give them away.
    knots: Whole = 0
    stages: Whole = 0


@dataclasses.dataclass(frozen=True)
class TransportRecipe:
    """The interpolant, its solver, and what is fitted to them after training."""

    dynamics: Annotated[str, _one_of(DYNAMICS)] = "ode"
    interpolant: Annotated[str, _one_of(("linear", "square_root", "edm", "masking"))] = "linear"
    gamma: Positive = 0.05
    epsilon: NonNegative = 0.0
    solver: Annotated[str, _one_of(SOLVERS)] = "midpoint"
    steps: Count = 8
    shortcut: bool = False
    match_levels: bool = False
    fitted_start: bool = False
    damping: bool = False
    # A shortcut's error, in units of a sample's distance from the mean, adds under a tenth to the
    # variance. Its roughness, as a log ratio at each scale, is what the verdict looks at.
    shortcut_error: Positive = 0.3
    shortcut_texture: Positive = 0.025
    level_share: Chance = 0.05  # Rounding to 256 grey values alone makes smaller piles.
    mean_draws: Count = 4  # If the mean depends on the start's noise, these halve that error.
    generator_steps: Count = 128  # Categories that nothing was seen of depend on each other most.

    @property
    def has_mean(self) -> bool:
        """Whether the learnt field at ``t = 1`` holds the posterior mean."""
        return self.dynamics != "sde" or not self.epsilon

    @property
    def is_plain(self) -> bool:
        """Whether it is the ODE of the linear interpolant."""
        return (self.dynamics, self.interpolant) == ("ode", "linear")

    @property
    def calls(self) -> int:
        """How often a solve calls the network."""
        return self.steps * (1 if self.solver == "euler" else 2)

    def build(self) -> Any:
        """The core's `Transport` with these settings, or its `Unmasking`."""
        if self.interpolant == "masking":
            return Unmasking(self.steps)
        if self.interpolant == "edm":
            return edm.transport(self.solver, self.steps)
        if self.dynamics != "ode":
            interpolant = noisy_interpolant(self.gamma, self.epsilon or None)
        elif self.interpolant == "square_root":
            interpolant = square_root_interpolant()
        else:
            interpolant = linear_interpolant()
        return Transport(interpolant, self.dynamics, self.solver, self.steps)


@dataclasses.dataclass(frozen=True)
class ScheduleRecipe:
    """How restoring and regressing alternate. `core.Schedule` explains most of it."""

    renewal: Chance = 1 / 16
    turnover: Whole = 32
    corruptions: Count = 1
    mixing: Chance = 0.9
    hold_steps: Count = 1
    shrink: Share = 0.0
    jitter: NonNegative = 0.0
    keep_spread: bool = False
    clean_share: Chance = 0.1
    reuse: bool = False
    momentum: Share = 0.0
    filled_weight: Chance = 1.0
    solver_steps: Whole = 0
    dropout: bool = False
    # At first all examples are clean, since a small share would be slow to outweigh a wrong start.
    clean_fade: Chance = 0.25
    averaged: bool = False
    residual_shrink: Share = 0.0
    interval: Count = 1
    overlap: Share = 0.0
    overlap_by_point: bool = False
    untold: Share = 0.0  # of the pairs of categories are told nothing of y, and as many a part.


@dataclasses.dataclass(frozen=True)
class TrainRecipe:
    """The optimiser, the augmentations and early stopping."""

    steps: Whole = 10_000
    batch_size: Count = 128
    microbatches: Count = 1
    optimizer: Annotated[str, _one_of(("adam", "muon", "soap"))] = "adam"
    learning_rate: Positive = 5e-4
    warmup: Share = 0.05
    clip: Positive = 1.0
    weight_decay: NonNegative = 0.0
    ema_decay: Share = 0.999
    endpoint_share: Share = 0.1
    flip: bool = False
    crop: Whole = 0
    shift: Whole = 0
    min_gain: Share = 0.0
    beta1: Share = 0.9  # Adam's usual momentum, which all three optimisers share.
    beta2: Share = 0.0  # 0 takes the optimiser's own, from `optimizers.BETA2`.
    basis_steps: Count = 16  # SOAP's eigenvectors are dear, and change slowly.
    first_check: Count = 1000  # A shorter training is cheap enough to finish.
    check_growth: Positive = 0.5  # Gains slow down, so checks must lie ever further apart.
    keep_best: bool = False


@dataclasses.dataclass(frozen=True)
class StartRecipe:
    """The first law of the signal, where the observations are no guide to it.

    A mismatch is the gap between simulated and real ``y``: in spreads for the centres, and in
    e-folds for the spreads.
    """

    rounds: Count = 16  # Gaussian EM need only reach the right region. Training does the rest.
    rows: Count = 1000  # Each round's moments are then known to 3% of a spread.
    good_mismatch: Positive = 0.25  # A Gaussian seldom does better, so no other start is tried.
    usable_mismatch: Positive = 0.75  # Beyond it, training would start too far off to arrive.
    usable_moments: Positive = 1.5  # The same for a grid, which has one mean and one spread.
    pull: NonNegative = 0.02  # Matched moments stay put where the observations leave them open.
    guess_error: Positive = 0.5  # In spreads of the signal. It cannot be measured before training.
    pretraining_steps: Count = 2000  # A warm start's law is learnt well enough to improve on.
    simulation_share: Share = 0.2  # Of max_simulations, which leaves most of it to training.
    factors: Count = 96  # at the most. A row with error bars of its own costs their cube.
    identify: bool = False
    spectrum: bool = False


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All the settings of one network."""

    network: NetworkRecipe = NetworkRecipe()
    transport: TransportRecipe = TransportRecipe()
    schedule: ScheduleRecipe = ScheduleRecipe()
    train: TrainRecipe = TrainRecipe()
    start: StartRecipe = StartRecipe()

    def flatten(self) -> dict[str, Any]:
        """The values by dotted key, as in ``train.steps``."""
        return {f"{g}.{k}": v for g, group in vars(self).items() for k, v in vars(group).items()}

    @property
    def renewed(self) -> int:
        """How many observations a step of self-consistent training restores."""
        plan, size = self.schedule, self.train.batch_size
        return max(1, round(plan.renewal * size)) if plan.turnover else size

    @property
    def pool_size(self) -> int:
        """How many restored examples training keeps."""
        return self.schedule.turnover * self.renewed

    @property
    def restoring_interval(self) -> int:
        """One step in so many restores the observations of them all, in one call."""
        plan = self.schedule
        is_free = plan.turnover and plan.hold_steps == 1 and not (plan.reuse or self.is_dense)
        return min(plan.interval, plan.turnover) if is_free else 1

    @property
    def pool_transport(self) -> TransportRecipe:
        """The transport as training solves it."""
        steps = self.schedule.solver_steps or self.transport.steps
        return dataclasses.replace(self.transport, steps=steps)

    def network_and_training(self) -> dict[str, Any]:
        """The settings that give another kind of model the same network, optimiser and steps."""
        return {k: v for k, v in self.flatten().items() if k.startswith(("network.", "train."))}

    @property
    def is_dense(self) -> bool:
        """Whether the network takes an example as one vector, and shares no weights along it."""
        return self.network.name in ("mlp", "factors")

    def is_per_value(self, shape: Shape) -> bool:
        """Whether each value has units of its own, as the columns of a table have."""
        return self.is_dense and len(grid_shape(shape)) == 1

    def override(self, values: Mapping[str, Any]) -> "Recipe":
        """A copy with other values at some dotted keys. ``None`` keeps the present value."""
        require_known_keys(values, self.flatten())
        recipe = self
        for key, value in values.items():
            if value is not None:
                group, field = key.split(".")
                value = tuple(value) if isinstance(value, list) else value
                changed = dataclasses.replace(getattr(recipe, group), **{field: value})
                recipe = dataclasses.replace(recipe, **{group: changed})
        _validate(recipe)
        return recipe


def require_known_keys(keys: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1, cutoff=0.5)
            hint = f"Did you mean {near[0]}?" if near else f"The keys are: {', '.join(known)}."
            raise InputError(f"There is no config key {key}. {hint}")


def _validate(recipe: Recipe) -> None:
    for name, group in vars(recipe).items():
        for field in dataclasses.fields(group):
            key, value = f"{name}.{field.name}", getattr(group, field.name)
            for check in getattr(field.type, "__metadata__", ()):
                check(**{key: value})
            if isinstance(value, int) and value >= 2**31:
                raise InputError(f"{key} is {value:,}, but JAX counts in 32 bits. Give less.")
    if not isinstance(recipe.network.multipliers, tuple):
        raise InputError("network.multipliers needs one number for each level, as in (1, 2).")
    if recipe.network.remat not in (True, False):
        raise InputError(f"network.remat is {recipe.network.remat!r}. Give True or False.")
    if recipe.schedule.reuse and not recipe.schedule.turnover:
        raise InputError("schedule.reuse keeps pairs in the pool. Set schedule.turnover above 0.")
    if recipe.schedule.shrink and not recipe.transport.has_mean:
        raise InputError(
            "schedule.shrink needs the posterior mean, which a combined drift with a constant "
            "transport.epsilon does not hold. Set schedule.shrink=0 or transport.epsilon=0."
        )
    if recipe.transport.interpolant != "linear" and recipe.transport.dynamics != "ode":
        raise InputError(
            f"The {recipe.transport.interpolant} interpolant has no SDE. "
            "Set transport.dynamics to ode, or transport.interpolant to linear."
        )
