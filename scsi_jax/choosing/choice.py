"""What `choose` returns: the rule that picks a value, and the words that say how sure that is."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.ranking import Ranking
from scsi_jax.diagnostics.verdict import Verdict
from scsi_jax.model import Model

_CLEARLY_STRONGER = 1.2  # a ratio of two channels' scatters
_LONGEST_LABEL = 48


class Score(NamedTuple):
    """One candidate. If its fit was refused, ``failure`` says why, and the figures are NaN."""

    value: Any
    behind: float
    error: float
    plausible: bool
    verdict: Verdict | None = None
    failure: str = ""


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def label(value: Any) -> str:
    """A value on one short line."""
    if isinstance(value, Mapping):
        return ",".join(f"{key}={label(part)}" for key, part in value.items())
    text = f"{value:.12g}" if isinstance(value, float) else getattr(value, "__name__", str(value))
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 3]}..."


def pick(ranking: Ranking, scatters: Sequence[float]) -> tuple[int, bool]:
    """The candidate to return, and whether the observations give only a bound.

    The best score wins, unless the weakest channel and a clearly stronger one are both plausible.
    Then the law can absorb what a channel leaves out, and the best score among them is luck. The
    strongest plausible channel is taken, since it leaves the least for the law to explain.
    """
    scatter = np.asarray(scatters)
    strongest = int(np.where(ranking.plausible, scatter, -1).argmax())
    weakest = int(scatter.argmin())
    if ranking.plausible[weakest] and scatter[strongest] > _CLEARLY_STRONGER * scatter[weakest]:
        return strongest, True
    return int(np.where(ranking.plausible, ranking.behind, np.inf).argmin()), False


def _listing(values: Sequence[Any]) -> str:
    return ("; " if any("," in label(value) for value in values) else ", ").join(map(label, values))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """The outcome of `choose`. Printing it gives a table, and what is and is not excluded.

    Attributes:
        value: The chosen candidate.
        model: Its model, which was not trained on the held-out observations.
        channel: Its channel.
        scores: For each candidate: its ``value``, how far its score is ``behind`` the best, the
            standard ``error`` of that gap, whether it is ``plausible``, its model's ``verdict``,
            and the ``failure`` of a fit that was refused.
        decided: Whether every other candidate is excluded. For a range: whether values on both
            sides of the plausible ones are. The verdict may be a rejection all the same.
        is_bound: Whether weaker channels fit as well, so that ``value`` is only the strongest that
            the observations allow.
    """

    value: Any
    model: Model
    channel: Channel
    scores: tuple[Score, ...]
    decided: bool
    is_bound: bool

    @property
    def plausible(self) -> list[Any]:
        """The values that the held-out observations cannot tell from the best."""
        return [score.value for score in self.scores if score.plausible]

    def __repr__(self) -> str:
        rows = [("value", "behind the best", "outcome", "check")]
        for score in self.scores:
            status = "plausible" if score.plausible else "excluded"
            status = "chosen" if score.value is self.value else status
            check = score.verdict and ("passed" if score.verdict.consistent else "failed")
            cells = f"{score.behind:.3g} +- {score.error:.2g}", status, check or ""
            rows.append((label(score.value), *(("", "not fitted", "") if score.failure else cells)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        finding = [self._finding()] if self.decided else []
        return "\n".join([*table, *finding, *caveats(self)])

    def _finding(self) -> str:
        chosen, plausible = label(self.value), self.plausible
        if len(plausible) == 1:
            return f"The held-out observations pick {chosen}, and exclude the other values tried."
        excluded = [s.value for s in self.scores if not (s.plausible or s.failure)]
        low = max(value for value in excluded if value < plausible[0])
        high = min(value for value in excluded if value > plausible[-1])
        return (
            f"The held-out observations pick {chosen}, and allow {_listing(plausible)}. The "
            f"nearest values that they exclude are {label(low)} and {label(high)}."
        )


def caveats(choice: Choice) -> list[str]:
    """What a reader of the choice must know. `choose` gives each as a warning too."""
    chosen, found = label(choice.value), []
    if not choice.decided and len(choice.plausible) > 1:
        found.append(_tie(choice))
    values = [score.value for score in choice.scores]
    is_line = len(values) > 2 and all(map(is_number, values))
    if is_line and choice.value in (min(values), max(values)):
        side = "lower" if choice.value == min(values) else "higher"
        found.append(f"{chosen} is at the edge of the values tried. Try {side} ones too.")
    found += [
        f"{label(score.value)} was not fitted, so it is not judged: {score.failure}"
        for score in choice.scores
        if score.failure
    ]
    if (verdict := choice.model.verdict) and not verdict.consistent:
        found.append(
            f"Even {chosen} fails its check, so the family may not hold the true channel. {verdict}"
        )
    return found


def _tie(choice: Choice) -> str:
    excluded = [s.value for s in choice.scores if not (s.plausible or s.failure)]
    text = (
        f"The held-out observations cannot tell {_listing(choice.plausible)} apart. "
        f"They exclude {_listing(excluded) or 'no value that was tried'}. {label(choice.value)} "
    )
    if not choice.is_bound:
        return text + "has the best score. More observations may settle it."
    return text + (
        "is the strongest of these corruptions. Take it as a limit and not as a measurement: "
        "the clean law can absorb what a weaker channel leaves out. To settle it, calibrate "
        "the instrument, measure examples twice, or give bounds."
    )
