"""Every choice that shapes a trained model. The groups and fields are also the config's keys."""

import dataclasses
import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import Any

from scsi_jax.core import (
    Transport,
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


@dataclasses.dataclass(frozen=True)
class NetworkRecipe:
    name: str = "mlp"
    width: int = 128
    depth: int = 3
    multipliers: tuple[float, ...] = (1,)
    patch: int = 1
    dropout: float = 0.0
    precondition: bool = False
    precision: str = "float32"
    remat: bool = False
    adaptive: bool = False
    prototypes: int = 0
    harmonics: int = 0


@dataclasses.dataclass(frozen=True)
class TransportRecipe:
    dynamics: str = "ode"
    interpolant: str = "linear"
    gamma: float = 0.05
    epsilon: float = 0.0
    solver: str = "midpoint"
    steps: int = 8
    shortcut: bool = False
    match_levels: bool = False
    fitted_start: bool = False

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

    def build(self) -> Transport:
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
    renewal: float = 1 / 16
    turnover: int = 32
    corruptions: int = 1
    mixing: float = 0.9
    hold_steps: int = 1
    shrink: float = 0.0
    jitter: float = 0.0
    keep_spread: bool = False
    clean_share: float = 0.1
    reuse: bool = False
    momentum: float = 0.0
    filled_weight: float = 1.0
    solver_steps: int = 0
    dropout: bool = False


@dataclasses.dataclass(frozen=True)
class TrainRecipe:
    steps: int = 10_000
    batch_size: int = 128
    microbatches: int = 1
    optimizer: str = "adam"
    learning_rate: float = 5e-4
    warmup: float = 0.05
    clip: float = 1.0
    weight_decay: float = 0.0
    ema_decay: float = 0.999
    endpoint_share: float = 0.1
    flip: bool = False
    crop: int = 0
    shift: int = 0
    min_gain: float = 0.0


@dataclasses.dataclass(frozen=True)
class Recipe:
    network: NetworkRecipe = NetworkRecipe()
    transport: TransportRecipe = TransportRecipe()
    schedule: ScheduleRecipe = ScheduleRecipe()
    train: TrainRecipe = TrainRecipe()

    def flatten(self) -> dict[str, Any]:
        """The values by dotted key, as in ``train.steps``."""
        groups = dataclasses.asdict(self)
        return {f"{g}.{k}": value for g, fields in groups.items() for k, value in fields.items()}

    @property
    def renewed(self) -> int:
        """How many observations a step of self-consistent training restores."""
        plan, size = self.schedule, self.train.batch_size
        return max(1, round(plan.renewal * size)) if plan.turnover else size

    @property
    def pool_size(self) -> int:
        return self.schedule.turnover * self.renewed

    @property
    def pool_transport(self) -> TransportRecipe:
        """The transport as training solves it."""
        steps = self.schedule.solver_steps or self.transport.steps
        return dataclasses.replace(self.transport, steps=steps)

    def network_and_training(self) -> dict[str, Any]:
        """The settings that give another kind of model the same network, optimiser and steps."""
        return {k: v for k, v in self.flatten().items() if k.startswith(("network.", "train."))}

    def is_per_value(self, shape: Shape) -> bool:
        """Whether each value has units of its own, as the columns of a table have."""
        return self.network.name == "mlp" and len(grid_shape(shape)) == 1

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


_COUNT = functools.partial(require_integer, 1)
_SHARE = functools.partial(require_between, 0, 1, "[)")
_CHANCE = functools.partial(require_between, 0, 1, "(]")
_CHECKS: dict[str, Any] = {
    "network.name": functools.partial(require_choice, ("mlp", "compact", "gated", "unet")),
    "network.width": functools.partial(require_integer, 2),
    "network.depth": _COUNT,
    "network.multipliers": require_positive,
    "network.patch": _COUNT,
    "network.prototypes": functools.partial(require_integer, 0),
    "network.harmonics": functools.partial(require_integer, 0),
    "network.dropout": _SHARE,
    "network.precision": functools.partial(require_choice, ("float32", "bfloat16")),
    "transport.dynamics": functools.partial(require_choice, DYNAMICS),
    "transport.interpolant": functools.partial(require_choice, ("linear", "square_root", "edm")),
    "transport.gamma": require_positive,
    "transport.epsilon": require_non_negative,
    "transport.solver": functools.partial(require_choice, SOLVERS),
    "transport.steps": _COUNT,
    "schedule.renewal": _CHANCE,
    "schedule.turnover": functools.partial(require_integer, 0),
    "schedule.corruptions": _COUNT,
    "schedule.mixing": _CHANCE,
    "schedule.hold_steps": _COUNT,
    "schedule.shrink": _SHARE,
    "schedule.jitter": require_non_negative,
    "schedule.clean_share": _CHANCE,
    "schedule.momentum": _SHARE,
    "schedule.filled_weight": _CHANCE,
    "schedule.solver_steps": functools.partial(require_integer, 0),
    "train.steps": functools.partial(require_integer, 0),
    "train.batch_size": _COUNT,
    "train.microbatches": _COUNT,
    "train.crop": functools.partial(require_integer, 0),
    "train.optimizer": functools.partial(require_choice, ("adam", "muon", "soap")),
    "train.learning_rate": require_positive,
    "train.warmup": _SHARE,
    "train.clip": require_positive,
    "train.weight_decay": require_non_negative,
    "train.ema_decay": _SHARE,
    "train.endpoint_share": _SHARE,
    "train.min_gain": _SHARE,
    "train.shift": functools.partial(require_integer, 0),
}


def _validate(recipe: Recipe) -> None:
    values = recipe.flatten()
    for key, check in _CHECKS.items():
        check(**{key: values[key]})
        if isinstance(values[key], int) and values[key] >= 2**31:
            raise InputError(f"{key} is {values[key]:,}, but JAX counts in 32 bits. Give less.")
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
