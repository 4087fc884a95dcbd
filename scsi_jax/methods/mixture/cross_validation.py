"""K-fold cross-validation of the number of components, and the bootstrap of the chosen law.

Each size is fitted once for each fold, without the rows that then score it. So every row both
trains and judges. The law is the mean of the fits that the scores cannot fault.
"""

import logging
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigvalsh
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
# Fewer components, or wider ones in units of the law's width, fill a region and do better free.
_FEWEST_TIED, _THIN = 6, 0.2


class _Stage(NamedTuple):
    """Some sizes, each fitted for each fold, and the held-out score of each row under each."""

    sizes: list[int]
    laws: Mixture
    scores: Float[np.ndarray, "n sizes"]
    spread: Float[np.ndarray, "d d"]

    def fits(self) -> list[Mixture]:
        """For each size, the mean over the folds."""
        place = np.arange(len(self.laws.share)) % len(self.sizes)
        return [members(self.laws, 1.0 * (place == j)) for j in np.flatnonzero(self.sizes)]


class Choice(NamedTuple):
    """What cross-validation chose.

    Attributes:
        law: The mean of the chosen fits.
        sketch: A few fits of the best size, which are quicker to sample from.
        sizes: Those that were chosen.
        scores: The log-likelihood of each row under each size that was fitted without it.
        warped: The share of a warped Gaussian in the law.
        stages: All the mixtures that were fitted, unless the law is one Gaussian.
        is_tied: Whether the components of each mixture have one volume.
    """

    law: Mixture
    sketch: Mixture
    sizes: list[int]
    scores: Float[np.ndarray, "n sizes"]
    warped: float = 0.0
    stages: tuple[_Stage, ...] = ()
    is_tied: bool = False

    @property
    def form(self) -> str:
        """The law in words."""
        first, last = self.sizes[0], self.sizes[-1]
        sizes = f"{first}" if first == last else f"{first} to {last}"
        free = "one Gaussian" if last == 1 else f"mixtures of {sizes} Gaussians"
        free += " of one volume" * self.is_tied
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

    def _stage(
        self,
        rng: np.random.Generator,
        sizes: list[int],
        start: Mixture,
        spread: Float[np.ndarray, "d d"],
        is_tied: bool = False,
    ) -> _Stage:
        fold = np.arange(self.settings.folds).repeat(len(sizes))
        laws = maximise(
            rng, self.settings, self.evidence, start, spread, self._weights, fold, is_tied
        )
        return _Stage(sizes, laws, self._held_out(laws)[:, np.flatnonzero(sizes)], spread)

    def _best(self, stages: list[_Stage]) -> tuple[int, Float[np.ndarray, " sizes"]]:
        """The place of the best size, or of the first if it is as good, and how far each trails."""
        scores = np.hstack([stage.scores for stage in stages])
        behind = standard_errors_behind(scores, self.weight)
        is_enough = behind[0] <= self.settings.parsimony_margin
        return 0 if is_enough else int((self.weight @ scores).argmax()), behind

    def _chosen(self, stages: list[_Stage]) -> Choice:
        settings, (best, behind) = self.settings, self._best(stages)
        _LOG.debug("The sizes trail the best by %s standard errors.", behind.round(1))
        sizes = [size for stage in stages for size in stage.sizes if size]
        fits = [fit for stage in stages for fit in stage.fits()]
        scores = np.hstack([stage.scores for stage in stages])
        if sizes[best] == 1:
            return Choice(law := _merged(fits[0]), law, [1], scores)
        chosen = [j for j in range(best) if behind[j] <= settings.averaging_margin] + [best]
        law, sizes = join([fits[j] for j in chosen]), [sizes[j] for j in chosen]
        few = np.arange(settings.folds) < max(_IN_A_SKETCH // sizes[-1], 1)
        sketch = members(fits[best], 1.0 * few)
        return Choice(members(law, law.share), sketch, sizes, scores, stages=tuple(stages))

    def cross_validate(self, rng: np.random.Generator, quick: bool = False) -> Choice:
        """Choose among the mixtures. If ``quick``, only the first stage of sizes is tried."""
        draws, stages, count = self.draws.some(rng), [], 0
        for i, sizes in enumerate(_stages(self.settings.components)):
            start = starts(rng, draws.x[:, 0], draws.c, draws.spread, sizes * self.settings.folds)
            stages.append(self._stage(rng, sizes, start, draws.spread))
            count += stages[-1].scores.shape[1]
            # The score has stopped rising. The first stage's sizes are close, so two may lead.
            if quick or self._best(stages)[0] < count - (1 if i else 2):
                break
        return self._chosen(stages)

    def with_tied_volumes(self, rng: np.random.Generator, choice: Choice) -> Choice:
        """Give the components one volume, as in mclust's model EVV, if the rows do not object.

        Many components that line a curve or a sheet each see too few rows to measure its width
        under noise, so the prior widens them all. Together they measure it.
        """
        settings = self.settings
        if not choice.stages or choice.sizes[-1] < _FEWEST_TIED:
            return choice
        spread = choice.stages[0].spread
        thinnest = [eigvalsh(covariance, spread)[0] for covariance in choice.sketch.covariance]
        if len(spread) == 1 or not np.median(thinnest) < _THIN**2:
            return choice
        stages = [
            self._stage(rng, stage.sizes, stage.laws, stage.spread, is_tied=True)
            for stage in choice.stages
            if max(stage.sizes) >= choice.sizes[0]
        ]
        tied = self._chosen(stages)
        both = np.stack([best_of(each.scores, self.weight) for each in (choice, tied)], axis=1)
        if standard_errors_behind(both, self.weight)[1] > settings.parsimony_margin:
            return choice
        return tied._replace(scores=np.hstack([choice.scores, tied.scores]), is_tied=True)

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

    def bootstrap(
        self, rng: np.random.Generator, choice: Choice, count: int, factors: Any = 1.0
    ) -> Mixture:
        """Replicas under the Poisson bootstrap, as the members of one law.

        Some are larger than any chosen size, so that their scatter shows the bias of smoothing.
        Each starts from draws that lean another way, as far as the observations let them. Where
        the law is a warped Gaussian, so are up to half of them, and the rest show what it may miss.
        ``factors`` multiply the weight of each row in each replica.
        """
        repeats = factors * rng.poisson(size=(len(self.weight), count))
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
