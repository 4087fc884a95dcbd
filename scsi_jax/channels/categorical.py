"""Channels for values in categories, which are the whole numbers from 0."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax.arrays import as_real
from scsi_jax.channels.compose import chain
from scsi_jax.channels.inpainting import embed_interpolated, interpolate_gaps
from scsi_jax.channels.registry import FACTORIES, register
from scsi_jax.channels.simulators.adapting import adapted
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import Structure
from scsi_jax.errors import InputError, require_between, require_integer
from scsi_jax.spaces.categories import Categories, nearest_codes

_ROUNDING = 0.011  # by which a row that was typed with two decimals may miss a sum of 1
_OF_THE_FIT = "categories"


def _per_column(values: Any, x: Array, name: str) -> np.ndarray:
    values = np.asarray(values)
    if values.shape not in ((), (1,), x.shape[-1:]):
        raise InputError(
            f"{name} has {len(values)} entries, but an example has {x.shape[-1]} columns. Give one "
            "for all, or one for each."
        )
    return values


def _chances(given: Any, name: str) -> Float[np.ndarray, "true seen"]:
    matrix = as_real(given, name, float)
    is_law = matrix.ndim == 2 and matrix.size and np.all(matrix >= 0)
    if not (is_law and np.allclose(matrix.sum(axis=1), 1, rtol=0, atol=_ROUNDING)):
        raise InputError(
            f"{name} is no confusion matrix. Give a row for each true category, with the chance of "
            "each report in it, so that it sums to 1. If the columns do, transpose it."
        )
    return matrix / matrix.sum(axis=1, keepdims=True)


def _stacked(
    matrix: Any,
) -> tuple[Float[np.ndarray, "column true seen"], Int[np.ndarray, " column"]]:
    """The matrices, padded to one size, and how many rows each has. That is 0 for ``None``."""
    first = next(iter(matrix), 0) if np.iterable(matrix) else 0
    is_one = first is not None and np.ndim(first) < 2
    named = {"matrix": matrix} if is_one else {f"matrix[{j}]": m for j, m in enumerate(matrix)}
    each = [np.zeros((0, 0)) if m is None else _chances(m, name) for name, m in named.items()]
    whole = np.zeros((len(each), *np.max([(1, 1), *(m.shape for m in each)], axis=0)))
    for padded, own in zip(whole, each, strict=True):
        padded[: len(own), : own.shape[1]] = own
    return whole, np.array([len(own) for own in each])


@register
def confusion(matrix: Any, *, workers: bool = False) -> Channel:
    """Report each value as another category, with the chance ``matrix[true, reported]``.

    Args:
        matrix: One for all values, or a list with one for each column. These may differ in size,
            and ``None`` leaves a column as it is.
        workers: The list has a matrix for each worker, who all label the one value of ``x``. So
            ``y`` has a column for each. `estimate_confusion` finds such a channel.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> channel = scsi.channels.confusion([[1.0, 0.0], [0.25, 0.75]])
        >>> y, _ = scsi.observe(jax.random.key(0), channel, np.tile([0, 1], (10_000, 1)))
        >>> [round(float(share), 1) for share in 4 * y.mean(axis=0)]
        [0.0, 3.0]
    """
    chances, counts = _stacked(matrix)
    totals = np.float32(chances.cumsum(axis=-1))

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if workers and x.shape != (1,):
            raise InputError(
                f"Workers label one value, but x has shape {x.shape}. Give shape (1,)."
            )
        x = jnp.broadcast_to(x, counts.shape) if workers else x
        columns = _per_column(np.arange(len(counts)), x, "matrix")
        rows = jnp.asarray(totals)[columns, nearest_codes(x, counts).astype(int)]
        u = 1 - jax.random.uniform(key, (*x.shape, 1))
        return Batch(jnp.where(counts > 0, jnp.sum(rows < u * rows[..., -1:], axis=-1), x))

    shape = (1,) if workers else None
    facts = Structure(pointwise=not workers, discrete=True, signal_shape=shape, confusion=chances)
    return from_runner(Runner(draw), facts)


@register
def randomised_response(
    rate: float | Sequence[float], categories: int | Sequence[int] | None = None
) -> Channel:
    """Replace each answer, with the chance ``rate``, by one drawn evenly from all its categories.

    That may be the true one, so of two categories a share ``rate / 2`` is flipped.

    Args:
        rate: One for all columns, or one for each.
        categories: Their number, or one for each column, with 0 for a real one, which is left as
            it is. By default they are those that `fit` is given.
    """
    require_between(0, 1, "[]", rate=rate)
    counts = np.array([count or 0 for count in np.ravel(np.array(categories, object))])
    for count in counts:
        require_integer(0, categories=count)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if categories is None:
            raise InputError(
                "randomised_response needs the number of categories. Give categories= to it, or to "
                "fit."
            )
        coin, u = jax.random.uniform(key, (2, *x.shape))
        is_random = (coin < _per_column(rate, x, "rate")) & (
            _per_column(counts, x, "categories") > 0
        )
        return Batch(jnp.where(is_random, jnp.minimum(jnp.floor(u * counts), counts - 1), x))

    return from_runner(Runner(draw), Structure(pointwise=True, discrete=True))


@register
def erasure(rate: float | Sequence[float]) -> Channel:
    """Lose each value on its own, with the chance ``rate``: one for all columns, or one for each.

    The latent is 1 where a value was kept. In observations, NaN marks one that was lost.
    """
    require_between(0, 1, "[]", rate=rate)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        kept = jax.random.uniform(key, x.shape) >= _per_column(rate, x, "rate")
        return Batch(jnp.where(kept, x, 0), mask=kept.astype(x.dtype))

    facts = Structure(pointwise=True, like_signal=True, masked=True, gap=1, exact=True)
    return from_runner(Runner(draw), facts, embed_interpolated, interpolate_gaps)


def _given_codes(counts: np.ndarray, fn: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(fn)
    def on_codes(random: Any, x: Any, *known: Any) -> Any:
        return fn(random, nearest_codes(x, counts), *known)

    return on_codes


def on_categories(channel: Channel, categories: Categories | None) -> Channel:
    """The channel as a fit runs it. The user's function gets integers, whatever it is tried on.

    A registered stage whose argument ``categories`` was left as ``None`` is given their numbers.
    """
    if categories is None:
        return channel
    stages, counts = list(channel.stages), categories.counts
    for i, stage in enumerate(stages):
        if (spec := stage.runner.spec) and spec.get("arguments", {}).get(_OF_THE_FIT, 0) is None:
            stages[i] = FACTORIES[spec["name"]](
                **spec["arguments"] | {_OF_THE_FIT: counts.tolist()}
            )
    if stages[0].runner.rewrap:
        stages[0] = adapted(stages[0], functools.partial(_given_codes, counts))
    return chain(*stages)
