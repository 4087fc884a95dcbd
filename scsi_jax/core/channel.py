"""What a channel is, and how a batch passes through one."""

import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch, Latent, Observation, named, namespace
from scsi_jax.core.structure import Marker, Structure, marked_mask
from scsi_jax.errors import InputError, require_real

Simulate = Callable[[PRNGKeyArray, Float[Array, "*signal"]], Observation]
Draw = Callable[[PRNGKeyArray, Float[Array, "*signal"]], Batch]
Given = Callable[[PRNGKeyArray, Float[Array, "*signal"], Any], Batch]
Embed = Callable[[PRNGKeyArray, Observation], Float[Array, "*signal"]]
Adapter = Callable[[Callable[..., Any]], Callable[..., Any]]
Guess = Callable[[Float[Array, "*signal"], Latent], Float[Array, "*signal"]]

_UNKNOWN = Structure()
_COUNTING = threading.Lock()


def as_observed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
    """The embedding of a channel whose observations already lie in the signal's space."""
    return observation.y


@dataclasses.dataclass
class Tally:
    """The count of simulations.

    Attributes:
        calls: How many examples have been simulated.
        failed: How many of those failed, and were left out or simulated again.
        error: Why the first of them failed.
    """

    calls: int = 0
    failed: int = 0
    error: InputError | None = None

    def add(self, calls: int, failed: int = 0, error: InputError | None = None) -> None:
        with _COUNTING:  # Several devices call a host simulator at once.
            self.calls, self.failed = self.calls + calls, self.failed + failed
            self.error = self.error or error


class Host(Protocol):
    """A simulator that runs outside XLA, where it can neither be traced nor raise."""

    tally: Tally  # of all its calls, and of its failures in training

    def prepare(self, x: Float[np.ndarray, "*signal"], known: Any = None) -> None:
        """Learn the shapes of the outputs from one example."""

    def raise_if_failed(self) -> None:
        """Raise and forget the first failure since the last call."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runner:
    """How the library runs a channel and saves it. Calling it is the channel's ``simulate``.

    This says nothing about the instrument, which is the job of a `Structure`.

    Attributes:
        draw: ``draw(key, x)`` is ``simulate``, with the latents and any mask by name.
        given: ``given(key, x, known)`` is ``draw`` with one row of known facts, or None. It may
            also say whether the row was detected, where ``draw`` would raise.
        known: Whether the simulator takes such facts.
        in_units: ``in_units(shift, scale)`` gives a ``draw`` that takes and returns standardised
            values, for a simulator that can convert them in float64. A second shift and scale
            are those of ``y``, if they differ.
        rows: Runs a host simulator on NumPy rows, with no JAX in between.
        hosts: The simulators that ``draw`` calls on the host.
        source: The user's function, which error messages point to.
        stages: The parts of a chain.
        spec: JSON from which the channel can be built again, if it holds no user code.
        made_with: The ``embed``, ``guess`` and ``structure`` that ``stages`` and ``spec`` give.
        keeping_nan: Gives the same host simulator, for which NaN in ``y`` is no failure.
        rewrap: ``rewrap(adapter)`` runs ``adapter(fn)`` in place of the user's function ``fn``.
        is_batched: Whether that function takes a batch.
        is_paired: Whether it is behind an adapter from pairs of real values to complex ones.
        inner: The channel as the user gave it, if `fit` has aligned or identified that.
    """

    draw: Draw
    given: Given | None = None
    known: Literal["unused", "optional", "required"] = "unused"
    in_units: Callable[..., Draw] | None = None
    rows: Callable[..., Any] | None = None
    hosts: tuple[Host, ...] = ()
    source: Callable[..., Any] | None = None
    stages: "tuple[Channel, ...]" = ()
    spec: dict[str, Any] | None = None
    made_with: tuple[Embed, Guess | None, Structure] = (as_observed, None, _UNKNOWN)
    keeping_nan: "Callable[[], Runner] | None" = None
    inner: "Channel | None" = None
    rewrap: "Callable[[Adapter], Runner] | None" = None
    is_batched: bool = False
    is_paired: bool = False

    def __call__(self, key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        require_real(x, "x")
        return self.draw(key, x).observation()

    def draw_given(self, key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any = None) -> Batch:
        if self.given is None:
            return self.draw(key, x)
        return self.given(key, x, None if self.known == "unused" else known)

    @property
    def calls(self) -> int:
        """How many examples its Python code has simulated so far. JAX code is not counted."""
        return max((host.tally.calls for host in self.hosts), default=0)

    def with_mask(self) -> "Runner":
        """The same simulator, with its last latent read as a mask."""

        def split(run: Any) -> Any:
            return run and (lambda *arguments: _split_mask(run(*arguments)))

        in_units = self.in_units
        return dataclasses.replace(
            self,
            draw=split(self.draw),
            given=split(self.given),
            rows=split(self.rows),
            in_units=in_units and (lambda *units: split(in_units(*units))),
        )

    def with_marker(self, marker: Marker) -> "Runner":
        """The same simulator, with the mask that the marker shows."""
        own = self.keeping_nan() if np.isnan(marker.value) and self.keeping_nan else self

        def marked(draw: Any, *units: np.ndarray) -> Any:
            def run(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any = None) -> Batch:
                given = () if known is None and draw is not own.given else (known,)
                return _with_marked_mask(draw(key, x, *given), marker, known, *units[-2:])

            return draw and run

        def rows(request: Any) -> Any:
            found = own.rows(request)  # type: ignore[misc]
            if not found.detected.any():
                return found
            marked = _with_marked_mask(found, marker, request.known)
            marked.y[~found.detected], marked.mask[~found.detected] = np.nan, 0
            return marked

        return dataclasses.replace(
            self,
            draw=marked(own.draw),
            given=marked(own.given),
            rows=own.rows and rows,
            in_units=own.in_units and (lambda *units: marked(own.in_units(*units), *units)),  # type: ignore[misc]
            hosts=own.hosts,
        )


def _with_marked_mask(result: Any, marker: Marker, known: Any, *units: np.ndarray) -> Any:
    """A `Batch` or `Simulated` rows, with 0 in ``y`` where the mask is."""
    seen = marked_mask(marker, Batch(result.y, latents=result.latents, known=known), *units)
    y = namespace(result.y).where(seen, result.y, 0)
    return result._replace(y=y, mask=seen.astype(y.dtype))


def _split_mask(result: Any) -> Any:
    """A `Batch` or `Simulated` rows, with the last latent moved to ``mask``."""
    *latents, (_, mask) = result.latents.items() or [("", None)]
    if mask is None and not isinstance(result, Batch) and not result.detected.any():
        return result  # No row came back to show the latents.
    if mask is None or mask.shape not in (result.y.shape, (*result.y.shape[:-1], 1)):
        raise InputError(
            f"The structure says masked=True, but the simulator gave y of shape {result.y.shape} "
            f"and {'no latent' if mask is None else f'a last latent of shape {mask.shape}'}. "
            "Return (y, mask), where the mask has the shape of y, or a last axis of 1 for colours."
        )
    return result._replace(mask=mask.astype(result.y.dtype), latents=OrderedDict(latents))


@dataclasses.dataclass(frozen=True)
class Channel:
    """A random corruption, as pure functions of one example.

    `dataclasses.replace` with another ``simulate`` forgets the structure, unless it is given a new
    one. With another ``embed``, it forgets the structure's ``invert``.

    Attributes:
        simulate: ``simulate(key, x) -> Observation``, in the units of the data.
        embed: ``embed(key, observation)`` places an observation in the signal's space, where the
            interpolant ends. A model hands it standardised values, so unit noise fits any data.
        guess: Optional. ``guess(x, latent)`` is a cheap first estimate of the signal from a
            standardised point of the interpolant. Small networks learn a correction to it.
        structure: What is known about the corruption.
    """

    simulate: Simulate
    embed: Embed = as_observed
    guess: Guess | None = None
    structure: Structure = dataclasses.field(default=_UNKNOWN, kw_only=True)
    runner: Runner = dataclasses.field(init=False, repr=False, compare=False)
    # The simulate, structure and hosts of the channel that `dataclasses.replace` copied this from.
    _copied: Any = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(structure := self.structure, Structure):
            raise InputError(f"structure is {structure!r}. Give a scsi.channels.Structure.")
        simulate, inherited, hosts = self._copied or (self.simulate, None, ())
        if structure is inherited and self.simulate is not simulate:
            structure = _UNKNOWN
        # A function that replaces another may still call it, so its hosts are still watched.
        runner = (
            self.simulate if isinstance(self.simulate, Runner) else _plain(self.simulate, hosts)
        )
        own = runner.made_with[-1]
        structure = own if structure is _UNKNOWN else structure
        if (self.embed, self.guess, structure) != runner.made_with:
            runner = dataclasses.replace(runner, stages=(), spec=None)
            if structure is own and own.invert:
                structure = dataclasses.replace(own, invert=None)
        if structure.masked and not own.masked:
            runner = (
                runner.with_marker(structure.marker) if structure.marker else runner.with_mask()
            )
        elif own.masked and not structure.masked:
            structure = dataclasses.replace(structure, masked=True)
        copied = self.simulate, structure, runner.hosts
        vars(self).update(structure=structure, runner=runner, _copied=copied)

    @property
    def stages(self) -> "tuple[Channel, ...]":
        """The parts of a chain, or else the channel itself."""
        return self.runner.stages or (self,)


def _plain(simulate: Simulate, hosts: tuple[Host, ...]) -> Runner:
    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if not isinstance(found := simulate(key, x), tuple) or len(found) != 2:
            raise InputError(
                f"The channel's simulate returned a {type(found).__name__}. Return "
                "Observation(y, latent); from_jax wraps a function that returns y."
            )
        y, latent = found
        for values in jax.tree.leaves(found):
            require_real(values, "What the channel's simulate returned")
        return Batch(y, latents=named(latent))

    return Runner(draw, hosts=hosts)


def from_runner(
    runner: Runner, structure: Structure, embed: Embed = as_observed, guess: Guess | None = None
) -> Channel:
    """The channel of a runner whose ``draw`` already gives any mask that the structure declares."""
    runner = dataclasses.replace(runner, made_with=(embed, guess, structure))
    return Channel(runner, embed, guess)


def as_given(channel: Channel) -> Channel:
    """The channel before `fit` aligned or identified it."""
    return as_given(channel.runner.inner) if channel.runner.inner else channel


def final_masks(stages: Sequence[Channel]) -> list[int]:
    """The places in a chain of the masks that only pointwise stages follow."""
    known = [stage.structure for stage in stages]
    mixing = max((i for i, facts in enumerate(known) if not facts.pointwise), default=0)
    return [i for i, facts in enumerate(known) if facts.masked and i >= mixing]


def require_channel(channel: Any) -> None:
    if not isinstance(channel, Channel):
        raise InputError(
            f"Expected a channel, but got {type(channel).__name__}. Call a factory such as "
            "scsi.channels.gaussian_noise(0.5), or wrap your own function with "
            "scsi.channels.from_numpy or from_jax."
        )


def simulate_batch(
    key: PRNGKeyArray, channel: Channel, x: Float[Array, "batch *signal"]
) -> Observation:
    with jax.default_matmul_precision("highest"):  # Also for a Channel that a user wrote.
        return jax.vmap(channel.simulate)(jax.random.split(key, len(x)), x)


def draw_batch(
    key: PRNGKeyArray,
    draw: Callable[..., Batch],
    x: Float[Array, "batch *signal"],
    known: Any = None,
) -> Batch:
    """Each example is drawn with its own key, and its own row of any ``known``."""
    with jax.default_matmul_precision("highest"):
        return jax.vmap(draw)(jax.random.split(key, len(x)), x, *([] if known is None else [known]))


def batch_size(observations: Any) -> int:
    """How many a batch holds. A bare array is refused, since it has no place for latents."""
    if not hasattr(observations, "y"):
        raise InputError(
            f"The observations are of the type {type(observations).__name__}. Give "
            "scsi.Observation(y), or scsi.Observation(y, latent)."
        )
    return len(observations.y)


def embed_batch(
    key: PRNGKeyArray, channel: Channel, observations: Any
) -> Float[Array, "batch *signal"]:
    if not hasattr(channel, "embed"):
        raise InputError(
            "The core takes a Channel. Wrap a function in channels.from_numpy or channels.from_jax."
        )
    x = jax.vmap(channel.embed)(jax.random.split(key, batch_size(observations)), observations)
    require_real(x, "The embedded observations")
    return x
