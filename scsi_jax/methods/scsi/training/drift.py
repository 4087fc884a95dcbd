"""Going back to earlier weights, if the loop has drifted away from the observations.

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

_FAR_BETTER, _AS_GOOD = 1.5, 1.2  # ratios of scores, each of which counts as no less than its floor


class Drift(NamedTuple):
    """The step to go back to, its score, and that of the last weights."""

    step: int
    score: float
    last_score: float

    def note(self, steps: int) -> str:
        return (
            f"The training drifted: the score was {self.score:.1f} at step {self.step:,}, and "
            f"{self.last_score:.1f} at step {steps:,}. So the model has the earlier weights. More "
            "observations, or a lower train.learning_rate, may let it train for longer."
        )


def find_drift(looks: Looks, last: Params, judge: Callable[[Params], Verdict]) -> Drift | None:
    """Earlier weights are judged only if the last are rejected."""

    def excess(verdict: Verdict) -> float:
        return max(1, verdict.score / verdict.floor) if verdict.floor else math.inf

    if not looks.steps or excess(final := judge(last)) <= _FAR_BETTER:
        return None
    verdicts = {}
    for step in reversed(looks.steps):
        if (params := looks.at(step, last)) is not None:
            verdicts[step] = judge(params)
            if verdicts[step].consistent:
                break
    best = min(map(excess, verdicts.values()), default=math.inf)
    if excess(final) <= _FAR_BETTER * best:
        return None
    step = max(step for step, verdict in verdicts.items() if excess(verdict) <= _AS_GOOD * best)
    return Drift(step, verdicts[step].score, final.score if final.floor else math.inf)
