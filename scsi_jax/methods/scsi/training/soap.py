"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of Shampoo's preconditioner.

For the gradient ``G`` of a matrix, ``U`` and ``V`` are the eigenvectors of the running means of
``G Gᵀ`` and ``Gᵀ G``. The update is ``U adam(Uᵀ G V) Vᵀ``. Optax does not have it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

_EPSILON = 1e-9  # only against a division by zero
_LONGEST_SIDE = 320  # A longer side is not rotated, since its eigenvectors would cost too much.

Matrices = Float[Array, "count rows columns"]
Squares = Float[Array, "count side side"] | None


class _Moments(NamedTuple):
    """Of all the weights of one shape, stacked so that they compile as one."""

    first: Matrices
    second: Matrices  # in the eigenbasis
    products: tuple[Squares, Squares]
    bases: tuple[Squares, Squares]


def _groups(leaves: list[Array]) -> dict[tuple[int, int], list[int]]:
    """A kernel counts as a map from all its leading axes to the last."""
    groups: dict[tuple[int, int], list[int]] = {}
    for i, leaf in enumerate(leaves):
        *rows, columns = leaf.shape or (1,)
        groups.setdefault((math.prod(rows), columns), []).append(i)
    return groups


def _start(count: int, shape: tuple[int, int]) -> _Moments:
    def identities(side: int, scale: float) -> Squares:
        is_rotated = min(shape) > 1 and side <= _LONGEST_SIDE
        return jnp.tile(scale * jnp.eye(side), (count, 1, 1)) if is_rotated else None

    products, bases = ((identities(shape[0], s), identities(shape[1], s)) for s in (0.0, 1.0))
    return _Moments(jnp.zeros((count, *shape)), jnp.zeros((count, *shape)), products, bases)


def _rotated(x: Matrices, bases: tuple[Squares, Squares]) -> Matrices:
    u, v = bases
    x = x if u is None else u.mT @ x
    return x if v is None else x @ v


def _accumulated(moments: _Moments, g: Matrices, b1: float, b2: float) -> _Moments:
    left, right = moments.products
    left = None if left is None else b2 * left + (1 - b2) * g @ g.mT
    right = None if right is None else b2 * right + (1 - b2) * g.mT @ g
    return moments._replace(first=b1 * moments.first + (1 - b1) * g, products=(left, right))


def _in_new_bases(moments: _Moments) -> _Moments:
    """The second moment moves along as the diagonal of a covariance does."""
    # One at a time: a batch waits for the CPU's threads, which other devices may hold for ever.
    bases = jax.tree.map(lambda a: jax.lax.map(jnp.linalg.eigh, a)[1], moments.products)
    overlaps = jax.tree.map(lambda old, new: (old.mT @ new) ** 2, moments.bases, bases)
    return moments._replace(second=_rotated(moments.second, overlaps), bases=bases)


def _direction(
    moments: _Moments, g: Matrices, step: Array, b1: float, b2: float
) -> tuple[Matrices, _Moments]:
    second = b2 * moments.second + (1 - b2) * _rotated(g, moments.bases) ** 2
    first = _rotated(moments.first, moments.bases) / (1 - b1**step)
    direction = first / (jnp.sqrt(second / (1 - b2**step)) + _EPSILON)
    back = jax.tree.map(jnp.matrix_transpose, moments.bases)
    return _rotated(direction, back), moments._replace(second=second)


def scale_by_soap(b1: float, b2: float, basis_steps: int) -> optax.GradientTransformation:
    """``b1`` and ``b2`` are Adam's. The eigenvectors are renewed every ``basis_steps``."""

    def init(params: Any) -> Any:
        groups = _groups(jax.tree.leaves(params))
        return jnp.zeros((), jnp.int32), [_start(len(own), shape) for shape, own in groups.items()]

    def update(gradient: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        (leaves, tree), step = jax.tree.flatten(gradient), state[0] + 1
        groups = _groups(leaves)
        stacks = [jnp.stack([leaves[i].reshape(s) for i in own]) for s, own in groups.items()]
        moments = [_accumulated(*pair, b1, b2) for pair in zip(state[1], stacks, strict=True)]
        # The first gradient is zero behind an output layer that starts at zero.
        is_due = (step - 2) % basis_steps == 0
        moments = jax.lax.cond(is_due, lambda: list(map(_in_new_bases, moments)), lambda: moments)
        for k, (own, g) in enumerate(zip(groups.values(), stacks, strict=True)):
            directions, moments[k] = _direction(moments[k], g, step, b1, b2)
            for i, direction in zip(own, directions, strict=True):
                leaves[i] = direction.reshape(leaves[i].shape)
        return jax.tree.unflatten(tree, leaves), (step, moments)

    return optax.GradientTransformation(init, update)
