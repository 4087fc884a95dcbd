"""The methods that we compare with. Each is told the likelihood, which `fit` is not.

A likelihood has the shape ``(rows, values, categories)``, and is 1 throughout in a gap.
"""

import itertools

import numpy as np
from scipy.special import softmax


def likelihood(y: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Under one confusion matrix, with NaN for a gap."""
    return np.where(np.isnan(y)[..., None], 1.0, matrix.T[np.nan_to_num(y).astype(int)])


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


def states(values: int, k: int) -> np.ndarray:
    return np.array(list(itertools.product(range(k), repeat=values)))


def exact_em(like: np.ndarray, rounds: int = 2000) -> np.ndarray:
    """The maximum-likelihood chance of each of the `states`."""
    rows, counts = np.unique(like, axis=0, return_counts=True)
    every = states(*like.shape[1:])
    joint = rows[:, np.arange(like.shape[1]), every].prod(axis=-1)
    law = np.full(len(every), 1 / len(every))
    for _ in range(rounds):
        law *= (counts / (joint @ law)) @ joint / len(like)
    return law


def forward_backward(like: np.ndarray, first: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The posterior of each place of a Markov chain."""
    ahead, behind = np.empty_like(like), np.ones_like(like)
    ahead[:, 0] = _normalised(first * like[:, 0])
    for i in range(1, like.shape[1]):
        ahead[:, i] = _normalised(ahead[:, i - 1] @ moves * like[:, i])
        behind[:, -i - 1] = _normalised((behind[:, -i] * like[:, -i]) @ moves.T)
    return _normalised(ahead * behind)


def latent_classes(
    like: np.ndarray, classes: int, added: float, new: np.ndarray | None = None, rounds: int = 60
) -> np.ndarray:
    """The posterior of each value of these rows or ``new`` ones, under a mixture fitted by EM.

    Args:
        added: The count that each class starts with for each value, shared as in all rows.
    """
    rng, usual = np.random.default_rng(0), _normalised(_normalised(like).mean(axis=0))
    chances = (_normalised(like[rng.choice(len(like), classes, replace=False)]) + usual) / 2
    shares, by_value = np.full(classes, 1 / classes), like.swapaxes(0, 1)

    def weights(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = rows @ chances.transpose(1, 2, 0)
        members = softmax(np.log(totals).sum(axis=0) + np.log(shares), axis=1)
        return members, members / totals

    for _ in range(rounds):
        members, scaled = weights(by_value)
        counts = chances * (scaled.swapaxes(1, 2) @ by_value).swapaxes(0, 1)
        chances, shares = (
            _normalised(counts + added * usual),
            _normalised(members.sum(axis=0) + 0.1),
        )
    rows = by_value if new is None else new.swapaxes(0, 1)
    return _normalised(rows * (weights(rows)[1] @ chances.swapaxes(0, 1))).swapaxes(0, 1)


def nearest_neighbours(like: np.ndarray, count: int, window: int, rounds: int = 3) -> np.ndarray:
    """Each value's posterior, with the most alike other rows around its place as its prior.

    Each round takes its neighbours from the rows as the last one cleaned them.
    """
    beliefs = _normalised(like * _normalised(like).mean(axis=0))
    for _ in range(rounds):
        beliefs = _from_neighbours(like, beliefs, count, window)
    return beliefs


def _from_neighbours(like: np.ndarray, beliefs: np.ndarray, count: int, window: int) -> np.ndarray:
    found = np.empty_like(like)
    for start in range(0, like.shape[1], step := max(1, window // 4)):
        near = beliefs[:, max(0, start + (step - window) // 2) : start + (step + window) // 2]
        near = near.reshape(len(like), -1)
        distances = (near**2).sum(axis=1) - 2 * near @ near.T + np.diag(np.full(len(like), np.inf))
        own = slice(start, start + step)
        votes = beliefs[:, own][np.argpartition(distances, count, axis=1)[:, :count]].mean(axis=1)
        found[:, own] = _normalised(like[:, own] * (votes**2 + 1e-4))
    return found


def dawid_skene(y: np.ndarray, k: int, rounds: int = 100) -> np.ndarray:
    """The posterior of each item's label, by EM from the workers' votes."""
    votes = 1.0 * (y[..., None] == np.arange(k))
    beliefs = _normalised(votes.sum(axis=1))
    for _ in range(rounds):
        matrices = _normalised(np.einsum("nk,nwl->wkl", beliefs, votes) + 1e-9)
        evidence = np.einsum("nwl,wkl->nk", votes, np.log(matrices))
        beliefs = softmax(evidence + np.log(beliefs.mean(axis=0)), axis=1)
    return beliefs


def calibration_error(chances: np.ndarray, truth: np.ndarray, bins: int = 15) -> float:
    """The expected calibration error of each value's likeliest category."""
    sure, is_right = chances.max(axis=-1).ravel(), (chances.argmax(axis=-1) == truth).ravel()
    places = np.minimum(sure * bins, bins - 1).astype(int)
    return float(abs(np.bincount(places, sure - is_right)).sum() / len(sure))
