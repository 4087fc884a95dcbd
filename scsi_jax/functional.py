"""A model as pure functions. This reads their arguments, and a kind of model does the rest."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from scsi_jax.compiling import in_full_precision
from scsi_jax.core.batch import MASK, Batch, named
from scsi_jax.errors import InputError, is_traced, require_integer, warn
from scsi_jax.io.options import listing
from scsi_jax.observations import gaps
from scsi_jax.observations.k_space import with_masks_of_zeros
from scsi_jax.observations.schema import Field, Schema
from scsi_jax.spaces.axes import from_channels_last, is_rearranged, to_channels_last
from scsi_jax.spaces.pairing import Pairing, as_pairs_like, spread_of_pairs
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units

Signals = Float[Array, "n *signal"]
Covariates = Float[Array, "n covariate"] | None


class Pure(Protocol):
    """What a kind of model gives. Its arrays are JAX's, in the user's units, with one batch axis.

    Attributes:
        params: What its functions can be differentiated in.
        units: The typical place and spread of ``x``.
        population: The covariates of real rows, if the law has any and they were kept.
    """

    params: PyTree[Array]
    units: Units
    population: np.ndarray | None

    def mean(self, params: Any, rows: Batch) -> Signals: ...

    def restore(self, params: Any, key: PRNGKeyArray, rows: Batch) -> Signals: ...

    def sample(self, params: Any, key: PRNGKeyArray, n: int, covariates: Covariates) -> Signals: ...

    def denoise(self, params: Any, x: Signals, std: Array, covariates: Covariates) -> Signals:
        """``std`` is ``(n, 1, ...)`` if each example has one, and otherwise like ``x``."""

    def require_levels(self, std: np.ndarray) -> None:
        """Refuse levels of noise under which it cannot denoise."""


def _as_array(values: Any, name: str, takes_complex: bool = False) -> Array:
    """Images of ``uint8`` are read as value / 255, as everywhere."""
    if isinstance(values, np.ma.MaskedArray):
        values = (values / (255 if values.dtype == np.uint8 else 1)).filled(np.nan)
    try:
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no array of numbers. Give one, not a table.") from error
    if hasattr(values, "columns") or (jnp.iscomplexobj(array) and not takes_complex):
        raise InputError(f"{name} is a table or is complex. Give a real array.")
    return array


def _examples(
    values: Any, shape: Shape, name: str, pairing: Pairing | None, are_codes: bool = False
) -> tuple[Array, Shape]:
    """With one batch axis and complex values as pairs, and the axes that stood in its place."""
    array = _as_array(values, name, bool(pairing))
    shape = pairing.complex_shape(shape) if pairing else shape
    lead = array.shape[: max(array.ndim - len(shape), 0)]
    if array.shape != (*lead, *shape):
        raise InputError(
            f"{name} has shape {array.shape}, but its last axes must be {shape}. Give one example "
            "of the size that the model was fitted on, or a batch of them."
        )
    array = array / 255 if array.dtype == jnp.uint8 and not are_codes else array
    array = array.reshape(math.prod(lead), *shape)
    return (pairing.split(array + 0j) if pairing else array).astype(float), lead


def _fact(values: Any, field: Field, lead: Shape, role: str) -> Array:
    """One for each example, from one for each or one for all. An axis of one may be left out."""
    array = as_pairs_like(_as_array(values, role, takes_complex=True), field.shape)
    array, n = array.astype(canonicalize_dtype(field.dtype)), math.prod(lead)

    def has_shape(*wanted: int) -> bool:
        return [size for size in array.shape if size != 1] == [size for size in wanted if size != 1]

    if has_shape(*lead, *field.shape):
        return array.reshape(n, *field.shape)
    if has_shape(*field.shape):
        return jnp.broadcast_to(array.reshape(field.shape), (n, *field.shape))
    raise InputError(
        f"{role}{field.name and f' ({field.name})'} has shape {array.shape}. Give "
        f"{(*lead, *field.shape)}, or {field.shape} for all of the examples."
    )


def _facts(given: Any, fields: Sequence[Field], lead: Shape, role: str) -> OrderedDict[str, Array]:
    """From a dict by name, a tuple in order, the only array, or one with a column for each."""
    names = [field.name for field in fields]
    if (given is None) != (not fields):
        raise InputError(
            f"The model was fitted with {role}. Give them for these examples too."
            if fields
            else f"{role} was given, but the model was fitted without it. Leave it out."
        )
    if isinstance(given, Mapping):
        given = named(given)
        is_bare = names == [""] and len(given) == 1
        arrays = (
            list(given.values()) if is_bare else [given[name] for name in names if name in given]
        )
        arrays = arrays if len(arrays) == len(given) else []
    elif isinstance(given, tuple) or given is None:
        arrays = list(given or ())
    elif len(fields) > 1 and not any(field.shape for field in fields):
        arrays = list(_fact(given, Field("", (len(fields),)), lead, role).T.reshape(-1, *lead))
    else:
        arrays = [given]
    if len(arrays) != len(fields):
        raise InputError(f"{role} does not match the model's. Give a dict of {listing(names)}.")
    return OrderedDict(
        (field.name, _fact(a, field, lead, role)) for a, field in zip(arrays, fields, strict=True)
    )


class Functional:
    """A model as pure functions in the units of the data. Get one from `Model.functional`.

    Each works under `jax.jit`, `jax.vmap` and `jax.grad`. It takes arrays with any batch axes or
    none, and returns a JAX array with the same ones. NaN in ``y`` means "not seen".
    ``latents``, ``known`` and ``covariates`` are arrays or dicts of them, for each example or for
    all. Categories go in and come out as their codes, from 0.

    Attributes:
        params: The first argument of each function: a pytree of the weights, or of the mixture.
        scale: The typical spread of each value of ``x``, or of each colour.
    """

    def __init__(self, pure: Pure, schema: Schema, space: Space):
        self.params: PyTree[Array] = jax.tree.map(jnp.array, pure.params)
        self.scale: Float[np.ndarray, "..."] = from_channels_last(
            np.array(pure.units.scale), space.axes
        )
        if pairing := schema.pairings.x:
            parts = np.broadcast_to(self.scale, space.shape)
            self.scale = np.abs(pairing.join(parts)) / math.sqrt(2)
        self._pure, self._schema, self._space = pure, schema, space
        self._mean, self._restore, self._denoise = (
            jax.jit(in_full_precision(f)) for f in (pure.mean, pure.restore, pure.denoise)
        )
        self._sample = jax.jit(in_full_precision(pure.sample), static_argnums=2)
        if canonicalize_dtype(pure.units.dtype) != pure.units.dtype:
            warn(
                "These values lose detail in float32, in which JAX takes and returns them. Switch "
                "on jax_enable_x64, or shift and rescale the data before the fit."
            )

    def posterior_mean(
        self,
        params: PyTree[Array],
        y: Float[ArrayLike, "*batch_and_observed"],
        latents: Any = None,
        *,
        known: Any = None,
        covariates: Any = None,
    ) -> Float[Array, "*batch_and_signal"]:
        """``E[x | y]``, as `Model.posterior_mean` gives it."""
        return self._given(lambda rows: self._mean(params, rows), y, latents, known, covariates)

    def restore(
        self,
        params: PyTree[Array],
        key: PRNGKeyArray,
        y: Float[ArrayLike, "*batch_and_observed"],
        latents: Any = None,
        *,
        known: Any = None,
        covariates: Any = None,
    ) -> Float[Array, "*batch_and_signal"]:
        """One clean-looking example for each observation, as `Model.restore` gives them."""
        facts = latents, known, covariates
        return self._whole(self._given(lambda rows: self._restore(params, key, rows), y, *facts))

    def probabilities(
        self,
        params: PyTree[Array],
        y: Float[ArrayLike, "*batch_and_observed"],
        latents: Any = None,
        *,
        known: Any = None,
        covariates: Any = None,
    ) -> Float[Array, "*batch_and_signal categories"]:
        """The chance of each category for each value, as `Model.probabilities` gives it."""
        if not (categories := self._space.categories):
            raise InputError(
                "This model's values are real. For probabilities, fit with categories=."
            )
        pure: Any = self._pure

        def of(k: Array) -> Array:  # The network does not depend on k, so it runs once.
            chances = in_full_precision(lambda rows: pure.probabilities(params, rows)[..., k])
            return self._given(chances, y, latents, known, covariates)

        return jax.vmap(of, out_axes=-1)(jnp.arange(categories.most))

    def _whole(self, x: Array) -> Array:
        """As integers, if all values are in categories. A row that cannot be read gives -1."""
        categories = self._space.categories
        return (
            jnp.nan_to_num(x, nan=-1).astype(int) if categories and not categories.is_mixed else x
        )

    def sample(
        self, params: PyTree[Array], key: PRNGKeyArray, n: int, *, covariates: Any = None
    ) -> Float[Array, "n *signal"]:
        """``n`` new clean examples, as `Model.generate` gives them. ``n`` must be static."""
        if is_traced(n):
            raise InputError("n sets the shape of the result. Mark it as static for jax.jit.")
        require_integer(1, n=n)
        if covariates is None and (population := self._pure.population) is not None:
            key, own = jax.random.split(key)
            covariates = jax.random.choice(own, jnp.asarray(population), (n,))
        x = self._sample(params, key, n, self._covariates(covariates, (n,)))
        return self._whole(self._joined(self._result(x)))

    def denoise(
        self,
        params: PyTree[Array],
        x: Float[ArrayLike, "*batch_and_signal"],
        std: Float[ArrayLike, "..."],
        *,
        covariates: Any = None,
    ) -> Float[Array, "*batch_and_signal"]:
        """``E[x0 | x0 + std z = x]``, where ``x0`` has the clean law and ``z`` is standard normal.

        By Tweedie's formula, ``(denoise(params, x, std) - x) / std**2`` is the score of the law
        under that noise. ``std`` is above zero, and broadcasts against ``x``. For a complex ``x``
        it is that of each part.
        """
        shape, axes, pairing = self._space.shape, self._space.axes, self._schema.pairings.x
        (x, lead), rank = _examples(x, shape, "x", pairing), len(shape)
        if pairing and np.ndim(std):
            std = spread_of_pairs(_as_array(std, "std"), pairing, shape)
        given, std = std, _as_array(std, "std").astype(float)
        own = shape if math.prod(std.shape[-rank:]) > 1 else (1,) * rank
        try:
            std = jnp.broadcast_to(std, (*lead, *own)).reshape(len(x), *own)
        except ValueError:
            raise InputError(
                f"std has shape {np.shape(given)}. Give a number, or an array that broadcasts to "
                f"the shape of x, {(*lead, *shape)}."
            ) from None
        if not is_traced(given):
            if not np.all(np.isfinite(given) & np.greater(given, 0)):
                raise InputError("std must be finite and above zero. Give the size of the noise.")
            levels = np.broadcast_to(given, (*lead, *own)).reshape(std.shape)
            self._pure.require_levels(to_channels_last(levels, axes))
        x, std = to_channels_last(x, axes), to_channels_last(std, axes)
        found = self._denoise(params, x, std, self._covariates(covariates, lead))
        return self._joined(self._result(found).reshape(*lead, *shape))

    def _joined(self, x: Array) -> Array:
        return pairing.join(x) if (pairing := self._schema.pairings.x) else x

    def _result(self, x: Signals) -> Signals:
        """With its axes in the user's order, and inside the bounds."""
        space, x = self._space, from_channels_last(x, self._space.axes)
        if space.bounds is None:
            return x
        low, high = (np.full(space.shape, end, x.dtype) for end in (-np.inf, np.inf))
        return jnp.clip(x, space.clip(low), space.clip(high))

    def _covariates(self, given: Any, lead: Shape) -> Covariates:
        columns = _facts(given, self._schema.covariates, lead, "covariates")
        return jnp.stack(list(columns.values()), axis=1) if columns else None

    def _drawn(self, latents: Any, lead: Shape) -> tuple[OrderedDict[str, Array], Array | None]:
        """The latents by name, and the mask if it was given as the last of them."""
        fields, mask = self._schema.latents, self._schema.mask
        if mask is None or len(jax.tree.leaves(latents)) <= len(fields):
            return _facts(latents, fields, lead, "latents"), None
        found = _facts(latents, (*fields, Field(MASK, mask)), lead, "latents")
        return found, found.pop(MASK)

    def _given(
        self,
        estimate: Callable[[Batch], Signals],
        y: Any,
        latents: Any,
        known: Any,
        covariates: Any,
    ) -> Array:
        """Read observations as `Observations.take` does. A row that cannot be read gives NaN."""
        schema = self._schema
        y, lead = _examples(y, schema.given_shape, "y", schema.pairings.y, bool(schema.categories))

        def moved(values: Any) -> Any:
            has_axes_of_y = np.ndim(values) == len(lead) + len(schema.shape)
            return to_channels_last(values, schema.axes) if has_axes_of_y else values

        if is_rearranged(schema.axes):
            y, latents = to_channels_last(y, schema.axes), jax.tree.map(moved, latents)
            known = jax.tree.map(moved, known) if schema.error_bars else known
        known = with_masks_of_zeros(schema, known, y.reshape(*lead, *schema.shape))
        drawn, mask = self._drawn(latents, lead)
        facts = _facts(known, schema.known, lead, "known")
        rows = Batch(y, mask, drawn, known=schema.as_known(facts))
        is_bad = jnp.isinf(y) if schema.masked else ~jnp.isfinite(y)
        if not is_traced(is_bad) and is_bad.any():
            raise InputError(
                "y holds infinite values, or NaN although the channel has no mask. Remove those "
                "examples, or use model.with_channel with a channel that ends in a mask."
            )
        rows = rows._replace(
            y=jnp.where(is_bad, 0, y), covariates=self._covariates(covariates, lead)
        )
        if schema.masked:
            seen = gaps.seen_values(rows, schema)
            if schema.bars_mark_gaps:
                rows = rows._replace(known=schema.as_known(gaps.with_marked_gaps(facts, seen)))
            # This also stops the derivatives of unseen values, which may be NaN.
            rows = rows._replace(y=jnp.where(seen, rows.y, jnp.nan), mask=jnp.float32(seen))
        is_lost = is_bad.reshape(len(y), -1).any(axis=1).reshape(-1, *[1] * len(self._space.shape))
        x = jnp.where(is_lost, jnp.nan, self._result(estimate(rows)))
        return self._joined(x.reshape(*lead, *self._space.shape))
