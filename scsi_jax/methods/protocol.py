"""What `fit` asks of a method."""

from typing import Protocol, runtime_checkable

from scsi_jax.methods.problem import Problem
from scsi_jax.model import Model
from scsi_jax.store.folder import Folder


@runtime_checkable
class Method(Protocol):
    """Any object with a ``name`` and a ``fit``. It need not inherit from this."""

    @property
    def name(self) -> str:
        """Tells this method's work directories and saved models from those of others."""

    def fit(self, problem: Problem, folder: Folder) -> tuple[Model, Problem]:
        """Learn the law, or raise `InputError` before any long work.

        Args:
            problem: The arguments of `fit`, read and checked.
            folder: The work directory, for checkpoints.

        Returns:
            The model, and the problem as it was learnt from: perhaps without its outliers, or cut
                into patches. `fit` checks the model on that, unless it has a verdict.
        """
