"""Self-consistent stochastic interpolants: a network that is trained on its own restorations."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from scsi_jax.flows.preparation import settings
from scsi_jax.flows.recipe import Recipe
from scsi_jax.models.frame_route import cut_into_patches
from scsi_jax.models.model import Model
from scsi_jax.models.network_route import fit_network
from scsi_jax.models.problem import Problem
from scsi_jax.training.folder import Folder


@dataclasses.dataclass(frozen=True, kw_only=True)
class SCSI:
    """The paper's method, which serves any data and any channel. ``None`` is chosen from the data.

    Attributes:
        steps: The number of training steps.
        overrides: Other settings by their config keys, as in ``{"train.batch_size": 64}``. In
            ``model.method`` it holds every one that acted.
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "scsi"
    steps: int | None = None
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    reason: str = dataclasses.field(default="", compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "overrides", settings(self.overrides, None))
        settings(None, self.steps)

    def fit(self, problem: Problem, folder: Folder) -> tuple[Model, Problem]:
        """See `Method.fit`."""
        overrides = settings(self.overrides, self.steps) | dict(problem.overrides)
        problem = dataclasses.replace(problem, overrides=overrides)
        problem = cut_into_patches(problem, folder) or problem.without_outliers()
        return fit_network(problem, folder, lambda recipe: as_used(self, recipe)), problem


def as_used(method: SCSI, recipe: Recipe) -> SCSI:
    """The method with every setting of a training, also those that were chosen for it."""
    return dataclasses.replace(method, steps=recipe.train.steps, overrides=recipe.flatten())
