"""What a channel is, and how a batch passes through one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar, Shaped

from scsi_jax.arrays import as_real, dense
from scsi_jax.core.batch import Batch, Latent, Observation, named
from scsi_jax.errors import InputError, is_traced, require_real
from scsi_jax.spaces.shapes import Shape

Simulate = Callable[[PRNGKeyArray, Float[Array, "*signal"]], Observation]
Draw = Callable[[PRNGKeyArray, Float[Array, "*signal"]], Batch]
Given = Callable[[PRNGKeyArray, Float[Array, "*signal"], Any], Batch]
Embed = Callable[[PRNGKeyArray, Observation], Float[Array, "*signal"]]
Guess = Callable[[Float[Array, "*signal"], Latent], Float[Array, "*signal"]]
BackProject = Callable[[Observation, Shape], Float[Array, "*signal"]]
Invert = Callable[[Observation, Scalar], Float[Array, "*signal"]]


def as_observed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
    """The embedding of a channel whose observations already lie in the signal's space."""
    return observation.y


class Host(Protocol):
    """A simulator that runs outside XLA, where it can neither be traced nor raise."""

    calls: int  # How many examples it has simulated so far.
    repeated: int  # How many of those failed in training, and were simulated again.
    first_repeated: InputError | None  # Why the first of them failed.

    def prepare(self, x: Float[np.ndarray, "*signal"], known: Any = None) -> None:
        """Learn the shapes of the outputs from one example."""

    def raise_if_failed(self) -> None:
        """Raise and forget the first failure since the last call."""


@dataclasses.dataclass(frozen=True)
class Channel:
    """A random corruption, as pure functions of one example.

    Attributes:
        simulate: ``simulate(key, x) -> Observation``, in the units of the data.
        embed: ``embed(key, observation)`` places an observation in the signal's space, where the
            interpolant ends. A model hands it standardised values, so unit noise fits any data.
        guess: Optional. ``guess(x, latent)`` is a cheap first estimate of the signal from a
            standardised point of the interpolant. Small networks learn a correction to it.
    """

    simulate: Simulate
    embed: Embed = as_observed
    guess: Guess | None = None
    # A simulate that replaces this one may still call it, so its failures are still looked for.
    _hosts: tuple[Host, ...] = dataclasses.field(default=(), repr=False, compare=False)


@dataclasses.dataclass(frozen=True)
class Traits:
    """What the library knows about a channel. Its functions carry this, so it leaves with them.

    Attributes:
        draw: ``draw(key, x)`` is ``simulate``, with the latents and any mask by name.
        pointwise: Each value is corrupted on its own, and there is no latent but a mask.
        masked: It ends in a mask.
        exact: What was seen equals the signal.
        spec: JSON from which the channel can be built again, if it holds no user code.
        stages: The parts of a chain.
        in_units: ``in_units(shift, scale)`` gives a ``draw`` that takes and returns standardised
            values, for a simulator that can convert them in float64. A second shift and scale
            are those of ``y``, if they differ.
        source: The user's function, which error messages point to.
        hosts: The simulators that ``draw`` calls on the host.
        back_project: ``back_project(observation, shape)`` is a cheap, deterministic first estimate
            of one signal of that shape, where ``y`` has another. Both are in the units of the data.
        helpers: How many of ``embed`` and ``guess`` were made together with ``draw``.
        given: ``given(key, x, known)`` is ``draw`` with one row of known facts, or None. It may
            also say whether the row was detected, where ``draw`` would raise.
        known: Whether the simulator takes such facts.
        rows: Runs a host simulator on NumPy rows, with no JAX in between.
        severity: ``severity(latent)`` is the size of the corruption, over its usual size, for a
            channel with one number as its latent. It also holds for latents that are never drawn.
        invert: ``invert(observation, variance)`` can take the place of ``embed``. It works in the
            units of the data, and suits itself to any noise of that variance that came afterwards.
    """

    draw: Draw
    pointwise: bool = False
    masked: bool = False
    exact: bool = False
    spec: dict[str, Any] | None = None
    stages: tuple[Channel, ...] = ()
    in_units: Callable[..., Draw] | None = None
    source: Callable[..., Any] | None = None
    hosts: tuple[Host, ...] = ()
    back_project: BackProject | None = None
    helpers: int = 0
    given: Given | None = None
    known: Literal["unused", "optional", "required"] = "unused"
    rows: Callable[..., Any] | None = None
    severity: Callable[[Array], Array] | None = None
    invert: Invert | None = None

    def draw_given(self, key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any = None) -> Batch:
        if self.given is None:
            return self.draw(key, x)
        return self.given(key, x, None if self.known == "unused" else known)


def final_masks(stages: Sequence[Traits]) -> list[int]:
    """The places in a chain of the masks that only pointwise stages follow."""
    mixing = max((i for i, kind in enumerate(stages) if not kind.pointwise), default=-1)
    return [i for i, kind in enumerate(stages) if kind.masked and i > mixing]


@dataclasses.dataclass(frozen=True, eq=False)
class _Described:
    """One of a channel's functions, with the traits of the channel that it was made for."""

    function: Callable[..., Any]
    traits: Traits

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def _helpers(embed: Embed, guess: Guess | None) -> list[Any]:
    return [function for function in (embed, guess) if function not in (as_observed, None)]


def described(known: Traits, embed: Embed = as_observed, guess: Guess | None = None) -> Channel:
    """The channel that has these traits."""
    known = dataclasses.replace(known, helpers=len(_helpers(embed, guess)))

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        require_real(x, "x")
        return known.draw(key, x).observation()

    return Channel(
        _Described(simulate, known),
        embed if embed is as_observed else _Described(embed, known),
        guess and _Described(guess, known),
        known.hosts,
    )


def _real(observation: Observation) -> Observation:
    for values in jax.tree.leaves(observation):
        require_real(values, "What the channel's simulate returned")
    return observation


def traits(channel: Channel) -> Traits:
    """Those of ``simulate``. With another ``embed`` or ``guess``, a channel is the user's own."""
    if not isinstance(channel.simulate, _Described):

        def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
            y, latent = _real(channel.simulate(key, x))
            return Batch(y, latents=named(latent))

        return Traits(draw, hosts=channel._hosts)
    known = channel.simulate.traits
    found = [getattr(helper, "traits", None) for helper in _helpers(channel.embed, channel.guess)]
    if found == [known] * known.helpers:
        return known
    return dataclasses.replace(known, spec=None, stages=(), invert=None)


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


def embed_batch(
    key: PRNGKeyArray, channel: Channel, observations: Any
) -> Float[Array, "batch *signal"]:
    x = jax.vmap(channel.embed)(jax.random.split(key, len(observations.y)), observations)
    require_real(x, "The embedded observations")
    return x


def as_examples(x: Shaped[ArrayLike, "batch *signal"]) -> Float[Array, "batch *signal"]:
    if np.ma.isMaskedArray(x) and np.asarray(x).dtype == np.uint8:
        x = x / 255  # NaN needs floats, which nothing would know for pixels.
    x = dense(x) if isinstance(x, jax.Array) or is_traced(x) else as_real(x, "x")
    x = jnp.asarray(np.asarray(x, float) if getattr(x, "dtype", None) == np.longdouble else x)
    require_real(x, "x")
    if x.ndim < 2:
        raise InputError(
            f"x has shape {x.shape}, but observe takes a batch with examples along the first "
            "axis. Use x[None] for one example, or x[:, None] for examples of one value each."
        )
    return x / 255 if x.dtype == jnp.uint8 else x.astype(jnp.result_type(x, jnp.float32))


def observe(
    key: PRNGKeyArray, channel: Channel, x: Shaped[ArrayLike, "batch *signal"]
) -> Observation:
    """As `simulate_batch`, but raise what a host simulator raised, unless this is traced."""
    require_channel(channel)
    x = as_examples(x)
    hosts = traits(channel).hosts
    first = traits((traits(channel).stages or (channel,))[0])
    if first.hosts and first.source and len(x) and not isinstance(x, jax.core.Tracer):
        example = np.asarray(x)[0]
        if np.isfinite(example).all():
            first.hosts[0].prepare(example)
    observation = _real(simulate_batch(key, channel, x))
    if hosts and not is_traced(observation):
        jax.block_until_ready(observation)
        for host in hosts:
            host.raise_if_failed()
    return observation
