"""The order of the data: a fresh shuffle each epoch, as a pure function of the position.

Nothing is stored, so the order survives a restart and costs no memory at any size.
"""

import numpy as np
from jaxtyping import Float, Int, UInt64

_ROUNDS = 4


def _hash(x: UInt64[np.ndarray, " n"]) -> UInt64[np.ndarray, " n"]:
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's constants
        x = (x ^ (x >> np.uint64(31))) * np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


def shuffled_rows(seed: int, size: int, start: int, count: int) -> Int[np.ndarray, " count"]:
    """The rows at positions ``start`` to ``start + count`` of an endless shuffle of ``size``.

    A Feistel network permutes the numbers below a power of four. Applying it again to those
    that land beyond ``size`` leaves a permutation of the rows.
    """
    epochs, rows = np.divmod(np.arange(start, start + count, dtype=np.uint64), np.uint64(size))
    keys = _hash(_hash(epochs + np.uint64(1)) + np.uint64(seed))
    half = np.uint64(max(1, ((size - 1).bit_length() + 1) // 2))
    low = (np.uint64(1) << half) - np.uint64(1)
    pending = np.arange(count)
    while len(pending):
        left, right = rows[pending] >> half, rows[pending] & low
        for i in range(_ROUNDS):
            left, right = right, left ^ (_hash(_hash(keys[pending] + np.uint64(i)) + right) & low)
        rows[pending] = (left << half) | right
        pending = pending[rows[pending] >= size]
    return rows.astype(np.int64)


def stratified_rows(rng: np.random.RandomState, size: int, most: int) -> Int[np.ndarray, " rows"]:
    """One at random from each of up to ``most`` equal stretches of ``range(size)``.

    Unlike a Generator, a RandomState gives the same stream in every version of NumPy.
    """
    count = min(most, size)
    edges = np.arange(count + 1) * size // max(count, 1)
    return rng.randint(edges[:-1], edges[1:])


def weighted_rows(
    seed: int, cumulative: Float[np.ndarray, " size"], start: int, count: int
) -> Int[np.ndarray, " count"]:
    """`shuffled_rows` by weight. Each epoch is a systematic resample, with an offset of its own."""
    size = len(cumulative)
    epochs = np.arange(start, start + count, dtype=np.uint64) // np.uint64(size)
    offsets = (_hash(_hash(epochs + np.uint64(2)) + np.uint64(seed)) >> np.uint64(40)) / 2**24
    points = (shuffled_rows(seed, size, start, count) + offsets) / size * cumulative[-1]
    return np.searchsorted(cumulative, points, side="right")
