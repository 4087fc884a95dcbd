"""Early stopping without clean data: end once held-out observations no longer improve.

At each check, some held-out observations are restored and corrupted again. On these pairs the
present posterior mean is set against that of the last check. The pairs follow the present law, so
the old weights keep up only if neither law nor network has advanced.
"""

import contextlib
import logging
from pathlib import Path

import jax
import numpy as np

from scsi_jax.core import State
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.recipe import TrainRecipe
from scsi_jax.methods.scsi.training.job import STEPS_PER_CALL
from scsi_jax.observations.observations import Observations
from scsi_jax.store import hosts
from scsi_jax.store.atomic import read_arrays
from scsi_jax.store.workdir import ledger

_LOG = logging.getLogger(__name__)
_LAST_CHECK = 0.8  # of the steps: a later stop would save little
_ROWS, _ROWS_OF_A_TABLE = 64, 1024  # to bound the time: fewer only make a stop less likely
_ERRORS = 2  # standard errors by which a gain must fall short: a one-sided test at 2.3%


def checks(train: TrainRecipe) -> list[int]:
    """The steps at which to check, each where a compiled call of any network ends."""
    steps, step, last = set(), float(train.first_check), _LAST_CHECK * train.steps
    while (due := STEPS_PER_CALL * max(1, round(step / STEPS_PER_CALL))) <= last:
        steps.add(due)
        step += max(1, step * train.check_growth)
    return sorted(steps)


def has_stalled(before: np.ndarray, now: np.ndarray, min_gain: float) -> bool:
    """Whether these examples' squared errors have surely fallen by less than that share."""
    gains = (before - now) / before.mean()
    return bool(gains.mean() + _ERRORS * gains.std(ddof=1) / np.sqrt(len(gains)) < min_gain)


class EarlyStopping:
    """A job's ``is_enough``. With a folder, a resumed run decides as an unbroken one would.

    Attributes:
        stopped_at: The step at which it ended the training, if it did.
    """

    def __init__(self, network: Network, held_out: Observations, folder: Path | None):
        self._network, self._train = network, network.flow.recipe.train
        self._rows = held_out.spread(_ROWS_OF_A_TABLE if network.flow.is_table else _ROWS)
        self._folder, self._checks = folder and folder / "looks", checks(self._train)
        self._last: list[np.ndarray] | None = None
        self.stopped_at: int | None = None

    def __call__(self, step: int, state: State) -> bool:
        if step not in self._checks:
            return False
        params, index = jax.device_get(state.ema), self._checks.index(step)
        leaves, tree = jax.tree.flatten(params)
        last = self._last or (self._read(self._checks[index - 1]) if index else None)
        is_enough = bool(last and self._compare(jax.tree.unflatten(tree, last), params))
        if hosts.exchange(is_enough)[0]:
            _LOG.info("Held-out observations no longer improve, so training ends at step %d.", step)
            self.stopped_at = step
            return True
        self._last = leaves
        if self._folder:
            # In place of a file that is not ours nothing is kept, as if it were lost.
            record = ledger(self._folder.parent)
            with contextlib.suppress(InputError), record.replacing(self._file(step)) as file:
                np.savez(file, *leaves)
        return False

    def _file(self, step: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{step}-of-{self._train.steps}.npz"

    def _read(self, step: int) -> list[np.ndarray] | None:
        """Without the weights of the last check, training goes on to the next."""
        if self._folder and ledger(self._folder.parent).owns(self._file(step)):
            with contextlib.suppress(ValueError):
                return list(read_arrays(self._file(step)).values())
        return None

    def _compare(self, earlier: Params, params: Params) -> bool:
        old, new = self._network.with_params(earlier), self._network.with_params(params)
        count, size = len(self._rows), new.block_size(len(self._rows))
        errors = []
        for i, rows in enumerate(np.resize(np.arange(count), (-(-count // size), size))):
            real = self._rows.take(rows)
            x = new.sample(real, (0, i))
            again = new.simulate(x, real, (1, i))
            gaps = ((net.mean(again, (2, i)) - x) / new.flow.units.scale for net in (old, new))
            errors.append([np.mean(gap.reshape(size, -1) ** 2, axis=1) for gap in gaps])
        before, now = np.concatenate(errors, axis=1)[:, :count]
        return has_stalled(before, now, self._train.min_gain)
