"""Self-consistent stochastic interpolants: a network that is trained on its own restorations."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import optax

from scsi_jax.errors import InputError
from scsi_jax.methods.law import Law
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.fitting import fit_network
from scsi_jax.methods.scsi.law import NetworkLaw, replaced_by
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.setup import NOT_SAVED
from scsi_jax.networks.custom import custom_network, require_module


@dataclasses.dataclass(frozen=True, kw_only=True)
class SCSI:
    """The paper's method, which serves any data and any channel. ``None`` is chosen from the data.

    Attributes:
        network: A Flax Linen or NNX module. ``net(x, t, condition)`` returns an array like ``x``,
            which is ``(batch, *shape)`` in standard units. ``t`` is ``(batch,)``, and ``condition``
            an array or ``None``. The module is never changed. With ``k`` categories, ``x`` is
            ``(batch, *shape, k)`` and holds each value's present probabilities, and the result is
            added to their logits.
        optimizer: An Optax transformation, with any schedule and clipping. It is not saved.
        steps: The number of training steps.
        overrides: Other settings by their config keys, as in ``{"train.batch_size": 64}``. In
            ``model.method`` it holds every one that acted.
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "scsi"
    law: ClassVar[type[Law]] = NetworkLaw
    network: Any = dataclasses.field(default=None, metadata=NOT_SAVED)
    optimizer: optax.GradientTransformation | None = dataclasses.field(
        default=None, metadata=NOT_SAVED
    )
    steps: int | None = dataclasses.field(default=None, metadata=NOT_SAVED)  # The recipe has it.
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
            if part := replaced_by(key, self.network is not None, self.optimizer is not None):
                raise InputError(f"{key} has no effect on your own {part}. Leave it out.")

    def fit(self, problem: Problem) -> Law:
        """Train the network, or resume that."""
        method = dataclasses.replace(self, reason=problem.folder.first_reason(self.reason))
        return fit_network(
            dataclasses.replace(
                problem,
                method=method,
                overrides=settings(self.overrides, self.steps) | dict(problem.overrides),
                network=None if self.network is None else custom_network(self.network),
                optimizer=self.optimizer,
            )
        )
