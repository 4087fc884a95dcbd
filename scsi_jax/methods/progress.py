"""What the callback of `fit` is handed."""

import dataclasses
from collections.abc import Callable

from scsi_jax.model import Model


@dataclasses.dataclass(frozen=True)
class Progress:
    """A moment of a network's training. It stays valid after the callback has returned.

    Attributes:
        step: How many steps have been taken, with those before a resume.
        steps: How many are planned.
        loss: The mean training loss since the last call. The targets move with the model, so it
            need not fall.
        model: ``model()`` returns the `Model` so far, which has no verdict.
    """

    step: int
    steps: int
    loss: float
    model: Callable[[], Model] = dataclasses.field(repr=False)
