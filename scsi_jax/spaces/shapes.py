"""How a bare shape is read, by code that has no `Space` to ask, such as a built-in channel.

=============  ==============================================
``(d,)``       a row of a table, or a signal such as a spectrum
``(L, C)``     a signal with ``C <= 4`` channels
``(H, W)``     a grey image, where ``W > 4``
``(H, W, C)``  an image
more axes      a stack or a movie, ``(..., H, W, C)``
=============  ==============================================
"""

import math

import numpy as np
from jaxtyping import Float

Shape = tuple[int, ...]

MOST_COMPONENTS = 4  # as RGBA has
_SHORTEST_SIGNAL, _SMALLEST_IMAGE = 64, 8  # Below these, a network's convolutions span most of it.
_LARGEST_JUMP = 30.0  # between neighbours in a signal, in units of their spread
_DISTANT = 16  # values apart: beyond a narrow peak, yet of like size in a table sorted by size


def has_channel_axis(shape: Shape) -> bool:
    return len(shape) > 2 or (len(shape) == 2 and shape[-1] <= MOST_COMPONENTS)


def grid_shape(shape: Shape) -> Shape:
    """The axes along which an example has neighbours."""
    return shape[:-1] if has_channel_axis(shape) else shape


def with_channel_axis(shape: Shape) -> Shape:
    return shape if has_channel_axis(shape) else (*shape, 1)


def is_image(shape: Shape) -> bool:
    return len(grid_shape(shape)) == 2


def is_small(shape: Shape) -> bool:
    """Whether an example has too few values along its grid to convolve."""
    grid = grid_shape(shape)
    return min(grid[-2:]) < (_SMALLEST_IMAGE if len(grid) > 1 else _SHORTEST_SIGNAL)


def is_table(sample: Float[np.ndarray, "n *signal"]) -> bool:
    """A guess whether the values of an example are separate quantities, or samples along a grid.

    `guess_axes` records it, and a `Space` answers from then on.
    """
    shape = sample.shape[1:]
    grid = grid_shape(shape)
    if len(grid) > 1 or is_small(shape):
        return is_small(shape)
    # Along a signal, neighbours are correlated and alike. The columns of a table need not be.
    values = np.ma.masked_invalid(sample).reshape(len(sample), grid[0], -1)[..., 0]
    values = values[:, values.std(axis=0).filled(0) > 0]
    if values.shape[1] < _SHORTEST_SIGNAL // 2:
        return True
    mean, spread = values.mean(axis=0), values.std(axis=0)
    narrower, wider = np.minimum(spread[1:], spread[:-1]), np.maximum(spread[1:], spread[:-1])
    unlike = np.any(np.maximum(wider, np.abs(np.diff(mean))) > _LARGEST_JUMP * narrower)
    scores = (values - mean) / spread
    products = (scores[:, 1:] * scores[:, :-1]).filled(0)
    is_correlated = products.mean() >= 4 / math.sqrt(products.size)  # by four standard errors
    if unlike or not is_correlated:
        return True
    are_counts = np.all((values >= 0) & (values % 1 == 0))
    return bool(are_counts) and not _falls_with_distance(scores.filled(0))


def _falls_with_distance(scores: Float[np.ndarray, "n d"]) -> bool:
    """Whether neighbours are more correlated than distant columns, by a paired t-test over columns.

    All the counts of a row rise with its total, so neighbours are correlated in a table too.
    """
    own, beside, distant = scores[:, :-_DISTANT], scores[:, 1 : 1 - _DISTANT], scores[:, _DISTANT:]
    excess = (own * (beside - distant)).mean(axis=0)
    return bool(excess.mean() > 4 * excess.std() / math.sqrt(len(excess)))
