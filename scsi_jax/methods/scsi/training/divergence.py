"""Going back to earlier weights, if the loop has diverged from the observations.

Each round trains on the last one's restorations, so an error can grow. The verdict's score sees
that without clean data. It says little about which of two consistent states restores better, and
there the later one usually does. So the last weights are kept unless earlier ones score far better.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scsi_jax.core.regression import Params
from scsi_jax.diagnostics.verdict import Verdict
from scsi_jax.methods.scsi.training.looks import Looks
from scsi_jax.methods.scsi.training.loop import DivergedError
from scsi_jax.methods.scsi.training.stopping import Kept
from scsi_jax.store import hosts

_FAR_BETTER, _AS_GOOD = 1.5, 1.2  # ratios of scores, each of which counts as no less than its floor


Judge = Callable[[Params], Verdict]


class Divergence(NamedTuple):
    """The step to go back to, its score, and that of the last weights."""

    step: int
    score: float
    last_score: float

    def note(self) -> str:
        end = (
            f"was {self.last_score:.1f} at the end"
            if self.last_score < math.inf
            else "then it met NaN"
        )
        return (
            f"The training diverged: the score was {self.score:.1f} at step {self.step:,}, and "
            f"{end}. So the model has the weights of that step. More observations, or a lower "
            "train.learning_rate, may let it train for longer."
        )


def _excess(verdict: Verdict | None) -> float:
    return max(1, verdict.score / verdict.floor) if verdict and verdict.floor else math.inf


def find_divergence(looks: Looks, last: Params | None, judge: Judge) -> Divergence | None:
    """Earlier weights are judged only if the last are rejected, or if there are none."""
    final = judge(last) if looks.steps and last is not None else None
    if _excess(final) <= _FAR_BETTER:
        return None
    verdicts = {}
    for step in reversed(looks.steps):
        if (params := looks.at(step, last)) is not None:
            verdicts[step] = judge(params)
            if verdicts[step].consistent:
                break
    best = min(map(_excess, verdicts.values()), default=math.inf)
    if _excess(final) <= _FAR_BETTER * best:
        return None
    step = max(step for step, verdict in verdicts.items() if _excess(verdict) <= _AS_GOOD * best)
    last_score = final.score if final and final.floor else math.inf
    return Divergence(step, verdicts[step].score, last_score)


def without_divergence(train: Callable[[], Params], looks: Looks, judge: Judge) -> Kept:
    """The weights of a training, or earlier ones with the reason. The leading process decides."""
    try:
        last = train()
    except DivergedError:
        found = None if hosts.several() else find_divergence(looks, None, judge)
        if found is None:
            raise
        return Kept(looks.at(found.step), found.step, (found.note(),))
    with hosts.together():
        found = find_divergence(looks, last, judge) if hosts.leads() else None
    if not (sent := hosts.exchange(found)[0]):
        return Kept(last)
    found = Divergence(*sent)
    params = hosts.from_leader(looks.at(found.step, last) if hosts.leads() else last)
    return Kept(params, found.step, (found.note(),))
