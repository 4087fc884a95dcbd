"""The weights at a few steps of a training, to stop early and to go back if it diverges."""

import contextlib
from pathlib import Path

import jax
import numpy as np

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import TrainRecipe
from scsi_jax.methods.scsi.training.job import STEPS_PER_CALL
from scsi_jax.store.atomic import read_arrays
from scsi_jax.store.workdir import ledger

_LAST_CHECK = 0.8  # of the steps: a later stop would save little


def checks(train: TrainRecipe) -> list[int]:
    """The steps at which to look, each where a compiled call of any network ends."""
    steps, step, last = set(), float(train.first_check), _LAST_CHECK * train.steps
    while (due := STEPS_PER_CALL * max(1, round(step / STEPS_PER_CALL))) <= last:
        steps.add(due)
        step += max(1, step * train.check_growth)
    return sorted(steps)


class Looks:
    """With a work directory they are kept there, so a resumed run decides as an unbroken one would.

    Attributes:
        steps: Those of `checks`.
    """

    def __init__(self, flow: Flow, folder: Path | None):
        self.steps, self._flow, self._folder = checks(flow.recipe.train), flow, folder
        self._in_memory: dict[int, list[np.ndarray]] = {}

    def keep(self, step: int, params: Params) -> None:
        leaves = [np.array(leaf) for leaf in jax.tree.leaves(params)]
        if self._folder:  # A file that is not ours stays as it is.
            with contextlib.suppress(InputError):
                with ledger(self._folder).replacing(self._file(step)) as file:
                    np.savez(file, *leaves)
                return
        self._in_memory[step] = leaves

    def at(self, step: int, like: Params = None) -> Params | None:
        """The weights at that step, unless they have been lost."""
        leaves = self._in_memory.get(step)
        if not leaves and self._folder and ledger(self._folder).owns(self._file(step)):
            with contextlib.suppress(ValueError):
                leaves = list(read_arrays(self._file(step)).values())
        if not leaves:
            return None
        like = jax.eval_shape(self._flow.init, jax.random.key(0)) if like is None else like
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def _file(self, step: int) -> Path:
        assert self._folder is not None
        return self._folder / "looks" / f"{step}-of-{self._flow.recipe.train.steps}.npz"
