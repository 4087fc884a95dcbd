"""Directions of ``x`` that the observations do not show, for any law that restores.

Take restored examples, simulate them and restore them again. Along a direction that the channel
shows, the second restoration follows the first. Along one that it destroys the two are independent,
and the law there is whatever the training started from.
"""

import numpy as np
from jaxtyping import Float

from scsi_jax.diagnostics.summaries import Examples
from scsi_jax.io.options import listing
from scsi_jax.spaces.space import Space

FEWEST_ROWS = 200  # With fewer, a correlation is too uncertain to be called absent.

_LEAST_CORRELATION = 0.1
_LEAST_SHARE = 0.1  # of the variance, below which blind combinations are only the law's fine grain
_MOST_COMPONENTS = 64
_LEADING = 0.4  # of the largest loading, from which a column is named in a combination


def along(direction: Float[np.ndarray, " d"], names: list[str]) -> str:
    """A direction in words, by the columns that lead it."""
    large = np.flatnonzero(abs(direction) > _LEADING * abs(direction).max())
    listed = [names[j] for j in large]
    listed_text = " and ".join(listed) if len(listed) < 4 else listing(listed)
    return listed_text if len(large) == 1 else f"a combination of {listed_text}"


def column_names(space: Space) -> list[str]:
    """Those of the values of ``x``, for a message."""
    size = int(np.prod(space.shape))
    numbered = [f"column {j + 1} of x" for j in range(size)] if size > 1 else ["x"]
    return list(space.columns) if space.columns and len(space.columns) == size else numbered


def blind_directions(first: Examples, second: Examples, space: Space) -> list[str]:
    """The columns, or else the combinations, in which two such restorations are uncorrelated."""
    from scipy.stats import rankdata

    a, b = (np.reshape(x, (len(x), -1)).astype(float) for x in (first, second))
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return []
    varies = (a.std(axis=0) > 0) & (b.std(axis=0) > 0)
    names = [name for name, kept in zip(column_names(space), varies, strict=True) if kept]
    variance = a.var(axis=0)[varies]
    a, b = (_standard(x[:, varies]) for x in (a, b))
    ranks = (_standard(rankdata(x, axis=0)) for x in (a, b))
    is_blind = np.mean(next(ranks) * next(ranks), axis=0) < _LEAST_CORRELATION
    # Each column of a table counts. The flat stretches of a line, which only noise moves, do not.
    if variance[is_blind].sum() > _LEAST_SHARE * variance.sum() * (not space.is_table):
        return [f"the law of {listing([names[j] for j in np.flatnonzero(is_blind)])}"]
    if len(names) < 2:
        return []
    # Canonical correlations, among as many principal components as the rows can bear.
    _, sizes, axes = np.linalg.svd(np.vstack([a, b]) / np.sqrt(2 * len(a)), full_matrices=False)
    count = min(_MOST_COMPONENTS, len(a) // 50, np.count_nonzero(sizes > 1e-3 * sizes[0]))
    sizes, axes = sizes[:count], axes[:count]
    cross = (a @ axes.T / sizes).T @ (b @ axes.T / sizes) / len(a)
    correlations, turns = np.linalg.eigh((cross + cross.T) / 2)
    loadings = (turns[:, correlations < _LEAST_CORRELATION].T * sizes) @ axes
    if (share := np.sum(loadings**2) / len(names)) < _LEAST_SHARE:
        return []
    widest = along(loadings[np.sum(loadings**2, axis=1).argmax()], names)
    more = f", and of others that hold {share:.0%} of the variance" * (len(loadings) > 1)
    return [f"the law of {widest}{more}"]


def _standard(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    return (x - x.mean(axis=0)) / x.std(axis=0)
