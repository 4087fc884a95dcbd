"""The model that users hold. It reads and checks their input, and a kind of model does the rest.

The hooks of a kind get a `Batch` of NumPy arrays in the user's units, and return such arrays.
"""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax import io
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics import checking
from scsi_jax.diagnostics.calibration import Calibration, calibration
from scsi_jax.diagnostics.consistency import Verdict, noted
from scsi_jax.errors import (
    InputError,
    require_between,
    require_choice,
    require_integer,
    require_memory,
    require_seed,
    warn,
    warns_once,
)
from scsi_jax.functional import Functional, Pure
from scsi_jax.io.options import listing
from scsi_jax.methods.transfer import Request
from scsi_jax.observations.arrays import as_table, gather, require_count, row_blocks, with_progress
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import about_extrapolation, without_outliers
from scsi_jax.observations.reading import read_conditions, read_examples, read_observations
from scsi_jax.observations.schema import Schema
from scsi_jax.saved import Saved
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.sizes import for_restoring, is_alike
from scsi_jax.store.storage import Archive

Seed = tuple[int, int]
"""The user's seed and the number of a block of rows. `numpy.random.default_rng` takes it."""
Examples = Float[np.ndarray, "n *signal"]
Covariates = Float[np.ndarray, "n covariate"] | None

_ROWS_PER_BLOCK = 4096
_FEWEST_SIMULATIONS = 1000
_SIMULATING = 2**31  # added to the number of a block, for the seed of its simulation
_DRAWS_FOR_THE_STD, _MOST_DRAWN_VALUES = 64, 2**23
_MOST_CALIBRATED_VALUES = 2**16
_FEWEST_CALIBRATED, _MOST_CALIBRATED = 32, 2000


class Model(Saved):
    """A learnt clean law, with the inverse of its channel. Get one from `fit` or `load`.

    Methods take observations along the first axis, as arrays or tables, and return NumPy arrays in
    the same units. A table's columns are matched by name. With a mask channel, NaN means "not
    seen". ``latents``, ``known`` and ``covariates`` are as in `fit`, for the rows at hand. A
    model of images restores any height and width.

    Attributes:
        method: The method that was used, with its settings and the ``reason`` for it. See
            `scsi_jax.methods`. ``None`` for a model from `fit_posterior`.
        verdict: The check that `fit` made. ``None`` if there were too few observations for one.
        simulations: How many examples `fit` passed through the simulator, if that was recorded.
        efficiency: The share of the population that is detected.
    """

    def __init__(self, schema: Schema, channel: Channel, shape: Shape):
        super().__init__(schema, channel, shape)
        self.method: Any = None
        self.verdict: Verdict | None = None
        self.simulations: int | None = None
        self.efficiency: float = 1.0
        self._usual: tuple[Bounds, ...] = ()  # as in `Outliers`
        self._checked: tuple[Batch, Batch] | None = None  # the last check's real and simulated rows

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
        observations = self._read(y, latents, known, covariates)
        return _like(observations, self._estimates(observations, "sample", seed), as_table)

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
        observations = self._read(y, latents, known, covariates)
        return _like(observations, self._estimates(observations, "mean", 0), as_table)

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
        """
        observations = self._read(y, latents, known, covariates)
        return _like(observations, self._estimates(observations, "std", 0), as_table)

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
        """Write a ``"sample"``, ``"mean"`` or ``"std"`` to a file like ``y``, in flat memory."""
        require_choice(("sample", "mean", "std"), estimate=estimate)
        observations = self._read(y, latents, known, covariates)
        batches, like = self._stream(observations, estimate, seed), self._written_like(observations)
        io.write(os.fspath(path), batches, like, shape=self._result_shape(observations))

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
        observations = self._read(y, latents, known, covariates)
        require_count(1, self._result_shape(observations), n=n)
        return _like(observations, self._posterior(observations, n, seed))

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
        x = self._bounded(self._generate(n, seed, read_conditions(self._schema, covariates, n)))
        return self._as_table(x) if as_table else x  # type: ignore[return-value]

    def log_density(self, x: Any, covariates: Any = None) -> Float[np.ndarray, " n"]:
        """The logarithm of the clean law's density at each row, in the units of the data."""
        table = io.as_table(x, "x")
        if covariates is None:
            covariates = self._schema.source_in(table, "covariates")
        given = read_conditions(self._schema, covariates, len(table), table)
        signal = table.without(self._schema.source_in(table, "covariates") or [])
        signal = signal.matched(self.columns, self._schema.units if self.columns else None)
        self._require_shape(signal.shape[1:], "The rows of x")
        values = read_examples(signal.values, "The rows of x").all().y
        found = np.asarray(self._log_density(values, given), float)
        if signal.match is not None:
            found = found + np.log(np.broadcast_to(signal.match.scale, self.shape)).sum()
        inside = (self._bounded(values) == values).reshape(len(values), -1).all(axis=1)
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
        return self._interval(statistic, level)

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
        observations = self._read(y_held_out, latents, known, covariates, weights, restoring=False)
        if self._is_of_frames:
            return self._verdict(observations, seed)
        observations, outliers = without_outliers(observations, "the check")
        return noted(self._verdict(observations, seed), outliers.note)

    def functional(self, generator: bool = True) -> Functional:
        """The model as pure functions in the units of the data, for `jax.jit`, `vmap` and `grad`.

        Args:
            generator: A network's ``sample`` and ``denoise`` need its generator, which is trained
                now unless it has been. With ``False``, nothing is trained and those two raise.
        """
        return Functional(self._pure(generator), self._schema, self.shape, self._bounds)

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
            require_integer(_FEWEST_SIMULATIONS, max_simulations=max_simulations)
        request = Request(as_channel(channel), known, steps, seed, max_simulations, progress)
        return self._with_channel(request)

    def __repr__(self) -> str:
        schema, verdict = self._schema, self.verdict
        parts = {
            "shape": self.shape,
            "columns": self.columns and listing(self.columns),
            "method": self.method and ", since ".join(filter(None, self._about_method().values())),
            **self._summary(),
            "latents": ", ".join(field.name for field in schema.latents),
            "known": ", ".join(field.name or f"shape {field.shape}" for field in schema.known),
            "covariates": ", ".join(field.name for field in schema.covariates),
            "clean_examples": self.clean_examples and f"{self.clean_examples:,}",
            "efficiency": self.efficiency < 1 and f"{self.efficiency:.3g}",
            "simulations": self.simulations and f"{self.simulations:,}",
        }
        name = "Posterior" if isinstance(self, Posterior) else "Model"
        lines = "".join(f"\n  {key}: {value}" for key, value in parts.items() if value)
        return f"{name}{lines}" + (f"\n  verdict: {verdict}" if verdict else "")

    # The hooks. A kind must give the first three, and may give the others.

    def _restore(self, batch: Batch, seed: Seed) -> Examples:
        raise NotImplementedError

    def _mean(self, batch: Batch, seed: Seed) -> Examples:
        raise NotImplementedError

    def _generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        raise NotImplementedError

    def _draws(self, batch: Batch, n: int, seed: Seed) -> Float[np.ndarray, "n rows *signal"]:
        """Posterior draws. By default each is a `_restore`, which suits a `Posterior`."""
        seeds = np.random.default_rng(seed).integers(_SIMULATING, size=n).tolist()
        return np.stack([self._restore(batch, (each, seed[1])) for each in seeds])

    def _log_density(self, x: Examples, covariates: Covariates) -> Float[np.ndarray, " n"]:
        raise InputError("Only a model of a table has a density. Use generate for samples.")

    def _interval(self, statistic: Callable[[Examples], Any], level: float) -> tuple[Any, Any]:
        raise InputError("This model has no replicas. Fit a table with replicas=20.")

    def _pure(self, generator: bool) -> Pure:
        raise InputError(
            "A model of patches restores frames with NumPy, tile by tile, so it has no pure "
            "functions. For a network that has them, fit with steps=."
        )

    def _with_channel(self, request: Request) -> "Model":
        raise InputError(
            "This model's law is that of the patches as its own instrument blurs and scales them, "
            "so it holds behind no other. Fit the new instrument's frames: one is enough. Or give "
            "restored patches and the new channel to scsi.fit_posterior."
        )

    @property
    def _is_of_frames(self) -> bool:
        """Whether it was fitted on the patches of large frames."""
        return False

    @property
    def _takes_any_size(self) -> bool:
        """Whether the hooks take examples of another height and width, one at a time."""
        return self._is_of_frames

    def _predicted(self, x: Examples, observations: Observations) -> Examples | None:
        """What the channel makes of results without its noise, if the model knows that."""
        return None

    def _block_size(self, count: int) -> int:
        """How many of ``count`` rows the hooks get at once. A short last block is padded."""
        return min(count, _ROWS_PER_BLOCK)

    def _dtype(self, observations: Observations) -> Any:
        """That of the results for these observations."""
        return np.float32 if observations.y.dtype == np.float32 else np.float64

    def _simulate(self, x: Examples, real: Batch, seed: Seed) -> Batch:
        """``F(x)``, under the facts of real rows. ``y`` is NaN where unseen or undetected."""
        found = simulate_rows(self._channel, x, seed, real.known)
        drawn = self._schema.labelled(Batch(found.y, found.mask, found.latents))
        return drawn._replace(y=drawn.seen, known=real.known, covariates=real.covariates)

    def _resimulate(self, observations: Observations, seed: int) -> tuple[Batch, Batch]:
        """Up to `checking.most_rows` observations, and ``F(restore(y))`` for each."""
        some = observations.thinned(seed).spread(checking.most_rows(self._schema.shape))
        real, x = some.all(), self._estimates(some, "sample", seed)
        return real, self._simulate(x, real, (seed, _SIMULATING))

    def _check(self, observations: Observations, seed: int) -> Verdict:
        self._checked = self._resimulate(observations, seed)
        return checking.paired(*self._checked, self._schema, seed)

    def _advice(self, verdict: Verdict) -> str:
        """The likely cause of a rejection, and the remedy."""
        return "Check that the simulator matches the instrument."

    def _summary(self) -> dict[str, Any]:
        """More lines for `repr`."""
        return {}

    # What all kinds share.

    def _read(
        self,
        y: Any,
        latents: Any = None,
        known: Any = None,
        covariates: Any = None,
        weights: Any = None,
        restoring: bool = True,
    ) -> Observations:
        schema = self._schema
        table = for_restoring(as_table(y, "The observations"), schema.shape)
        if self._takes_any_size and is_alike(table.shape[1:], schema.shape):
            schema = schema.resized(table.shape[1:])
        observations = read_observations(schema, table, latents, known, covariates, weights)
        observations.warn(self._channel)
        if restoring and self._usual and (note := about_extrapolation(observations, self._usual)):
            warn(note)
        return observations

    def _is_resized(self, observations: Observations) -> bool:
        return observations.schema.shape != self._schema.shape

    def _result_shape(self, observations: Observations) -> Shape:
        is_resized = self._is_resized(observations)
        return (len(observations), *(observations.schema.shape if is_resized else self.shape))

    def _written_like(self, observations: Observations) -> io.Table | None:
        """Frames go back into counts. Small images of 8 or 16 bits are written from 0 to 1."""
        table = observations.table
        is_in_counts = self._is_of_frames or self._channel.structure.counts
        return table if is_in_counts or table is None else table.unscaled()

    def _verdict(self, observations: Observations, seed: int) -> Verdict:
        return self._advised(self._check(observations, seed))

    def _advised(self, verdict: Verdict) -> Verdict:
        if verdict.consistent or verdict.advice:
            return verdict
        advice = checking.about_fact(verdict, self._schema) or self._advice(verdict)
        return dataclasses.replace(verdict, advice=advice)

    def _blocks(
        self, observations: Observations, seed: int, repeats: int = 1
    ) -> Iterator[tuple[Batch, Seed, int]]:
        """Blocks of one size, so that one compilation serves all, and how many rows are real."""
        count = repeats * len(observations)
        size = 1 if self._is_resized(observations) else self._block_size(count)
        for i, rows in enumerate(row_blocks((count,), size)):
            yield observations.take(np.resize(rows, size) % len(observations)), (seed, i), len(rows)

    def _stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        """Samples, means or stds, a block at a time, in ``repeats`` passes over the rows."""
        require_seed(seed)
        if estimate == "std":
            return self._stds(observations, seed)
        hook, dtype = self._mean if estimate == "mean" else self._restore, self._dtype(observations)
        blocks = (
            self._bounded(np.asarray(hook(batch, own)[:count], dtype))
            for batch, own, count in self._blocks(observations, seed, repeats)
        )
        return with_progress(blocks, repeats * len(observations), "Restoring")

    def _stds(self, observations: Observations, seed: int) -> Iterator[Examples]:
        size = max(
            1, _MOST_DRAWN_VALUES // _DRAWS_FOR_THE_STD // math.prod(observations.y.shape[1:])
        )
        for i, rows in enumerate(row_blocks(observations.y.shape, size)):
            draws = self._posterior(
                observations.subset(rows), _DRAWS_FOR_THE_STD, (seed + i) % 2**31
            )
            yield draws.std(axis=0, ddof=1)

    def _estimates(self, observations: Observations, estimate: str, seed: int) -> Examples:
        return gather(self._stream(observations, estimate, seed), len(observations))

    def _posterior(self, observations: Observations, n: int, seed: int) -> np.ndarray:
        blocks = (
            self._bounded(
                np.asarray(self._draws(batch, n, own), self._dtype(observations))
            ).swapaxes(0, 1)[:count]
            for batch, own, count in self._blocks(observations, seed)
        )
        return gather(blocks, len(observations)).swapaxes(0, 1)

    def _about_method(self) -> dict[str, str]:
        return {"name": self.method.name, "reason": str(getattr(self.method, "reason", ""))}

    def _archive(self) -> Archive:
        header, arrays = super()._archive()
        verdict = self.verdict and dataclasses.asdict(self.verdict)
        found = {"verdict": verdict, "simulations": self.simulations, "efficiency": self.efficiency}
        found["method"] = self.method and self._about_method()
        return Archive(header | found | {"usual": [b.to_json() for b in self._usual]}, arrays)

    def _user_code(self) -> dict[str, Any]:
        return super()._user_code() | {"method": self.method}

    @classmethod
    def _from_archive(
        cls, archive: Archive, channel: Channel | None, is_own: bool = False, method: Any = None
    ) -> Self:
        model, header = super()._from_archive(archive, channel, is_own), archive.header
        model.method = method
        if verdict := header.get("verdict"):
            model.verdict = Verdict(**{**verdict, "notes": tuple(verdict["notes"])})
        model.simulations = header.get("simulations")
        model.efficiency = header.get("efficiency", 1.0)
        model._usual = tuple(filter(None, map(Bounds.from_json, header.get("usual", ()))))
        return model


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
        examples = read_examples(restored, "The restored examples")
        self._require_shape(examples.schema.shape, "The restored examples")
        outline = self._schema.for_signals(self.shape)
        return self._calibrate(
            read_observations(outline, examples.table, None, known, covariates), n, seed
        )

    def _calibrate(self, examples: Observations, n: int = 32, seed: int = 0) -> Calibration:
        most = _MOST_CALIBRATED_VALUES // math.prod(self.shape)
        truth = examples.spread(int(np.clip(most, _FEWEST_CALIBRATED, _MOST_CALIBRATED))).all()
        require_memory(f"n is {n:,}. So many draws", int(n) * truth.y.nbytes)
        simulated = self._simulate(truth.y, truth, (seed, _SIMULATING))
        seen = np.isfinite(simulated.y).reshape(len(truth.y), -1).any(axis=1) | self._schema.masked
        observations = Observations.of(simulated.rows(seen), self._schema)
        return calibration(truth.y[seen], self._posterior(observations, n, seed), seed)


def _like(observations: Observations, x: np.ndarray, as_table: bool = False) -> Any:
    """Results in the order, the units and perhaps the form in which the observations came."""
    table = observations.table
    assert table is not None
    if as_table:
        return table.like(x)
    x = table.unmatched(x)
    is_vector = table.is_flat and table.rebuild and x.shape[-2:] == table.shape
    return x[..., 0] if is_vector else x
