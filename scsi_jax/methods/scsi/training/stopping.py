"""What ends a training before its last step, and chooses the weights that it keeps."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from scsi_jax.core import State
from scsi_jax.core.regression import Params


class Kept(NamedTuple):
    """The weights that a model gets.

    Attributes:
        step: Their step. ``None`` stands for the last.
        mishaps: What went wrong after it, of which `fit` warns.
    """

    params: Params
    step: int | None = None
    mishaps: tuple[str, ...] = ()


class Stopping(Protocol):
    """A job's ``is_enough``, which looks at the weights now and then.

    Attributes:
        stopped_at: The step at which it ended the training, if it did.
    """

    stopped_at: int | None

    def __call__(self, step: int, state: State) -> bool: ...

    def kept(self, train: Callable[[], Params]) -> Kept:
        """Run the training that calls it, and choose between its last weights and earlier ones."""
