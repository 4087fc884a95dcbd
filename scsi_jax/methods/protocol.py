"""What `fit` asks of a method, and what it tells a callback."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, runtime_checkable

from scsi_jax.methods.law import Law
from scsi_jax.methods.problem import Problem


@runtime_checkable
class Method(Protocol):
    """Any object with these three members. It need not inherit from this.

    Make it a frozen dataclass. Those of its fields that are numbers, text or tuples of them are
    then saved with the model, and a work directory refuses to go on with others.

    Attributes:
        name: Tells this method's work directories and saved models from those of others.
        law: The subclass of `Law` that `fit` returns, whose ``from_state`` opens a saved model.
    """

    name: ClassVar[str]
    law: ClassVar[type[Law]]

    def fit(self, problem: Problem) -> Law:
        """Learn the law, or raise `InputError` before any long work."""


@dataclasses.dataclass(frozen=True)
class Progress:
    """A moment of a fit, as its callback is handed it. It stays valid after the callback returns.

    Attributes:
        step: How many steps have been taken, with those before a resume.
        steps: How many are planned.
        loss: The mean training loss since the last call, or NaN if the method has none. A
            network's targets move with it, so its loss need not fall.
        model: ``model()`` returns the `Model` so far, which has no verdict.
    """

    step: int
    steps: int
    loss: float
    model: Callable[[], Any] = dataclasses.field(repr=False)
