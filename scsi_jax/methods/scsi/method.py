"""Self-consistent stochastic interpolants: a network that is trained on its own restorations."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import optax

from scsi_jax.errors import InputError
from scsi_jax.methods.patches.method import cut_into_patches
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.route import fit_network
from scsi_jax.model import Model
from scsi_jax.networks.custom import custom_network, require_module
from scsi_jax.store.folder import Folder

_OF_THE_OPTIMIZER = ("optimizer", "learning_rate", "warmup", "clip", "weight_decay")


def _replaced_by(key: str, has_network: bool, has_optimizer: bool) -> str | None:
    """The part of the user's that takes the place of this setting, if one does."""
    group, _, field = key.partition(".")
    if has_network and group == "network" and field != "name":  # which picks the other defaults
        return "network"
    return (
        "optimizer" if has_optimizer and group == "train" and field in _OF_THE_OPTIMIZER else None
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SCSI:
    """The paper's method, which serves any data and any channel. ``None`` is chosen from the data.

    Attributes:
        network: A Flax Linen or NNX module. ``net(x, t, condition)`` returns an array like ``x``,
            which is ``(batch, *shape)`` in standard units. ``t`` is ``(batch,)``, and ``condition``
            an array or ``None``. The module is never changed.
        optimizer: An Optax transformation, with any schedule and clipping. It is not saved.
        steps: The number of training steps.
        overrides: Other settings by their config keys, as in ``{"train.batch_size": 64}``. In
            ``model.method`` it holds every one that acted.
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "scsi"
    network: Any = None
    optimizer: optax.GradientTransformation | None = None
    steps: int | None = None
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    reason: str = dataclasses.field(default="", compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "overrides", settings(self.overrides, None))
        settings(None, self.steps)
        if self.network is not None:
            require_module(self.network)
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            raise InputError(
                f"optimizer is {self.optimizer!r:.80}. Give an Optax transformation, such as "
                "optax.adamw(1e-3)."
            )
        for key in self.overrides:
            if part := _replaced_by(key, self.network is not None, self.optimizer is not None):
                raise InputError(f"{key} has no effect on your own {part}. Leave it out.")

    def fit(self, problem: Problem, folder: Folder) -> tuple[Model, Problem]:
        """See `Method.fit`."""
        overrides = settings(self.overrides, self.steps) | dict(problem.overrides)
        network = None if self.network is None else custom_network(self.network)
        problem = dataclasses.replace(
            problem, overrides=overrides, network=network, optimizer=self.optimizer
        )
        problem = cut_into_patches(problem, folder) or problem.without_outliers()
        method = dataclasses.replace(self, reason=folder.first_reason(self.reason))
        return fit_network(problem, folder, lambda recipe: as_used(method, recipe)), problem


def as_used(method: SCSI, recipe: Recipe, had_optimizer: bool = False) -> SCSI:
    """The method with every setting that acted, also those that were chosen for it.

    Args:
        had_optimizer: Whether the training had an optimiser of the user's, which is now lost.
    """
    has = method.network is not None, had_optimizer or method.optimizer is not None
    acted = {key: value for key, value in recipe.flatten().items() if not _replaced_by(key, *has)}
    return dataclasses.replace(method, steps=recipe.train.steps, overrides=acted)
