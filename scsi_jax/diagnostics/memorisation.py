"""Whether a generator copies its training set.

An example's nearness is its distance ``sqrt(mean((x − t)²))`` to the closest training example
``t``. Held-out examples show how near a new example of the same law comes by chance.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Shaped

from scsi_jax.errors import InputError, require_positive
from scsi_jax.io.lazy import Rows, blocks
from scsi_jax.spaces.shapes import Shape

__all__ = ["Nearness"]

Scale = float | Float[np.ndarray, "..."]
Points = Float[np.ndarray, "n value"]

_PERCENTILE = 1
_FALSE_ALARMS = 0.001
_BLOCK_VALUES = 2**20
_BLOCK_ROWS = 1024


@dataclass(frozen=True)
class Nearness:
    """How near generated examples lie to the training set, against how near new ones do.

    Attributes:
        generated: The median distance from a generated example to its nearest training example.
        held_out: The same for the held-out examples.
        ratio: The first over the second. About 1 for a faithful generator, and 0 for a copier.
        copies: The share of generated examples nearer than the 1st percentile of the held-out
            distances, which is about 0.01 without memorisation. The percentile leaves out exact
            duplicates of training examples, since nothing could be nearer than they are.
        chance: The share of copies that new examples exceed at most once in a thousand times,
            for sets of these sizes.
    """

    generated: float
    held_out: float
    ratio: float
    copies: float
    chance: float

    def __str__(self) -> str:
        figures = (
            f"The median distance to the nearest training example is {self.generated:.3g} for "
            f"generated examples and {self.held_out:.3g} for held-out ones "
            f"(ratio {self.ratio:.2f})."
        )
        copies = (
            f"{self.copies:.1%} of generated examples are nearer than 99% of held-out ones, "
            f"where chance explains up to {self.chance:.1%}."
        )
        if self.copies > self.chance:
            return (
                f"This looks like memorisation: {copies} {figures} Look at the nearest neighbours, "
                "since blurred or overly typical examples also lie near."
            )
        if self.chance >= 0.5:
            return (
                "No verdict on memorisation: the examples are too few, or too many held-out ones "
                f"are also in the training set. {figures}"
            )
        return f"No sign of memorisation: {copies} {figures}"


def nearness(generated: Rows, training: Rows, held_out: Rows, *, scale: Scale = 1) -> Nearness:
    """Compare generated with held-out examples by their distances to the training set.

    Args:
        generated: The generator's examples.
        training: What it learnt from. It is read once, in blocks, so it may be of any size.
        held_out: Examples of the same law as ``training`` that the generator never saw.
        scale: Divides all values first, as in :func:`nearest`.
    """
    from scipy.stats import betabinom

    sets = {"generated": generated, "held-out": held_out}
    divisor = _divisor(scale, _common_shape({**sets, "training": training}))
    queries = np.concatenate([_points(name, x[:], divisor) for name, x in sets.items()])
    made, new = np.split(_search(queries, training, divisor)[0], [len(generated)])
    if not new.any():
        raise InputError(
            "Every held-out example is also a training example. Give some that were not trained on."
        )
    threshold = np.percentile(new[new > 0], _PERCENTILE)
    # The count of new examples below the k-th smallest of other new ones is beta-binomial.
    k = int(np.sum(new < threshold)) + 1
    law = betabinom.pmf(np.arange(len(made) + 1), len(made), k, len(new) + 1 - k)
    most = int(np.searchsorted(np.cumsum(law), 1 - _FALSE_ALARMS))
    a, b = float(np.median(made)), float(np.median(new))
    ratio = a / b if b else math.inf if a else 1.0
    return Nearness(a, b, ratio, float(np.mean(made < threshold)), most / len(made))


def nearest(
    queries: Rows, training: Rows, scale: Scale = 1
) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """Each query's distance to its nearest training example, and the row of that example.

    Distances are root mean squares over the values. Arrays of ``uint8`` are read as value / 255.

    Args:
        queries: Examples that fit in memory.
        training: Examples of the same shape. It is read once, in blocks, so it may be of any size.
        scale: Divides all values first, to put columns of unlike units on one footing. It must
            broadcast to the shape of one example.
    """
    divisor = _divisor(scale, _common_shape({"query": queries, "training": training}))
    return _search(_points("query", queries[:], divisor), training, divisor)


def _search(
    queries: Points, training: Rows, divisor: Float[np.ndarray, " value"]
) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """Find each block's candidate by ``|t|²/2 − x·t``, then measure it by a plain difference.

    The product is fast but cancels, so it works on centred values and never gives the distance.
    """
    squares, rows = np.full(len(queries), np.inf), np.zeros(len(queries), np.intp)
    step = int(np.clip(_BLOCK_VALUES // divisor.size, 1, _BLOCK_ROWS))
    start = 0
    for block in blocks(training, step * divisor.size):
        t = _points("training", block, divisor)
        if not start:
            centre = np.median(t, axis=0)
            queries = queries - centre
        t -= centre
        half_norms = np.einsum("ij,ij->i", t, t) / 2
        for first in range(0, len(queries), step):
            part = slice(first, first + step)
            closeness = queries[part] @ t.T
            closeness -= half_norms
            best = closeness.argmax(axis=1)
            found = np.mean((queries[part] - t[best]) ** 2, axis=1)
            rows[part] = np.where(found < squares[part], start + best, rows[part])
            squares[part] = np.minimum(found, squares[part])
        start += len(t)
    return np.sqrt(squares), rows


def _common_shape(sets: dict[str, Rows]) -> Shape:
    shapes = [tuple(x.shape) for x in sets.values()]
    if len({shape[1:] for shape in shapes}) > 1 or not all(s and math.prod(s) for s in shapes):
        found = ", ".join(f"{name} {shape}" for name, shape in zip(sets, shapes, strict=True))
        raise InputError(
            f"The sets have shapes: {found}. Give examples of one shape, and at least one in each."
        )
    return shapes[0][1:]


def _divisor(scale: Scale, shape: Shape) -> Float[np.ndarray, " value"]:
    require_positive(scale=scale)
    try:
        return np.broadcast_to(np.asarray(scale, np.float64), shape).ravel()
    except ValueError as error:
        raise InputError(
            f"scale has shape {np.shape(scale)} and an example {shape}. "
            "Give one number, or an array that broadcasts to an example."
        ) from error


def _points(
    name: str, x: Shaped[np.ndarray, "n *shape"], divisor: Float[np.ndarray, " value"]
) -> Points:
    x = np.asarray(x).reshape(len(x), -1)
    if not np.isfinite(x).all():
        raise InputError(f"Some {name} examples hold NaN or infinity. Give complete examples.")
    return x / (255 * divisor if x.dtype == np.uint8 else divisor)
