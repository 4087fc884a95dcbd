"""Noise whose size is known for each row: error bars, and values that are only limits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.arrays import as_real
from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.noise import pointwise
from scsi_jax.channels.registry import register
from scsi_jax.channels.simulators.known import ask_for_known
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian
from scsi_jax.errors import InputError, require_positive
from scsi_jax.spaces.shapes import Shape

_FORMS = {"std"}, {"covariance"}, {"minus", "plus"}
_JITTER = 1e-6  # on a correlation matrix, so that a singular one has a root


class Bars(NamedTuple):
    """The error bars of one row or of many, with a last axis for the values of a row.

    Attributes:
        minus: How far the truth may lie below a value, as a standard deviation.
        plus: How far it may lie above.
        correlation: That of the errors of a row, if covariances were given.
        limit: -1 where the measurement lay below the value, 1 where above, and otherwise 0.
    """

    minus: Any
    plus: Any
    correlation: Any
    limit: Any


def as_bars(known: Any, shape: Shape, rows: Shape = ()) -> Bars:
    """Read ``known`` for examples of this shape. NumPy arrays stay NumPy arrays."""
    size = int(np.prod(shape))
    if not isinstance(known, Mapping):
        is_square = np.shape(known)[len(rows) :] == (size, size) != shape
        known = {"covariance" if is_square else "std": known}
    if set(known) - {"limit"} not in _FORMS:
        raise InputError(
            f"known has the keys {', '.join(known)}. error_bars takes std, or covariance, or minus "
            "and plus. Beside any of them it takes limit."
        )
    xp = jnp if any(isinstance(a, jax.Array) for a in known.values()) else np

    def each(name: str, wanted: Shape = shape) -> Any:
        found = np.shape(known[name])[len(rows) :]
        if found != wanted and (name == "covariance" or np.prod(found) != 1):
            raise InputError(
                f"One row of known ({name}) has shape {found}, but error_bars needs {wanted}: a "
                f"std for each value, or a covariance matrix of shape {(size, size)}."
            )
        flat = xp.reshape(known[name], (*rows, -1))
        return xp.broadcast_to(flat, (*rows, int(np.prod(wanted))))

    limit = each("limit") if "limit" in known else xp.zeros((*rows, size))
    if "covariance" not in known:
        sides = ("std", "std") if "std" in known else ("minus", "plus")
        return Bars(each(sides[0]), each(sides[1]), None, limit)
    covariance = each("covariance", (size, size)).reshape(*rows, size, size)
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
    std = xp.sign(variance) * xp.sqrt(abs(variance))
    shared = xp.isfinite(std) & (std > 0) & (limit == 0)
    unit, pairs = xp.where(shared, std, 1), shared[..., None] & shared[..., None, :]
    correlation = xp.where(pairs, covariance / unit[..., None] / unit[..., None, :], xp.eye(size))
    return Bars(std, std, correlation + _JITTER * xp.eye(size), limit)


def require_valid(bars: Bars) -> None:
    """Check the bars of many rows."""
    faults = {
        "a negative error bar or variance. Give sizes, with NaN for a value that was not seen": (
            (bars.minus < 0) | (bars.plus < 0)
        ).any(axis=1),
        "a limit other than -1 (an upper limit), 1 (a lower limit) or 0. Give one of those": (
            ~np.isin(bars.limit, (-1, 0, 1))
        ).any(axis=1),
    }
    if bars.correlation is not None:
        matrix = np.nan_to_num(bars.correlation, nan=2.0)
        is_skew = abs(matrix - matrix.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-4
        fault = "a covariance that is not symmetric and positive semi-definite. Check its entries"
        faults[fault] = is_skew | (np.linalg.eigvalsh(matrix)[:, 0] <= 0)
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"Row {rows.argmax()} of known has {fault}.")


@register
def error_bars(degrees_of_freedom: float | None = None) -> Channel:
    """Additive noise whose size comes with each row, as ``known=``.

    ``known`` holds standard deviations of shape ``(n, d)``, or covariances of shape ``(n, d, d)``.
    Zero means that a value is exact. Infinity or NaN, there or in ``y``, means that it is unseen.

    It may also be a dict, with ``"std"``, or ``"covariance"``, or ``"minus"`` and ``"plus"`` for
    values quoted as ``y +plus -minus``: the truth is as likely to lie above ``y`` as below, with
    half a bell on each side. Beside these, ``"limit"`` is -1 where only "below ``y``" was recorded,
    1 for "above ``y``", and 0 elsewhere. A limit without a bar gets its column's median bar.

    Args:
        degrees_of_freedom: Makes the errors heavy-tailed: Student's t, with the bar as its scale.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> std = np.array([[0.0], [0.5]])
        >>> channel = scsi.channels.error_bars()
        >>> y, _ = scsi.observe(jax.random.key(0), channel, np.ones((2, 1)), known=std)
        >>> (y == 1).tolist()
        [[True], [False]]
    """
    if degrees_of_freedom is not None:
        require_positive(degrees_of_freedom=degrees_of_freedom)
        require_scalar(degrees_of_freedom=degrees_of_freedom)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Batch:
        minus, plus, correlation, _ = as_bars(jax.tree.map(jnp.asarray, known), x.shape)
        if degrees_of_freedom is None:
            z = jax.random.normal(key, (x.size,))
        else:
            z = jax.random.t(key, degrees_of_freedom, (x.size,))
        z = z if correlation is None else jnp.linalg.cholesky(correlation) @ z
        seen = jnp.isfinite(minus + plus).reshape(x.shape)
        noise = (z * jnp.where(z > 0, minus, plus)).reshape(x.shape)
        return Batch(jnp.where(seen, x + noise, 0), mask=seen.astype(x.dtype))

    linear = LinearGaussian(degrees_of_freedom=degrees_of_freedom)
    runner = Runner(lambda key, x: ask_for_known(), draw, "required")
    return from_runner(runner, pointwise(masked=True, error_bars=True, linear=linear))


@register
def limits(low: Any = None, high: Any = None) -> Channel:
    """Record a value below ``low`` as ``low``, and one above ``high`` as ``high``.

    Chain it after the noise. For limits that differ between rows, see `error_bars`.

    Args:
        low: The detection limit: one number, or one for each column. ``None`` stands for no limit.
        high: The level of saturation, in the same form.
    """
    floor, ceiling = read_limits(low, high)
    if not np.all(floor < ceiling):
        raise InputError(f"low is {low!r} and high is {high!r}. Give a low that is below high.")

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if {floor.size, ceiling.size} - {1, x.shape[-1]}:
            raise InputError(
                f"low is {low!r} and high is {high!r}, but an example has {x.shape[-1]} columns. "
                "Give one number, or one for each column."
            )
        return Batch(jnp.clip(x, floor.astype(x.dtype), ceiling.astype(x.dtype)))

    return from_runner(Runner(draw), pointwise(linear=LinearGaussian(), limits=(floor, ceiling)))


def read_limits(low: Any, high: Any) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `limits` as arrays, with infinity for no limit."""
    try:
        floor, ceiling = (as_real([side], "A limit", float)[0, ...] for side in (low, high))
        np.broadcast(floor, ceiling)
    except (TypeError, ValueError):
        raise InputError(
            f"low is {low!r} and high is {high!r}. Give each as a real number, or one for each "
            "column."
        ) from None
    return np.where(np.isnan(floor), -np.inf, floor), np.where(np.isnan(ceiling), np.inf, ceiling)
