"""K-fold cross-validation of the number of components, and the bootstrap of the chosen law.

Each size is fitted once for each fold, without the rows that then score it. So every row both
trains and judges. The law is the mean of the fits that the scores cannot fault.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from scsi_jax.methods.mixture import warped
from scsi_jax.methods.mixture.ascent import Evidence, log_likelihoods, maximise
from scsi_jax.methods.mixture.initialisation import Draws, starts
from scsi_jax.methods.mixture.mixture import Mixture, join, members, padded
from scsi_jax.methods.mixture.rows import centre
from scsi_jax.methods.mixture.settings import Settings

_LOG = logging.getLogger(__name__)
_IN_A_STAGE, _IN_A_SKETCH = 24, 32  # components at most, which only bound the cost
_FAILED = -1e3  # the score of a row under a fit that diverged
_LEAN = 4  # log-odds for each standard deviation, by which a replica's start favours a direction


class Choice(NamedTuple):
    """What cross-validation chose.

    Attributes:
        law: The mean of the chosen fits.
        sketch: A few fits of the best size, which are quicker to sample from.
        sizes: Those that were chosen.
        scores: The log-likelihood of each row under each size that was fitted without it.
        warped: The share of a warped Gaussian in the law.
    """

    law: Mixture
    sketch: Mixture
    sizes: list[int]
    scores: Float[np.ndarray, "n sizes"]
    warped: float = 0.0

    @property
    def form(self) -> str:
        """The law in words."""
        first, last = self.sizes[0], self.sizes[-1]
        sizes = f"{first}" if first == last else f"{first} to {last}"
        free = "one Gaussian" if last == 1 else f"mixtures of {sizes} Gaussians"
        if self.warped in (0, 1):
            return "a warped Gaussian" if self.warped else free
        return f"{self.warped:.0%} a warped Gaussian, and the rest {free}"


def best_of(scores: Float[np.ndarray, "n sizes"], weight: np.ndarray) -> Float[np.ndarray, " n"]:
    """The column with the highest weighted sum."""
    return scores[:, (weight @ scores).argmax()]


def standard_errors_behind(
    scores: Float[np.ndarray, "n sizes"], weight: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " sizes"]:
    """The paired z-score of the best column against each."""
    gap = best_of(scores, weight)[:, None] - scores
    mean = np.average(gap, axis=0, weights=weight)
    return weight @ gap / (np.sqrt(weight**2 @ (gap - mean) ** 2) + 1e-9)


def _merged(law: Mixture) -> Mixture:
    """The folds' single Gaussians as one, unless their means lie over half a width apart."""
    root = np.linalg.cholesky(law.covariance.mean(axis=0))
    if abs(np.linalg.solve(root, (law.mean - law.mean.mean(axis=0)).T)).max() > 0.5:
        return law
    parts = (part.mean(axis=0, keepdims=True) for part in law[:-2])
    return Mixture._make([*parts, np.ones((1, 1), np.float32), np.ones(1, np.float32)])


def _stages(sizes: tuple[int, ...]) -> list[list[int]]:
    """Sizes that are fitted together, padded with 0 so that one compiled loop serves all stages."""
    stages: list[list[int]] = []
    for size in sizes:
        if not stages or sum(stages[-1]) + size > _IN_A_STAGE:
            stages.append([])
        stages[-1].append(size)
    return [stage + [0] * (len(stages[0]) - len(stage)) for stage in stages]


class Trainer(NamedTuple):
    """Fits laws to some rows, which must come in random order.

    Attributes:
        evidence: Their likelihood under any law.
        draws: Posterior draws of some of them, from which each fit starts.
        weight: Theirs, which add up to their effective number.
    """

    settings: Settings
    evidence: Evidence
    draws: Draws
    weight: Float[np.ndarray, " n"]

    @property
    def _fold(self) -> np.ndarray:
        """The one that leaves each row out."""
        return np.arange(len(self.weight)) * self.settings.folds // len(self.weight)

    @property
    def _weights(self) -> Float[np.ndarray, "n folds"]:
        return self.weight[:, None] * (self._fold[:, None] != np.arange(self.settings.folds))

    def _held_out(self, laws: Mixture) -> Float[np.ndarray, "n sizes"]:
        """The score of each row under those members that were fitted without it."""
        n = len(self.weight)
        scores = log_likelihoods(self.evidence, laws, n).reshape(n, self.settings.folds, -1)
        return np.nan_to_num(scores[np.arange(n), self._fold].astype(float), nan=_FAILED)

    def _warped(self, rng: np.random.Generator, draws: Draws, weights: np.ndarray) -> tuple:
        middle = centre(draws.x[:, 0])
        return warped.maximise(rng, self.settings, self.evidence, middle, draws.spread, weights)

    def gain(self, choice: Choice, law: Mixture) -> float:
        """The nats for each row by which the best size beats another law."""
        first, folds = _stages(self.settings.components)[0], self.settings.folds
        law = padded(law, folds * sum(first), folds * len(first))  # as was compiled for
        each = logsumexp(log_likelihoods(self.evidence, law, len(self.weight)), b=law.share, axis=1)
        return float(np.average(best_of(choice.scores, self.weight) - each, weights=self.weight))

    def cross_validate(self, rng: np.random.Generator, quick: bool = False) -> Choice:
        """Choose among the mixtures. If ``quick``, only the first stage of sizes is tried."""
        settings, draws, folds = self.settings, self.draws.some(rng), self.settings.folds
        fits, scores, spread = [], np.zeros((len(self.weight), 0)), draws.spread
        for i, stage in enumerate(_stages(settings.components)):
            start = starts(rng, draws.x[:, 0], draws.c, spread, stage * folds)
            fold, place = np.divmod(np.arange(folds * len(stage)), len(stage))
            laws = maximise(rng, settings, self.evidence, start, spread, self._weights, fold)
            fits += [members(laws, 1.0 * (place == j)) for j in np.flatnonzero(stage)]
            scores = np.hstack([scores, self._held_out(laws)[:, np.flatnonzero(stage)]])
            behind = standard_errors_behind(scores, self.weight)
            best = 0 if behind[0] <= settings.parsimony_margin else (self.weight @ scores).argmax()
            # The score has stopped rising. The first stage's sizes are close, so two may lead.
            if quick or best < len(fits) - (1 if i else 2):
                break
        _LOG.debug("The sizes trail the best by %s standard errors.", behind.round(1))
        if settings.components[best] == 1:
            return Choice(law := _merged(fits[0]), law, [1], scores)
        chosen = [j for j in range(best) if behind[j] <= settings.averaging_margin] + [best]
        law, sizes = join([fits[j] for j in chosen]), [settings.components[j] for j in chosen]
        sketch = members(fits[best], 1.0 * (np.arange(folds) < max(_IN_A_SKETCH // sizes[-1], 1)))
        return Choice(members(law, law.share), sketch, sizes, scores)

    def with_warped(self, rng: np.random.Generator, choice: Choice) -> Choice:
        """Give a warped Gaussian a share of the law, which falls as it trails the best mixture."""
        settings, (x, c) = self.settings, self.draws
        if x.shape[2] > warped.MOST_COLUMNS or c.shape[1] or not settings.warped_margin:
            return choice
        laws, law = self._warped(rng, self.draws.some(rng), self._weights)
        scores = np.hstack([choice.scores, self._held_out(laws)])
        behind = standard_errors_behind(scores, self.weight)
        share = float(1 - behind[-1] / settings.warped_margin)
        gain = self.weight @ (scores[:, -1] - scores[:, 0])
        if share <= 0 or (behind[0] <= settings.parsimony_margin and gain <= settings.warped_gain):
            return choice
        shares = np.r_[(1 - share) * choice.law.share, share]
        return choice._replace(law=members(join([choice.law, law]), shares), warped=share)

    def bootstrap(self, rng: np.random.Generator, choice: Choice, count: int) -> Mixture:
        """Replicas under the Poisson bootstrap, as the members of one law.

        Some are larger than any chosen size, so that their scatter shows the bias of smoothing.
        Each starts from draws that lean another way, as far as the observations let them. Where
        the law is a warped Gaussian, so are up to half of them, and the rest show what it may miss.
        """
        repeats = rng.poisson(size=(len(self.weight), count))
        weights = (self.weight[:, None] * repeats).astype(np.float32)
        settings, draws, folds, laws = self.settings, self.draws.some(rng), self.settings.folds, []
        for _ in range(int(choice.warped * count / 2) // folds):  # As many as were compiled for.
            laws.append(self._warped(rng, draws, weights[:, :folds])[0])
            weights, count = weights[:, folds:], count - folds
        larger = [size for size in settings.components if size > choice.sizes[-1]][:1]
        spread, rows, parts = draws.spread, np.arange(len(draws.x)), []
        for i, size in enumerate(np.resize([*choice.sizes, *larger], count)):
            if i % 2 == 0:  # The next one leans the other way.
                lean = np.linalg.solve(np.linalg.cholesky(spread).T, rng.normal(size=len(spread)))
                lean *= _LEAN / np.sqrt(lean @ spread @ lean)
            odds = (-1) ** i * draws.x @ lean + rng.gumbel(size=draws.x.shape[:2])
            parts.append(starts(rng, draws.x[rows, odds.argmax(axis=1)], draws.c, spread, [size]))
        free = maximise(
            rng, settings, self.evidence, join(parts), spread, weights, np.arange(count)
        )
        return join([free, *laws])
