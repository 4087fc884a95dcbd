"""The model that users hold. It reads and checks their input, and its law does the rest."""

import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax import io
from scsi_jax.channels.categorical import on_categories
from scsi_jax.channels.simulators.channel_first import on_channels_last
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.calibration import Calibration
from scsi_jax.diagnostics.verdict import Verdict, noted
from scsi_jax.errors import (
    InputError,
    require_between,
    require_choice,
    require_integer,
    require_seed,
    warns_once,
)
from scsi_jax.functional import Functional
from scsi_jax.io.columns.labels import decoded_examples
from scsi_jax.io.complex_tables import unpaired
from scsi_jax.io.options import listing
from scsi_jax.io.volumes import as_stored
from scsi_jax.methods.calibration import calibrate
from scsi_jax.methods.complex_problem import for_signals
from scsi_jax.methods.histogram import Histogram, read_edges, read_quantity
from scsi_jax.methods.judging import full_verdict
from scsi_jax.methods.law import Examples, Law
from scsi_jax.methods.problem import FEWEST_SIMULATIONS
from scsi_jax.methods.transfer import Request
from scsi_jax.observations.arrays import gather, require_count
from scsi_jax.observations.background import without_background
from scsi_jax.observations.complex_values import table_like
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import without_outliers
from scsi_jax.observations.reading import read_conditions, read_examples, read_observations
from scsi_jax.saved import Saved
from scsi_jax.spaces.axes import is_rearranged, to_channels_last
from scsi_jax.spaces.labels import (
    as_written,
    in_codes,
    in_order_given,
    labelled,
    probability_columns,
)
from scsi_jax.spaces.shapes import Shape


class Model(Saved):
    """A learnt clean law, with the inverse of its channel. Get one from `fit` or `load`.

    Methods take observations along the first axis, as arrays or tables, and return NumPy arrays in
    the same units. A table's columns are matched by name. With a mask channel, NaN means "not
    seen". ``latents``, ``known`` and ``covariates`` are as in `fit`, for the rows at hand. A
    model of images restores any height and width.

    Attributes:
        law: What the method learnt. See `methods.Law`.
    """

    @property
    def method(self) -> Any:
        """The method that was used, with its settings and the ``reason`` for it.

        It is ``None`` for a model from `fit_posterior`.
        """
        return self.law.setup.method

    @property
    def verdict(self) -> Verdict | None:
        """The check that `fit` made. ``None`` if there were too few observations for one."""
        return self.law.verdict

    @verdict.setter
    def verdict(self, verdict: Verdict | None) -> None:
        self.law.verdict = verdict

    @property
    def simulations(self) -> int | None:
        """How many examples `fit` passed through the simulator, if that was recorded."""
        return self.law.simulations

    @property
    def efficiency(self) -> float:
        """The share of the population that is detected."""
        return self.law.efficiency

    def restore(
        self,
        y: Any,
        latents: Any = None,
        seed: int = 0,
        *,
        known: Any = None,
        covariates: Any = None,
        as_table: bool = False,
    ) -> Examples:
        """One clean-looking example for each observation. Together they have the clean law.

        With ``as_table``, the result is a table of the kind of ``y``, with its other columns.
        """
        observations = self.law.read(y, latents, known, covariates)
        return _draws_like(
            self.law, observations, self.law.estimates(observations, "sample", seed), as_table
        )

    def probabilities(
        self, y: Any, latents: Any = None, *, known: Any = None, covariates: Any = None
    ) -> Float[np.ndarray, "observations *signal categories"]:
        """The chance of each category for each value of ``x``, given its observation.

        The last axis follows ``model.space.categories.labels``. A column with fewer than the most
        is padded with 0, and a real one is NaN. ``argmax(-1)`` makes the fewest errors.
        """
        observations = self.law.read(y, latents, known, covariates)
        found = gather(_probabilities(self.law, observations), len(observations))
        return found[:, 0] if _is_vector(observations, found.shape[:-1]) else found

    def posterior_mean(
        self,
        y: Any,
        latents: Any = None,
        *,
        known: Any = None,
        covariates: Any = None,
        as_table: bool = False,
    ) -> Examples:
        """``E[x | y]``: the estimate with the least squared error, smoother than clean data."""
        observations = self.law.read(y, latents, known, covariates)
        return _like(self.law, observations, self.law.estimates(observations, "mean", 0), as_table)

    @warns_once
    def posterior_std(
        self,
        y: Any,
        latents: Any = None,
        *,
        known: Any = None,
        covariates: Any = None,
        as_table: bool = False,
    ) -> Examples:
        """The standard deviation of each value of ``x``, given ``y``: an error bar, or a map.

        Unless the model has it in closed form, it comes from draws, as `posterior` gives them.
        That of a complex value is real: the root of the sum of its two parts' variances.
        """
        observations = self.law.read(y, latents, known, covariates)
        std = self.law.estimates(observations, "std", 0)
        return _like(self.law, observations, std, as_table, is_spread=True)

    def restore_to(
        self,
        path: str | os.PathLike[str],
        y: Any,
        latents: Any = None,
        seed: int = 0,
        *,
        known: Any = None,
        covariates: Any = None,
        estimate: str = "sample",
    ) -> None:
        """Write a ``"sample"``, ``"mean"`` or ``"std"`` to a file like ``y``, in flat memory.

        A model of categories also writes the ``"mode"`` of each value, or its ``"probabilities"``.
        """
        more = ("mode", "probabilities") if self.space.categories else ()
        require_choice(("sample", "mean", "std", *more), estimate=estimate)
        observations = self.law.read(y, latents, known, covariates)
        if estimate == "probabilities":
            return _write_probabilities(os.fspath(path), self.law, observations)
        batches: Iterator[np.ndarray] = map(
            self.law.as_given, self.law.stream(observations, estimate, seed)
        )
        batches = map(np.abs, batches) if estimate == "std" else batches
        like, shape = self.law.written_like(observations), self.law.given_shape(observations)
        if estimate in ("sample", "mode"):
            batches, like = as_written(batches, like, self.space)
        rows, like, shape = as_stored(batches, like, shape)
        io.write(os.fspath(path), rows, like, shape=shape)

    @warns_once
    def posterior(
        self,
        y: Any,
        n: int,
        latents: Any = None,
        seed: int = 0,
        *,
        known: Any = None,
        covariates: Any = None,
    ) -> Float[np.ndarray, "n observations *signal"]:
        """``n`` independent draws of the clean example behind each observation.

        A model that cannot draw them yet first trains a sampler, once. `save` keeps it.
        """
        require_seed(seed)
        observations = self.law.read(y, latents, known, covariates)
        require_count(1, self.law.result_shape(observations), n=n)
        return _draws_like(self.law, observations, self.law.widened_draws(observations, n, seed))

    def generate(
        self, n: int, seed: int = 0, covariates: Any = None, *, as_table: bool = False
    ) -> Examples:
        """``n`` new clean examples, from the population before any selection.

        A model that cannot draw them yet first trains a generator, once. `save` keeps it.

        Args:
            n: How many.
            seed: The same seed gives the same examples.
            covariates: One row for all of them, or one for each. By default they are drawn from
                those of the observations.
            as_table: Return a `Table` with the names and the units of the columns.
        """
        require_count(1, self.shape, n=n)
        require_seed(seed)
        x = self.law.new_examples(n, seed, read_conditions(self.law.schema, covariates, n))
        if categories := self.space.categories:
            x = self.law.as_given(x if as_table else decoded_examples(x, categories.labels))
            named = as_table and labelled(io.named(x, self.columns, self.space.units), categories)
            return named.like(x) if named else x
        x = self.law.as_given(x)
        return io.named(x, self.columns, self.space.units) if as_table else x  # type: ignore[return-value]

    def log_density(self, x: Any, covariates: Any = None) -> Float[np.ndarray, " n"]:
        """The logarithm of the clean law's density at each row, in the units of the data."""
        pairing, space = self.law.schema.pairings.x, self._real_space
        table = (
            table_like(pairing, x, "x")
            if pairing
            else io.as_table(x, "x", labels=space.categories and True)
        )
        if covariates is None:
            covariates = self.law.schema.source_in(table, "covariates")
        given = read_conditions(self.law.schema, covariates, len(table), table)
        signal = table.without(self.law.schema.source_in(table, "covariates") or [])
        signal = signal.matched(self.columns, self.space.units)
        require_shape(self, unpaired(signal).shape[1:], "The rows of x")
        signal = in_codes(signal, space.categories) if space.categories else signal
        values = read_examples(signal.values, "The rows of x", axes=space.axes).all().y
        found = np.asarray(self.law.log_density(values, given), float)
        if signal.match is not None:
            found = found + np.log(np.broadcast_to(signal.match.scale, space.shape)).sum()
        inside = (self.law.space.clip(values) == values).reshape(len(values), -1).all(axis=1)
        return np.where(inside, found, -np.inf)

    def interval(
        self, statistic: Callable[[Examples], ArrayLike], level: float = 0.9
    ) -> tuple[Any, Any]:
        """Where a statistic of the clean law lies, given that there were only so many observations.

        Args:
            statistic: A number or an array, from a large sample of the law.
            level: The chance that the interval should hold the true value.

        Returns:
            ``(low, high)``. It needs a model that was fitted with ``replicas``.
        """
        if not callable(statistic):
            raise InputError(f"statistic is {statistic!r}. Give a function such as np.mean.")
        require_between(0, 1, "()", level=level)
        return self.law.interval(lambda x: statistic(self.law.as_given(x)), level)

    def histogram(self, edges: ArrayLike, of: Any = None) -> Histogram:
        """The unfolded counts in each bin, with their covariance matrix.

        It needs a model that was fitted with ``replicas``. For a matrix that can be inverted, give
        several times as many as there are bins.

        Args:
            edges: Those of the bins, in rising order. The outermost may be infinite.
            of: The name or the number of a column, if there are several. Or a function that gives
                a number for each example of a sample.

        Returns:
            Its ``edges``, ``counts``, ``errors`` and ``covariance``, and for the normalised law
            its ``shares`` and ``share_covariance``.
        """
        return self.law.histogram(read_quantity(of, self.space), read_edges(edges))

    @warns_once
    def check(
        self,
        y_held_out: Any,
        latents: Any = None,
        seed: int = 0,
        *,
        known: Any = None,
        covariates: Any = None,
        weights: Any = None,
    ) -> Verdict:
        """Test, without clean data, whether the model and its channel give the law of these rows.

        Passing is necessary, not sufficient: no data can reveal what the channel destroys.

        Args:
            y_held_out: Observations that the model was not trained on.
            seed: The seed of the restoration, the simulation and the test.
        """
        require_seed(seed)
        law, note = self.law, ""
        observations = law.read(y_held_out, latents, known, covariates, weights, restoring=False)
        observations = without_background(observations, law.channel)
        if not law.is_local:
            observations, outliers = without_outliers(observations, "the check")
            note = outliers.note
        return noted(full_verdict(law, law.resimulate(observations, seed), seed), note)

    def functional(self, generator: bool = True) -> Functional:
        """The model as pure functions in the units of the data, for `jax.jit`, `vmap` and `grad`.

        Args:
            generator: A network's ``sample`` and ``denoise`` need its generator, which is trained
                now unless it has been. With ``False``, nothing is trained and those two raise.
        """
        return Functional(self.law.pure(generator), self.law.schema, self._real_space)

    @warns_once
    def with_channel(
        self,
        channel: Channel | Callable[..., Any],
        *,
        known: Any = None,
        steps: int | None = None,
        seed: int = 0,
        max_simulations: int | None = None,
        progress: bool = True,
    ) -> "Model":
        """A new model with the same law, behind another instrument. This one is left as it is.

        A mixture gets that channel's likelihood: exact for linear Gaussian noise and error bars,
        and otherwise learnt from simulations. A network trains a posterior sampler on its examples.
        The new model has no ``verdict``. Call `check` on the new instrument's observations.

        Args:
            channel: As in `fit`. It takes ``x`` in the units that this model returns.
            known: If the channel takes known facts, those of some of its observations.
            steps: The number of steps for which to train a network, in place of the default.
            seed: The same seed gives the same model.
            max_simulations: About the most examples to pass through the simulator.
            progress: Whether to show a progress bar.
        """
        require_seed(seed)
        if max_simulations is not None:
            require_integer(FEWEST_SIMULATIONS, max_simulations=max_simulations)
        axes, x = self._real_space.axes, self.law.schema.pairings.x
        channel, known, pairings = for_signals(as_channel(channel), x, self._real_space, known)
        channel = on_channels_last(on_categories(channel, self.space.categories), axes)
        request = Request(channel, known, steps, seed, max_simulations, progress, axes)
        law = self.law.with_channel(request)
        own = self.law.setup.symmetry
        symmetry = law.setup.symmetry or (own and dataclasses.replace(own, aligns=False))
        schema = dataclasses.replace(law.schema, pairings=pairings)
        law.setup = dataclasses.replace(
            law.setup, space=self.law.space, schema=schema, given_axes=axes, symmetry=symmetry
        )
        return model_of(law)

    def __repr__(self) -> str:
        schema, verdict, symmetry = self.law.schema, self.verdict, self.law.setup.symmetry
        parts = {
            "shape": self.shape,
            "values": self.space.is_complex and "complex",
            "columns": self.columns and listing(self.columns),
            "method": ", since ".join(
                filter(None, (getattr(self.method, k, "") for k in ("name", "reason")))
            ),
            **self.law.summary(),
            "symmetry": symmetry and ", ".join(symmetry.identity()),
            "pose": symmetry and symmetry.aligns and "as observed, since the simulator hides it",
            "latents": ", ".join(field.name for field in schema.latents),
            "known": ", ".join(field.name or f"shape {field.shape}" for field in schema.known),
            "covariates": ", ".join(field.name for field in schema.covariates),
            "clean_examples": self.clean_examples and f"{self.clean_examples:,}",
            "efficiency": self.efficiency < 1 and f"{self.efficiency:.3g}",
            "simulations": self.simulations and f"{self.simulations:,}",
        }
        lines = "".join(f"\n  {key}: {value}" for key, value in parts.items() if value)
        return f"{type(self).__name__}{lines}" + (f"\n  verdict: {verdict}" if verdict else "")


class Posterior(Model):
    """A `Model` whose every sample is a posterior draw."""

    def sample(
        self, y: Any, n: int, latents: Any = None, seed: int = 0
    ) -> Float[np.ndarray, "n observations *signal"]:
        """``n`` independent draws for each observation, as `Model.posterior` gives them."""
        return self.posterior(y, n, latents, seed)

    @warns_once
    def calibrate(
        self,
        restored: Any,
        n: int = 32,
        seed: int = 0,
        *,
        known: Any = None,
        covariates: Any = None,
    ) -> Calibration:
        """Simulate observations of known signals, and see where each falls among its draws.

        This needs no clean data. It tests the sampler against the learnt prior, and cannot show
        whether that prior, or the simulator, is right.

        Args:
            restored: Examples of the learnt prior, best from held-out observations. Up to 2,000
                are used, and fewer if they are large.
            n: The number of draws for each.
            seed: The seed of the simulation and of the draws.
        """
        require_integer(2, n=n)
        require_seed(seed)
        if categories := self.space.categories:
            restored = in_codes(io.as_table(restored, labels=True), categories).values
        restored = table_like(self.law.schema.pairings.x, restored, "The restored examples")
        examples = read_examples(restored, "The restored examples")
        require_shape(self, unpaired(restored).shape[1:], "The restored examples")
        outline = self.law.schema.for_signals(self.law.space.shape)
        outline = dataclasses.replace(outline, axes=self._real_space.axes, categories=None)
        rows = read_observations(outline, examples.table, None, known, covariates)
        return calibrate(self.law, rows, n, seed)


def model_of(law: Law) -> Model:
    """A `Posterior`, if each of the law's samples is a posterior draw."""
    return (Posterior if law.is_posterior else Model)(law)


def require_shape(model: Saved, found: Shape, name: str) -> None:
    if tuple(found) != model.shape:
        raise InputError(
            f"{name} have shape {tuple(found)}, but this model's signals have {model.shape}. "
            "Give examples like those that it returns, along the first axis."
        )


def _draws_like(law: Law, observations: Observations, x: np.ndarray, as_table: bool = False) -> Any:
    """`_like`, with any categories as their labels."""
    table, categories = observations.table, law.space.categories
    if not (table and categories):
        return _like(law, observations, x, as_table)
    if as_table:
        return labelled(table, categories).like(law.as_given(x))
    x = _like(law, observations, x)
    if is_rearranged(law.setup.axes):
        return law.as_given(
            decoded_examples(to_channels_last(x, law.setup.axes), categories.labels)
        )
    return decoded_examples(x, in_order_given(table, categories).labels)


def _like(
    law: Law,
    observations: Observations,
    x: np.ndarray,
    as_table: bool = False,
    is_spread: bool = False,
) -> Any:
    """Results in the order, the units and perhaps the form in which the observations came."""
    table, x = observations.table, law.as_given(x)
    assert table is not None
    table, x = unpaired(table), np.abs(x) if is_spread else x
    if as_table:
        return table.like(x)
    x = table.unmatched(x)
    return x[..., 0] if _is_vector(observations, x.shape) else x


def _is_vector(observations: Observations, shape: Shape) -> bool:
    """Whether results of this shape have a column where the observations came with none."""
    table = observations.table and unpaired(observations.table)
    return bool(table and table.is_flat and table.rebuild and shape[-2:] == table.shape)


def _probabilities(law: Law, observations: Observations) -> Iterator[np.ndarray]:
    """Blocks of them, with the values of each example in the order in which they came."""
    table = observations.table
    assert table is not None
    return (
        np.stack([table.unmatched(law.as_given(p)) for p in np.moveaxis(block, -1, 0)], axis=-1)
        for block in law.probabilities(observations)
    )


def _write_probabilities(path: str, law: Law, observations: Observations) -> None:
    table, space, shape = observations.table, law.space, law.given_shape(observations)
    assert table is not None
    assert space.categories is not None
    blocks = _probabilities(law, observations)
    if table.fields and len(shape) == 2:
        blocks, like = probability_columns(blocks, table, space)
        return io.write(path, blocks, like, shape=like.shape)
    if _is_vector(observations, shape):
        blocks, shape = (block[:, 0] for block in blocks), shape[:1]
    io.write(path, blocks, shape=(*shape, space.categories.most))
