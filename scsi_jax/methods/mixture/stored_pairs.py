"""Stored pairs in cells of ``y``, and the error that their finite number leaves in a law.

Under a law, the pairs predict ``μ_c = Σ_j w_j [y_j in c]`` rows in the cell ``c``. Other pairs at
the same ``x`` would predict ``μ_c (1 + δ_c)``. To first order, that moves the fit as weighting the
rows of that cell by ``1 − δ_c`` does, so no replica has to learn the response again. A wild
bootstrap draws ``δ``, with the difference between neighbours in ``x`` as the residual of a pair.
"""

import numpy as np
import scipy
from jaxtyping import Float, Int

from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import TrainingRows, effective
from scsi_jax.methods.mixture.simulations import Pairs

_FEWEST_CELLS, _MOST_CELLS = 8, 256
_FOR_A_CELL = 25  # effective pairs and rows, with which δ is small beside 1
_NEIGHBOURS = 32  # the pairs among which each draw of the law shares its weight
_FEWEST_DRAWS, _MOST_DRAWS = 2**14, 2**18
_FARTHEST = 4  # standard deviations, beyond which a row would lead a regression


def in_cells(
    pairs: Pairs, y: Float[np.ndarray, "n p"], wanted: float
) -> tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " n"], int]:
    """The cell of each pair, or -1 if it was missed, that of each row, and the number of cells.

    A cell holds what is nearest in ranks to one of some pairs. In one column all hold equally many.
    """
    simulated, count = (
        pairs.rows.y[pairs.detected],
        int(np.clip(wanted, _FEWEST_CELLS, _MOST_CELLS)),
    )
    ranks = scipy.stats.rankdata(np.nan_to_num(np.vstack([simulated, y])), axis=0)
    order = np.argsort(ranks[: len(simulated), 0])
    anchors = ranks[order[(2 * np.arange(count) + 1) * len(order) // (2 * count)]]
    own, real = np.split(scipy.spatial.KDTree(anchors).query(ranks)[1], [len(simulated)])
    of_pairs = np.full(len(pairs.x), -1)
    of_pairs[pairs.detected] = own
    return of_pairs, real, count


def luck_of_pairs(
    rng: np.random.Generator,
    pairs: Pairs,
    law: FittedMixture,
    sample: TrainingRows,
    replicas: int,
) -> Float[np.ndarray, "n replica"]:
    """The factor ``1 − δ`` on each row of the sample, for each replica."""
    scale, size, y = pairs.x.std(axis=0), len(pairs.x), sample.rows.y
    tree = scipy.spatial.KDTree(pairs.x / scale)
    draws = law.sample(rng, int(np.clip(size // 2, _FEWEST_DRAWS, _MOST_DRAWS)), even=True)
    w = np.bincount(tree.query(draws / scale, _NEIGHBOURS)[1].ravel(), minlength=size)
    w = w * (1.0 if pairs.weight is None else pairs.weight)
    wanted = min(effective(w * pairs.detected), effective(sample.weight)) / _FOR_A_CELL
    of_pairs, of_rows, count = in_cells(pairs, y, wanted)
    first, second = tree.query(tree.data, 2)[1].T  # Of pairs with one x, either may come first.
    of_neighbours = of_pairs[np.where(first == np.arange(size), second, first)]

    def sums(cells: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.bincount(cells + 1, weight, count + 1)[1:]

    signed = (w * rng.choice([-1, 1], size) / 2**0.5 for _ in range(replicas))
    moved = np.stack([sums(of_pairs, each) - sums(of_neighbours, each) for each in signed], axis=1)
    # The fit makes μ follow the rows, which measure it without the luck of the pairs.
    expected = sums(of_rows, sample.weight / sample.weight.sum())[:, None] * (w @ pairs.detected)
    delta = (moved / np.where(expected > 0, expected, np.inf))[of_rows]
    if law.is_exact:  # A linear response with Gaussian noise can only err in its means and widths.
        z = np.nan_to_num(scipy.stats.zscore(y, nan_policy="omit")).clip(-_FARTHEST, _FARTHEST)
        moments = np.column_stack([np.ones(len(z)), z, z**2])
        delta = moments @ np.linalg.lstsq(moments, delta)[0]
    return (1 - delta).clip(0, 2)
