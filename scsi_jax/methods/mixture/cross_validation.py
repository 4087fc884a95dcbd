"""Let held-out rows choose how many components the law has.

Each size is fitted four times, each time without a quarter of the rows, which then score it. So
every row both trains and judges. The law is the mean of the fits that the scores cannot fault.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.methods.mixture import warped
from scsi_jax.methods.mixture.ascent import Evidence, log_likelihoods, maximise, starts
from scsi_jax.methods.mixture.mixture import Mixture, join, members
from scsi_jax.methods.mixture.rows import centre, width

_LOG = logging.getLogger(__name__)
FOLDS = 4
# Each stage has the same number of components and of members, so one compiled loop serves all.
STAGES = (1, 2, 3, 4, 6, 8), (10, 14, 0, 0, 0, 0), (24, 0, 0, 0, 0, 0)
SIZES = [size for stage in STAGES for size in stage if size]
_FOR_ONE, _FOR_MANY = 1.3, 2.0  # standard errors by which a size may trail the best
_FOR_WARPED = 1.5  # and at which the share of a warped Gaussian has fallen to zero
_CLEAR_GAIN = 2.0  # nats, which warping gains on about one true Gaussian in fifty
_LOUDEST_ROW = 4.0  # nats
_MOST_STARTING_ROWS, _MOST_IN_A_SKETCH = 3000, 32


class Draws(NamedTuple):
    """A few rough restorations of each of some rows, in standard units, with their covariates."""

    x: Float[np.ndarray, "n draws d"]
    c: Float[np.ndarray, "n f"]

    def some(self, rng: np.random.Generator) -> "Draws":
        rows = rng.permutation(len(self.x))[:_MOST_STARTING_ROWS]
        return Draws(self.x[rows], self.c[rows])

    @property
    def spread(self) -> Float[np.ndarray, "d d"]:
        """Their covariance, which a few far rows cannot inflate."""
        x = self.x[:, :4].reshape(-1, self.x.shape[2]).astype(float)
        middle, reach = centre(x), 6 * width(x)
        covariance = np.atleast_2d(np.cov(x.clip(middle - reach, middle + reach).T, bias=True))
        return covariance + 1e-5 * np.diag(np.diag(covariance) + 1)


class Choice(NamedTuple):
    """The outcome.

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

    def best_scores(self, weight: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Those of the size that scores best."""
        return self.scores[:, (weight @ self.scores).argmax()]

    @property
    def form(self) -> str:
        """The law in words."""
        first, last = self.sizes[0], self.sizes[-1]
        sizes = f"{first}" if first == last else f"{first} to {last}"
        free = "one Gaussian" if last == 1 else f"mixtures of {sizes} Gaussians"
        if self.warped in (0, 1):
            return "a warped Gaussian" if self.warped else free
        return f"{self.warped:.0%} a warped Gaussian, and the rest {free}"


def standard_errors_behind(
    scores: Float[np.ndarray, "n sizes"], weight: np.ndarray
) -> Float[np.ndarray, " sizes"]:
    """Standard errors behind the best. One wild row must not hide a clear gap in its own error."""
    gap = scores[:, [(weight @ scores).argmax()]] - scores

    def z(gap: np.ndarray) -> np.ndarray:
        mean = weight @ gap / weight.sum()
        return weight @ gap / (np.sqrt(weight**2 @ (gap - mean) ** 2) + 1e-9)

    return np.maximum(z(gap), z(gap.clip(-_LOUDEST_ROW, _LOUDEST_ROW)))


def _merged(law: Mixture) -> Mixture:
    """Single Gaussians as one, unless they disagree."""
    apart = np.linalg.solve(
        np.linalg.cholesky(law.covariance.mean(axis=0)), (law.mean - law.mean.mean(0)).T
    )
    if abs(apart).max() > 0.5:
        return law
    parts = (part.mean(axis=0, keepdims=True) for part in law[:-2])
    return Mixture(*parts, np.ones((1, 1), np.float32), np.ones(1, np.float32))  # type: ignore[call-arg]


def _folds(weight: Float[np.ndarray, " n"]) -> tuple[np.ndarray, Float[np.ndarray, "n folds"]]:
    """The fold that leaves each row out, and the weights of the rows in each fold."""
    fold = np.arange(len(weight)) * FOLDS // len(weight)
    return fold, weight[:, None] * (fold[:, None] != np.arange(FOLDS))


def cross_validate(
    rng: np.random.Generator,
    evidence: Evidence,
    draws: Draws,
    weight: Float[np.ndarray, " n"],
    stages: int = len(STAGES),
) -> Choice:
    """The rows must come in random order."""
    n, draws = len(weight), draws.some(rng)
    (fold, weights), spread = _folds(weight), draws.spread
    fits, columns = [], []
    for stage in STAGES[:stages]:
        start = starts(rng, draws.x[:, 0], draws.c, spread, stage * FOLDS)
        laws = maximise(rng, evidence, start, spread, weights, np.repeat(range(FOLDS), len(stage)))
        held_out = log_likelihoods(evidence, laws, n).reshape(n, FOLDS, -1)[np.arange(n), fold]
        for j in np.flatnonzero(stage):
            fits.append(members(laws, 1.0 * (np.arange(len(laws.share)) % len(stage) == j)))
            columns.append(np.nan_to_num(held_out[:, j].astype(float), nan=-1e3))
        scores = np.stack(columns, axis=1)
        behind, best = standard_errors_behind(scores, weight), int((weight @ scores).argmax())
        if behind[0] <= _FOR_ONE or best < len(fits) - 2 + (len(fits) > len(STAGES[0])):
            break
    _LOG.debug("The sizes trail the best by %s standard errors.", behind.round(1))
    if behind[0] <= _FOR_ONE:
        return Choice(_merged(fits[0]), _merged(fits[0]), [1], scores)
    chosen: Bool[np.ndarray, " sizes"] = (behind <= _FOR_MANY) & (np.arange(len(fits)) <= best)
    law = join([fit for fit, is_chosen in zip(fits, chosen, strict=True) if is_chosen])
    sketch = members(fits[best], 1.0 * (np.arange(FOLDS) < _MOST_IN_A_SKETCH // SIZES[best]))
    return Choice(members(law, law.share), sketch, np.compress(chosen, SIZES).tolist(), scores)


def with_warped(
    rng: np.random.Generator,
    evidence: Evidence,
    draws: Draws,
    weight: Float[np.ndarray, " n"],
    choice: Choice,
) -> Choice:
    """Give a warped Gaussian a share of the law, which falls as it trails the best mixture."""
    if draws.x.shape[2] > warped.MOST_COLUMNS or draws.c.shape[1]:
        return choice
    n, draws, (fold, weights) = len(weight), draws.some(rng), _folds(weight)
    laws, law = warped.maximise(rng, evidence, centre(draws.x[:, 0]), draws.spread, weights)
    own = np.nan_to_num(log_likelihoods(evidence, laws, n)[np.arange(n), fold], nan=-1e3)
    behind = standard_errors_behind(np.column_stack([choice.scores, own]), weight)
    share = float(1 - behind[-1] / _FOR_WARPED)
    is_plain = behind[0] <= _FOR_ONE and weight @ (own - choice.scores[:, 0]) <= _CLEAR_GAIN
    if share <= 0 or is_plain:
        return choice
    shares = np.r_[(1 - share) * choice.law.share, share]
    return choice._replace(law=members(join([choice.law, law]), shares), warped=share)


def bootstrap(
    rng: np.random.Generator,
    evidence: Evidence,
    draws: Draws,
    weight: Float[np.ndarray, " n"],
    choice: Choice,
    count: int,
) -> Mixture:
    """Bootstrap replicas, as the members of one law. The mixtures are all fitted in one loop.

    Some are larger than any chosen size, so that their scatter shows the bias of smoothing. Each
    starts from restorations that lean another way, as far as the observations let them. Where
    the law is a warped Gaussian, so are up to half of them, and the rest show what it may miss.
    """
    weights = weight[:, None].astype(np.float32) * rng.poisson(size=(len(weight), count))
    draws, chosen, copies = draws.some(rng), choice.sizes, []
    for _ in range(int(choice.warped * count / 2) // FOLDS):  # As many as were compiled for.
        some, weights, count = weights[:, :FOLDS], weights[:, FOLDS:], count - FOLDS
        copies.append(warped.maximise(rng, evidence, centre(draws.x[:, 0]), draws.spread, some)[0])
    spread, larger = draws.spread, SIZES[SIZES.index(chosen[-1]) + 1 :][:1]
    sizes, rows, parts = np.resize([*chosen, *larger], count), np.arange(len(draws.x)), []
    for i, size in enumerate(sizes):
        if i % 2 == 0:
            lean = np.linalg.solve(np.linalg.cholesky(spread).T, rng.normal(size=len(spread)))
            lean *= 4 / np.sqrt(lean @ spread @ lean)
        odds = (-1) ** i * draws.x @ lean + rng.gumbel(size=draws.x.shape[:2])
        parts.append(starts(rng, draws.x[rows, odds.argmax(axis=1)], draws.c, spread, [size]))
    return join([maximise(rng, evidence, join(parts), spread, weights, np.arange(count)), *copies])
