"""What a method learns: a law of clean examples, with its posterior behind the channel.

A subclass says what the law gives for one block of rows. This class passes any number of
observations through that, keeps the results inside the bounds, and makes the verdict.
"""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax import io
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.compiling import precise_on_accelerators
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.null_space import Linear, NullSpace
from scsi_jax.diagnostics.verdict import Fault, Verdict, judge, most_rows, noted, with_fault
from scsi_jax.errors import InputError, require_seed, warn
from scsi_jax.functional import Pure
from scsi_jax.io.complex_tables import unpaired
from scsi_jax.io.formats.fastmri import like_images
from scsi_jax.methods.histogram import Histogram, Quantity
from scsi_jax.methods.setup import Setup, to_header
from scsi_jax.methods.transfer import Request
from scsi_jax.observations.arrays import fingerprint, gather, row_blocks, with_progress
from scsi_jax.observations.k_space import scan_facts_like
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import about_extrapolation
from scsi_jax.observations.reading import read_like
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.volumes import by_blocks
from scsi_jax.spaces.axes import from_channels_last, given_order
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.sizes import is_huge
from scsi_jax.spaces.space import Space
from scsi_jax.store.identity import as_json
from scsi_jax.store.storage import Archive

Seed = tuple[int, int]
"""The user's seed and the number of a block of rows. `numpy.random.default_rng` takes it."""
Examples = Float[np.ndarray, "rows *signal"]
Draws = Float[np.ndarray, "n rows *signal"]
Covariates = Float[np.ndarray, "rows covariate"] | None

CUSTOM = "custom"
"""The kind of every law from outside the package."""
SIMULATING = 2**31
"""In place of the number of a block, in the seed of a simulation. No block has it."""

_ROWS_PER_BLOCK, _MOST_DRAWN_VALUES = 4096, 2**23  # These only bound the memory.
_DRAWS_FOR_THE_MEAN = 256  # They add 1/256 to its squared error.
_DRAWS_FOR_THE_STD = 64  # It is then known to 9%.


class Comparison(NamedTuple):
    """Real observations, and the simulations that a verdict sets beside them.

    Attributes:
        schema: What one row of either consists of.
        notes: What the verdict should add about how they were made.
        fault: A difference that was found on the way, and that decides the verdict.
        signals: The ``x`` behind each simulation.
        rows: The number of each real row among the user's.
    """

    real: Batch
    simulated: Batch
    schema: Schema
    notes: tuple[str, ...] = ()
    fault: Fault | None = None
    signals: Examples | None = None
    rows: np.ndarray | None = None


class Law:
    """What a `Method` returns, and a `Model` holds. Subclass it for a method of your own.

    A subclass gives `posterior`, `generate`, `state` and `from_state`. It may also give `restore`,
    `posterior_mean` and `log_density`. All take and return NumPy arrays in the units of the data,
    with any channels along the last axis.
    The model has checked what they get, and clips what they return to the bounds.

    Args:
        setup: From `Problem.setup`, or as `from_state` is given it.

    Attributes:
        setup: The space, the channel and the method with its settings.
    """

    kind = CUSTOM  # names the class in a saved model
    is_posterior = True  # whether `restore` gives a posterior draw
    is_paired = True  # whether `resimulate` makes each simulation from the real row beside it
    is_local = False  # whether it is the law of the patches of large images
    has_mean = True
    steps = 0
    clean_examples = 0
    efficiency = 1.0
    mishaps: tuple[str, ...] = ()  # of its training, of which `fit` warns

    def __init_subclass__(cls) -> None:
        """Each law answers in full precision, on any device."""
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and hasattr(Law, name) and not name.startswith("_"):
                setattr(cls, name, precise_on_accelerators(member))

    def __init__(self, setup: Setup):
        self.setup = setup
        self.verdict: Verdict | None = None  # `fit` makes it, unless the method has
        self.simulations: int | None = None  # `fit` counts them, and takes the larger count
        self.last_comparison: Comparison | None = None
        self.null_space: NullSpace | None = None  # `fit` finds it

    def posterior(self, rows: Batch, n: int, seed: Seed) -> Draws:
        """``n`` independent draws of ``x`` for each row, of shape ``(n, len(rows.y), *shape)``.

        ``seed`` is a pair of integers, which `numpy.random.default_rng` takes.
        """
        raise NotImplementedError

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        """``n`` new clean examples. ``covariates`` has a row for each, if the user gave any."""
        raise NotImplementedError

    def state(self) -> Archive:
        """What was learnt, as plain values for JSON and as arrays by name."""
        raise NotImplementedError

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> "Law":
        """The inverse of `state`. A `KeyError` or a `ValueError` is reported as a damaged file."""
        raise NotImplementedError

    def restore(self, rows: Batch, seed: Seed) -> Examples:
        """One example for each row, which together have the law. By default a posterior draw."""
        return self._checked_posterior(rows, 1, seed)[0]

    def posterior_mean(self, rows: Batch, seed: Seed) -> Examples:
        """``E[x | y]`` for each row. By default it is the mean of 256 draws."""
        size = max(1, min(_DRAWS_FOR_THE_MEAN, _MOST_DRAWN_VALUES // rows.y.size))
        seeds = independent_seeds(seed, math.ceil(_DRAWS_FOR_THE_MEAN / size))
        total = sum(self._checked_posterior(rows, size, each).mean(axis=0) for each in seeds)
        return np.asarray(total) / len(seeds)

    def log_density(self, x: Examples, covariates: Covariates) -> Float[np.ndarray, " rows"]:
        """The logarithm of the law's density at each example. By default it raises."""
        raise InputError("This model has no density: only one of a table can. Use generate.")

    # The rest is not public. First, what only some laws can do.

    def interval(self, statistic: Callable[[Examples], Any], level: float) -> tuple[Any, Any]:
        raise InputError("This model has no replicas. Fit a table with replicas=20.")

    def probabilities(self, observations: Observations) -> Iterator[np.ndarray]:
        """The posterior of each value's categories, in blocks."""
        raise InputError("This model's values are real. For probabilities, fit with categories=.")

    def histogram(self, quantity: Quantity, edges: np.ndarray) -> Histogram:
        raise InputError("This model has no replicas. Fit a table with replicas=100.")

    def pure(self, generator: bool) -> Pure:
        raise InputError(
            "This model's law works in NumPy, so it has no pure functions. For a network that has "
            'them, fit with method="scsi".'
        )

    def with_channel(self, request: Request) -> "Law":
        raise InputError(
            "This model's law holds only behind its own channel. Give its generated examples and "
            "the new channel to scsi.fit_posterior."
        )

    def noiseless(self, x: Examples, observations: Observations) -> Examples | None:
        """What the channel makes of results without its noise, if the law knows that."""
        return None

    def blind_features(self) -> list[str] | None:
        """What the channel hides of the law, if that is known without trying."""
        return None

    def blur(self) -> Any:
        """The kernel with which the channel begins, as in `Structure`, if one is known."""
        kernel = self.channel.structure.kernel
        return self.channel.stages[0].structure.kernel if kernel is None else kernel

    def linear_response(self) -> Linear | None:
        """That of the channel, if it is known and the same for all rows."""
        linear = self.channel.structure.linear
        if linear is None or np.ndim(linear.matrix) != 2:
            return None
        return Linear(np.asarray(linear.matrix), np.ones(self.space.shape))

    def summary(self) -> dict[str, Any]:
        """More lines for the model's `repr`."""
        return {}

    @property
    def space(self) -> Space:
        return self.setup.space

    @property
    def schema(self) -> Schema:
        return self.setup.schema

    @property
    def channel(self) -> Channel:
        return self.setup.channel

    # From observations of any number to results.

    @property
    def takes_any_size(self) -> bool:
        """Whether it takes examples of another height and width, one at a time."""
        return self.is_local

    @property
    def margins(self) -> Shape:
        """Half of the overlap that the blocks of a huge volume need, along each axis."""
        return tuple(side // 4 for side in self.space.grid)

    def block_size(self, count: int) -> int:
        """How many of ``count`` rows it gets at once. A short last block is padded."""
        return min(count, _ROWS_PER_BLOCK)

    def affordable(self, wanted: int) -> int:
        """How many of these rows a report may restore, without taking long beside the fit."""
        return wanted

    def dtype(self, observations: Observations) -> Any:
        """That of the results for these observations."""
        return np.float32 if observations.y.dtype == np.float32 else np.float64

    def read(
        self,
        y: Any,
        latents: Any = None,
        known: Any = None,
        *others: Any,
        restoring: bool = True,
        **named: Any,
    ) -> Observations:
        """A user's observations and facts, checked against those of the fit."""
        facts = latents, scan_facts_like(self.channel, self.schema, y, known), *others
        observations = read_like(self.schema, y, *facts, any_size=self.takes_any_size, **named)
        observations.warn(self.channel)
        usual = self.setup.usual
        if restoring and usual and (note := about_extrapolation(observations, usual)):
            warn(note)
        return observations

    def is_resized(self, observations: Observations) -> bool:
        return observations.schema.shape != self.schema.shape

    def result_shape(self, observations: Observations) -> Shape:
        space = observations.schema if self.is_resized(observations) else self.space
        return (len(observations), *space.shape)

    def as_given(self, x: np.ndarray) -> np.ndarray:
        """Results in the user's form. A law works with the channels last, and on real values."""
        x, pairing = from_channels_last(x, self.setup.axes), self.schema.pairings.x
        return pairing.join(x) if pairing else x

    def given_shape(self, observations: Observations) -> Shape:
        """`result_shape` in the user's order."""
        count, *shape = self.result_shape(observations)
        given, pairing = given_order(tuple(shape), self.setup.axes), self.schema.pairings.x
        return (count, *(pairing.complex_shape(given) if pairing else given))

    def written_like(self, observations: Observations) -> io.Table | None:
        """Large images go back into counts. Small ones of 8 or 16 bits are written from 0 to 1."""
        table = observations.table and unpaired(observations.table)
        table = table and like_images(table, self.given_shape(observations))
        is_in_counts = self.is_local or self.channel.structure.counts
        return table if is_in_counts or table is None else table.unscaled()

    def stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        """A ``"sample"``, ``"mean"`` or ``"std"`` in blocks, ``repeats`` times over the rows."""
        require_seed(seed)
        if estimate == "std":
            return self._stds(observations, seed)
        if is_huge(observations.schema.shape) and self.is_resized(observations):
            restore = functools.partial(self._of_block, observations, estimate)
            return by_blocks(restore, observations, self.margins, estimate, seed, repeats)
        name = "posterior_mean" if estimate == "mean" else "restore"

        def block(rows: Batch, own: Seed, count: int) -> np.ndarray:
            shape = len(rows.y), *self.result_shape(observations)[1:]
            x = self._checked(name, getattr(self, name)(rows, own), shape)
            return self._result(x, observations)[:count]

        blocks = itertools.starmap(block, self._blocks(observations, seed, repeats))
        return with_progress(blocks, repeats * len(observations), "Restoring")

    def _of_block(
        self, whole: Observations, estimate: str, rows: Batch, _: int, seed: Seed, *__: Any
    ) -> Examples:
        block = Observations.of(rows, whole.schema.resized(rows.y.shape[1:]))
        return self.estimates(block, estimate, independent_seeds(seed, 1)[0][0]).astype(
            self.dtype(whole)
        )

    def estimates(self, observations: Observations, estimate: str, seed: int) -> Examples:
        return gather(self.stream(observations, estimate, seed), len(observations))

    def draws(self, observations: Observations, n: int, seed: int) -> Draws:
        """`posterior` for all the observations."""

        def block(rows: Batch, own: Seed, count: int) -> np.ndarray:
            return self._result(self._checked_posterior(rows, n, own), observations)[:, :count]

        blocks = (block(*each).swapaxes(0, 1) for each in self._blocks(observations, seed))
        return gather(blocks, len(observations)).swapaxes(0, 1)

    def widened_draws(self, observations: Observations, n: int, seed: int) -> Draws:
        """`draws` as users get them, which also vary in what no observation of the fit showed."""
        draws = self.draws(observations, n, seed)
        if widening := self.null_space and self.null_space.widening:
            rng = np.random.default_rng([seed, SIMULATING, 2])
            is_local = np.ndim(widening.scale) > 0  # and so is only for examples of the fit's size
            for x in () if is_local and self.is_resized(observations) else draws:
                for rows in row_blocks(x.shape):
                    x[rows] = self.space.clip(x[rows] + widening.noise(rng, x[rows].shape))
        return draws

    def restorations(self, observations: Observations, n: int, seed: int) -> Draws:
        """`restore` in ``n`` passes over the observations: `draws`, if the law `is_posterior`."""
        passes = self.stream(observations, "sample", seed, repeats=n)
        return gather(passes, n * len(observations)).reshape(n, *self.result_shape(observations))

    def new_examples(self, n: int, seed: int, covariates: Covariates = None) -> Examples:
        """`generate`, inside the bounds, and exactly invariant under any built-in symmetry."""
        x = self.generate(n, self._own(seed), covariates)
        x = self._checked("generate", x, (n, *self.space.shape))
        if (symmetry := self.setup.symmetry) and not self.is_local:  # A roll would leave a seam.
            rng = np.random.default_rng([seed, SIMULATING, 1])
            x = symmetry.built_in().apply(rng, x).astype(x.dtype)
        return self.space.clip(x)

    def _result(self, x: np.ndarray, observations: Observations) -> np.ndarray:
        return self.space.clip(x.astype(self.dtype(observations), copy=False))

    def _checked_posterior(self, rows: Batch, n: int, seed: Seed) -> Draws:
        shape = n, len(rows.y), *self.space.shape
        return self._checked("posterior", self.posterior(rows, n, seed), shape)

    def _checked(self, name: str, x: Any, shape: Shape) -> np.ndarray:
        """A network that has diverged returns NaN too, and its verdict says so."""
        if np.shape(x) != shape:
            found = f"shape {np.shape(x)}" if np.ndim(x) else repr(x)
            raise InputError(f"The law's {name} returned {found}. It must return shape {shape}.")
        if self.kind == CUSTOM and np.isnan(x).any():
            raise InputError(
                f"The law's {name} returned NaN. Look for a division by zero, or for NaN in "
                "rows.y, which marks values that were not seen."
            )
        return np.asarray(x)

    def _own(self, seed: int) -> int:
        """A law from outside must not replay ``default_rng(seed)``, which may have made the data.

        NumPy gives ``(seed, 0)`` that stream too. The built-in laws keep apart in their own ways.
        """
        if self.kind != CUSTOM:
            return seed
        return int(np.random.default_rng([SIMULATING, seed]).integers(SIMULATING))

    def _blocks(
        self, observations: Observations, seed: int, repeats: int = 1
    ) -> Iterator[tuple[Batch, Seed, int]]:
        """Blocks of one size, so that one compilation serves all, and how many rows are real."""
        count, seed = repeats * len(observations), self._own(seed)
        size = 1 if self.is_resized(observations) else self.block_size(count)
        for i, rows in enumerate(row_blocks((count,), size)):
            yield observations.take(np.resize(rows, size) % len(observations)), (seed, i), len(rows)

    def _stds(self, observations: Observations, seed: int) -> Iterator[Examples]:
        values = _DRAWS_FOR_THE_STD * math.prod(observations.y.shape[1:])
        blocks = row_blocks(observations.y.shape, max(1, _MOST_DRAWN_VALUES // values))
        for i, rows in enumerate(blocks):
            some = observations.subset(rows)
            draws = self.widened_draws(some, _DRAWS_FOR_THE_STD, (seed + i) % 2**31)
            yield draws.std(axis=0, ddof=1)

    # The verdict.

    def simulate(self, x: Examples, real: Batch, seed: Seed) -> Batch:
        """``F(x)``, under the facts of real rows. ``y`` is NaN where unseen or undetected."""
        found = simulate_rows(self.channel, x, seed, real.known)
        drawn = self.schema.labelled(Batch(found.y, found.mask, found.latents))
        return drawn._replace(y=drawn.seen, known=real.known, covariates=real.covariates)

    def resimulate(self, observations: Observations, seed: int) -> Comparison:
        """As many observations as a verdict uses, and ``F(restore(y))`` for each."""
        some = observations.thinned(seed).spread(most_rows(self.schema.shape))
        real, x = some.all(), self.estimates(some, "sample", seed)
        simulated = self.simulate(x, real, (seed, SIMULATING))
        return Comparison(real, simulated, self.schema, signals=x, rows=some.numbers[:])

    def judge(self, comparison: Comparison, seed: int) -> Verdict:
        """The two-sample test. `judging.full_verdict` adds the causes of a rejection."""
        self.last_comparison = comparison
        real, simulated, schema, notes, fault, *_ = comparison
        verdict = noted(judge(real, simulated, schema, paired=self.is_paired, seed=seed), *notes)
        return with_fault(verdict, fault) if fault else verdict

    @property
    def may_lack_training(self) -> bool:
        """Whether more training may mend a rejection. If so, `advice` says how."""
        return self.steps > 0

    def advice(self, comparison: Comparison) -> str:
        """What to try after a rejection for which no other cause is found."""
        return "Check that the simulator matches the instrument."

    # Saving.

    def archive(self) -> Archive:
        """The state with the setup. That of a law from outside is nested, so no names clash."""
        header, arrays = _nested(self) if self.kind == CUSTOM else self.state()
        found = {
            "kind": self.kind,
            "verdict": self.verdict and dataclasses.asdict(self.verdict),
            "simulations": self.simulations,
            "efficiency": self.efficiency,
        }
        whole = Archive(header | found | to_header(self.setup), arrays)
        return whole.holding("null_space", self.null_space.state()) if self.null_space else whole

    @classmethod
    def from_archive(cls, archive: Archive, setup: Setup) -> "Law":
        """The inverse of `archive`."""
        law, header = cls.from_state(archive.inner("law") or archive, setup), archive.header
        law.simulations, law.efficiency = header.get("simulations"), header.get("efficiency", 1.0)
        if verdict := header.get("verdict"):
            law.verdict = Verdict(**verdict)
        if state := archive.inner("null_space"):
            law.null_space = NullSpace.from_state(state)
        return law

    def fetch_parts(self) -> None:
        """Read any parts that were left in a work directory, so that `state` is whole."""

    def loaded(self, folder: Path, channel: Channel | None) -> None:
        """Is told where it was loaded from, and which channel was given for it."""

    def copied_from(self, original: Any) -> None:
        """Share with the original of a deep copy what `state` leaves out."""

    def digest(self) -> str:
        """Tells a sampler that was trained on this law's output from one trained on another's."""
        arrays = self.state().arrays
        return fingerprint(
            *(np.reshape(arrays[name], (1, -1)) for name in sorted(arrays) if np.size(arrays[name]))
        )

    def sampler_settings(self) -> dict[str, Any]:
        """The settings that such a sampler takes from this law."""
        return {}


def independent_seeds(seed: Seed, count: int) -> list[Seed]:
    """For several draws on one block of rows."""
    firsts = np.random.default_rng(seed).integers(SIMULATING, size=count).tolist()
    return [(first, seed[1]) for first in firsts]


def _nested(law: Law) -> Archive:
    """The state of a law from outside. Refuses what could be written but not read back."""
    state = law.state()
    if not isinstance(state, Archive):
        raise InputError(
            f"The law's state is a {type(state).__name__}. Return a scsi.methods.Archive."
        )
    arrays = {name: np.asarray(values) for name, values in state.arrays.items()}
    for name in (name for name, values in arrays.items() if values.dtype.hasobject):
        raise InputError(f"In the law's state, {name} is no array of numbers. Give one.")
    try:
        header = as_json(state.header)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The header of the law's state is not JSON ({error}). Give numbers, text, and lists "
            "and dicts of them."
        ) from error
    try:
        law.from_state(Archive(header, dict(arrays)), law.setup)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The law's from_state fails on its own state ({error!r}), so it could not be loaded. "
            "Let state hold all that from_state needs."
        ) from error
    return Archive({}, {}).holding("law", Archive(state.header, arrays))
