"""Early stopping by the pseudo-likelihood of held-out observations.

The loop is EM, and like any maximum likelihood it ends by learning a few hundred rows by heart.
"""

import logging
import math
from collections.abc import Callable

import jax
import numpy as np

from scsi_jax.core import State
from scsi_jax.core.regression import Params
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.methods.scsi.categorical import inference
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.training.looks import Looks
from scsi_jax.methods.scsi.training.stopping import Kept
from scsi_jax.observations.observations import Observations
from scsi_jax.store import hosts

_LOG = logging.getLogger(__name__)
_VALUES = 2**16  # that are scored at each look, to bound the time
_ERRORS, _PATIENCE = 3, 2  # It stops once the best lies so many standard errors and looks back.


class BestOfLooks:
    """A `Stopping` that ends a training once held-out rows have surely become less likely."""

    def __init__(self, network: Network, held_out: Observations, looks: Looks):
        self._network, self._looks, self._scores = network, looks, dict[int, np.ndarray]()
        self._steps = [0, *looks.steps]  # The start may be all that few rows can tell.
        self._rows = held_out.spread(max(16, _VALUES // math.prod(held_out.schema.shape))).all()
        self.stopped_at: int | None = None

    def __call__(self, step: int, state: State) -> bool:
        if step not in self._steps:
            return False
        self._looks.keep(step, params := jax.device_get(state.ema))
        best, steps = self._best(step, params), self._steps
        is_worse = self._is_worse(step, best, _ERRORS)
        if hosts.exchange(is_worse and steps.index(step) - steps.index(best) >= _PATIENCE)[0]:
            self.stopped_at = step
        return self.stopped_at is not None

    def kept(self, train: Callable[[], Params]) -> Kept:
        """The latest step that is within a standard error of the best, and its weights.

        A few dozen rows often favour a step at which EM has hardly begun, by chance.
        """
        params = train()
        last = self.stopped_at or self._network.flow.recipe.train.steps
        best = self._best(last, params)
        if (step := max(each for each in self._scores if not self._is_worse(each, best, 1))) < last:
            _LOG.info("Held-out observations grew less likely after step %d, which is kept.", step)
            params = self._looks.at(step, params) or params
        return Kept(hosts.from_leader(jax.device_get(params)), hosts.exchange(step)[0])

    def _is_worse(self, step: int, other: int, errors: float) -> bool:
        losses = self._scores[other] - self._scores[step]
        return bool(losses.mean() > errors * losses.std() / math.sqrt(len(losses)))

    def _best(self, last: int, params: Params) -> int:
        """A resumed run scores its earlier looks again, so it decides as an unbroken one would."""
        for step in [*(step for step in self._steps if step < last), last]:
            if step not in self._scores and (
                own := params if step == last else self._looks.at(step, params)
            ):
                network, rows = self._network.with_params(own), self._rows
                found = network.run(inference.pseudo_likelihood, rows, (0, 0))
                self._scores[step] = np.nan_to_num(
                    found * (1 if rows.weight is None else rows.weight), nan=-1e30
                )
                _LOG.debug("Step %d scores %.4f.", step, self._scores[step].mean())
        return max(self._scores, key=lambda step: self._scores[step].mean())


def best_of_looks(
    network: Network, held_out: Observations | None, looks: Looks
) -> BestOfLooks | None:
    """If the network is one of categories, each of which is observed on its own."""
    flow = network.flow
    can_score = isinstance(flow, CategoricalFlow) and flow.evidence.is_complete
    if can_score and flow.recipe.train.keep_best and held_out and len(held_out) >= FEWEST_PAIRS:
        return BestOfLooks(network, held_out, looks)
    return None
