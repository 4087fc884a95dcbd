"""A channel of complex values, as one of the pairs of real values that a method sees.

A user's function gets complex arrays, and may return them. A built-in channel that is linear
works on the pairs as they are, so noise strikes each part on its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsi_jax.arrays import dense, is_mapping
from scsi_jax.channels.compose import chain
from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.adapting import adapted
from scsi_jax.channels.simulators.known import as_rows
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.channels.simulators.user_code import Detected
from scsi_jax.core.batch import Observation, named
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.spaces.pairing import Pairing, Pairings, is_complex, pairing_of
from scsi_jax.spaces.shapes import Shape, has_channel_axis

_TRIED = 16  # examples, of which a simulator that selects should detect one


def _as_array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(dense(value))


def _each(function: Callable[[Any], Any], latent: Any) -> Any:
    """A function of each array of a latent. A list is one array."""
    if is_mapping(latent):
        return {name: _each(function, part) for name, part in latent.items()}
    if isinstance(latent, tuple):
        return tuple(_each(function, part) for part in latent)
    return None if latent is None else function(latent)


class _Outputs(InputError):
    """Carries the pairings of ``y`` and of each latent out of a simulator's first call.

    As an error, it passes through JAX's trace and through a worker in another process.
    """


@dataclasses.dataclass(eq=False)
class _Adapter:
    """The user's function on pairs.

    Attributes:
        takes: The pairings of ``x`` and of the known facts, and the kind of ``y`` to expect.
        has_mask: Whether the last latent is a mask, which must go with the pairs of ``y``.
        is_trial: Whether to stop at the first observation, and raise its `_Outputs`.
    """

    __wrapped__: Callable[..., Any]
    takes: Pairings
    has_mask: bool
    is_trial: bool
    is_batched: bool

    def __call__(self, source: Any, x: Any, *known: Any) -> Any:
        x = self.takes.x.join(x) if self.takes.x else x
        return self._in_pairs(self.__wrapped__(source, x, *map(self._joined, known)))

    def _joined(self, known: Any, name: str = "") -> Any:
        if is_mapping(known):
            return {key: self._joined(values, key) for key, values in known.items()}
        return self.takes.known[name].join(known) if name in self.takes.known else known

    def _pairing(self, values: Any) -> Pairing:
        return pairing_of(values.shape[self.is_batched :], self.takes.axes)

    def _split(self, values: Any) -> Any:
        array = _as_array(values)
        return self._pairing(array).split(array) if is_complex(array) else values

    def _in_pairs(self, output: Any) -> Any:
        if isinstance(output, Detected):
            return Detected(self._in_pairs(output.y), output.detected)
        if isinstance(output, tuple) and len(output) != 2:
            return output  # Whoever reads it says what is wrong.
        y, latent = output if isinstance(output, tuple) else (output, None)
        if isinstance(y, Detected):
            return Detected(self._in_pairs((y.y, latent)), y.detected)
        if y is None:
            return None
        if self.is_trial:
            arrays = map(_as_array, (y, *named(latent).values()))
            raise _Outputs([self._pairing(a) if is_complex(a) else None for a in arrays])
        latent = _each(self._split, latent)
        if not self.takes.y or (y := _as_array(y)).dtype.kind not in "biufc":
            return y, latent
        pairing = self._pairing(y)
        if self.has_mask and latent is not None:
            *_, last = named(latent).values()
            latent = _each(lambda a: _of_pairs(a, y, pairing) if a is last else a, latent)
        return pairing.split(y + 0j), latent


def _of_pairs(mask: Any, y: Any, pairing: Pairing) -> Any:
    """A mask of the complex ``y``, as one of its pairs."""
    if (mask := _as_array(mask)).shape != y.shape:
        return mask
    return pairing.split(mask * (1 + 1j)) if pairing.channels else mask[..., None]


def _paired(stage: Channel, takes: Pairings, is_trial: bool) -> Channel:
    facts, batched = stage.structure, stage.runner.is_batched
    if (facts.invert or facts.error_bars or facts.limits) and (takes.x or takes.y):
        raise InputError(
            "The structure declares invert, error_bars or limits, which describe real values. "
            "Leave those out for complex ones."
        )

    def back_project(observation: Observation, shape: Shape) -> Any:
        y, x = observation.y, takes.x
        found = facts.back_project(  # type: ignore[misc]
            observation._replace(y=takes.y.join(y) if takes.y else y),
            x.complex_shape(shape) if x else shape,
        )
        return x.split(found + 0j) if x else found.real

    def adapter(fn: Callable[..., Any]) -> _Adapter:
        return _Adapter(fn, takes, facts.masked and not facts.marker, is_trial, batched)

    found = adapted(stage, adapter, back_project=facts.back_project and back_project)
    return Channel(dataclasses.replace(found.runner, is_paired=True), found.embed, found.guess)


def _require_linear(stage: Channel) -> None:
    if not (stage.structure.linear or stage.structure.exact) or stage.structure.limits:
        name = (stage.runner.spec or {}).get("name")
        raise InputError(
            f"The channel {name} takes real values, and these are complex. Write that stage as a "
            "function of your own, which gets them as they are."
        )


def axes_for(channel: Channel, shape: Shape) -> str | None:
    """Letters that put the pairs on an axis of their own, if a built-in stage needs them there."""
    facts = (stage.structure for stage in channel.stages if not has_user_code(stage))
    needs_grid = any(each.masked or not each.pointwise for each in facts)
    return "YX"[-len(shape) :] if needs_grid and not has_channel_axis(shape) else None


def on_pairs(channel: Channel, pairings: Pairings, is_trial: bool = False) -> Channel:
    """The channel as a method runs it. Its last function of the user's gives the kind of ``y``.

    Args:
        is_trial: That last function raises what it would return, for `output_pairings`.
    """
    if not (pairings or is_trial) or any(stage.runner.is_paired for stage in channel.stages):
        return channel
    own = [i for i, stage in enumerate(channel.stages) if has_user_code(stage)]
    stages, present = list(channel.stages), pairings.x
    for i, stage in enumerate(stages):
        if i in own:
            gives = pairings.y if i == own[-1] else present
            takes = dataclasses.replace(pairings, x=present, y=gives)
            stages[i], present = _paired(stage, takes, is_trial and i == own[-1]), gives
        elif stage.structure.operator:
            present = pairings.y or Pairing()
        elif present:
            _require_linear(stage)
    return chain(*stages)


def output_pairings(
    channel: Channel, given: Pairings, x: np.ndarray, known: Any
) -> list[Pairing | None]:
    """Those of ``y`` and of the latents of the user's function, by trying it on the pairs ``x``.

    Args:
        given: Those of ``x`` and ``known``.
    """
    if not has_user_code(channel):
        if any(stage.structure.operator for stage in channel.stages):
            return [next(iter(given.known.values()), Pairing())]
        return [given.x]
    known = jax.tree.map(lambda facts: facts[:_TRIED], as_rows(known, len(x)))
    try:
        simulate_rows(on_pairs(channel, given, is_trial=True), x[:_TRIED], 0, known)
    except _Outputs as found:
        return list(found.args[0])
    return [given.x]
