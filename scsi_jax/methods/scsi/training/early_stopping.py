"""Early stopping without clean data: end once held-out observations no longer improve.

At each check, some held-out observations are restored and corrupted again. On these pairs the
present posterior mean is set against that of the last check. The pairs follow the present law, so
the old weights keep up only if neither law nor network has advanced.
"""

import logging
from collections.abc import Callable

import jax
import numpy as np

from scsi_jax.core import State
from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.training.divergence import Judge, without_divergence
from scsi_jax.methods.scsi.training.looks import Looks
from scsi_jax.methods.scsi.training.stopping import Kept
from scsi_jax.observations.observations import Observations
from scsi_jax.store import hosts

_LOG = logging.getLogger(__name__)
_ROWS, _ROWS_OF_A_TABLE = 64, 1024  # to bound the time: fewer only make a stop less likely
_ERRORS = 2  # standard errors by which a gain must fall short: a one-sided test at 2.3%


def has_stalled(before: np.ndarray, now: np.ndarray, min_gain: float) -> bool:
    """Whether these examples' squared errors have surely fallen by less than that share."""
    gains = (before - now) / before.mean()
    return bool(gains.mean() + _ERRORS * gains.std(ddof=1) / np.sqrt(len(gains)) < min_gain)


class EarlyStopping:
    """A `Stopping`. It needs held-out rows to stop, and a ``judge`` to go back if it diverges."""

    def __init__(
        self,
        network: Network,
        held_out: Observations | None,
        looks: Looks,
        judge: Judge | None = None,
    ):
        self._judge = judge
        self._network, self._train, self._looks = network, network.flow.recipe.train, looks
        self._rows = held_out and held_out.spread(
            _ROWS_OF_A_TABLE if network.flow.is_table else _ROWS
        )
        self.stopped_at: int | None = None

    def __call__(self, step: int, state: State) -> bool:
        if step not in (steps := self._looks.steps) or not (self._rows or self._judge):
            return False
        params, index = jax.device_get(state.ema), steps.index(step)
        if rows := self._rows:
            last = self._looks.at(steps[index - 1], params) if index else None
            if hosts.exchange(last is not None and self._compare(rows, last, params))[0]:
                _LOG.info(
                    "Held-out observations no longer improve, so training ends at step %d.", step
                )
                self.stopped_at = step
                return True
        self._looks.keep(step, params)
        return False

    def kept(self, train: Callable[[], Params]) -> Kept:
        return without_divergence(train, self._looks, self._judge) if self._judge else Kept(train())

    def _compare(self, held_out: Observations, earlier: Params, params: Params) -> bool:
        old, new = self._network.with_params(earlier), self._network.with_params(params)
        count, size = len(held_out), new.block_size(len(held_out))
        errors = []
        for i, rows in enumerate(np.resize(np.arange(count), (-(-count // size), size))):
            real = held_out.take(rows)
            x = new.sample(real, (0, i))
            again = new.simulate(x, real, (1, i))
            gaps = ((net.mean(again, (2, i)) - x) / new.flow.units.scale for net in (old, new))
            errors.append([np.mean(gap.reshape(size, -1) ** 2, axis=1) for gap in gaps])
        before, now = np.concatenate(errors, axis=1)[:, :count]
        return has_stalled(before, now, self._train.min_gain)
