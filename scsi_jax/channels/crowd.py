"""Each worker's confusion matrix from their labels alone, by the EM of Dawid and Skene (1979)."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from scsi_jax import io
from scsi_jax.channels.categorical import confusion
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, require_positive
from scsi_jax.spaces.labels import categories_of, in_codes

_MOST_ROUNDS, _TOLERANCE = 1000, 1e-6  # in any item's posterior
_FEWEST_WORKERS = 3  # Two who disagree do not show which of them is wrong.


def estimate_confusion(y: Any, categories: Any = "auto", *, prior: float = 1.0) -> Channel:
    """The `confusion` channel of workers who label the same items, each with a matrix of their own.

    It takes them to err independently, and most of them to be better than chance.

    Args:
        y: A row for each item and a column for each worker, with NaN where there is no label.
        categories: As in `fit`, which needs the same.
        prior: Each row of a matrix starts with so many labels of the average worker. That keeps
            a worker of few labels from seeming never to err.

    Examples:
        >>> import numpy as np, scsi_jax as scsi
        >>> rng = np.random.default_rng(0)
        >>> y = rng.integers(2, size=(5000, 1)) ^ (rng.random((5000, 3)) < [0.1, 0.2, 0.3])
        >>> channel = scsi.channels.estimate_confusion(y, 2)
        >>> channel.structure.confusion[:, 0, 1].round(1).tolist()
        [0.1, 0.2, 0.3]
    """
    require_positive(prior=prior)
    table = io.as_table(y, "The labels", labels=True)
    found = categories_of(categories, table, (1,), None)
    codes, k = np.asarray(in_codes(table, found).values[:]), found.most
    if codes.ndim != 2 or np.isfinite(codes).sum(axis=1).max() < _FEWEST_WORKERS:
        raise InputError(
            f"The labels have shape {codes.shape}, and no item has {_FEWEST_WORKERS}. Give a row "
            "for each item, and a column for each of three workers or more."
        )
    items, workers = np.nonzero(~np.isnan(codes))
    labels = codes[items, workers]
    for at in np.flatnonzero(~np.isin(labels, np.arange(k)))[:1]:
        raise InputError(
            f"{table.locate(items[at], workers[at])}: unknown label {labels[at]:g}. Give whole "
            f"numbers from 0 to {k - 1}, and NaN where a worker gave none."
        )
    places, size = (items, workers * k + labels.astype(int)), (len(codes), codes.shape[1] * k)
    votes = sparse.csr_array((np.ones(len(items)), places), size)
    beliefs = votes @ np.tile(np.eye(k), (codes.shape[1], 1)) + 1e-9  # the share of the votes
    beliefs /= beliefs.sum(axis=1, keepdims=True)
    for _ in range(_MOST_ROUNDS):
        counts = (votes.T @ beliefs).reshape(-1, k, k).swapaxes(1, 2)
        average = counts.sum(axis=0) + 1 / k
        counts += prior * average / average.sum(axis=-1, keepdims=True)
        matrices = counts / counts.sum(axis=-1, keepdims=True)
        evidence = votes @ np.log(matrices).swapaxes(1, 2).reshape(-1, k)
        before, beliefs = beliefs, softmax(evidence + np.log(beliefs.mean(axis=0) + 1e-12), axis=1)
        if abs(beliefs - before).max() < _TOLERANCE:
            break
    return confusion(matrices, workers=True)
