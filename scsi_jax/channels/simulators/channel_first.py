"""A user's simulator that takes the channel axis first, in a library that keeps it last."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from scsi_jax.channels.compose import chain
from scsi_jax.channels.inpainting import embed_interpolated, interpolate_gaps
from scsi_jax.core.channel import Channel, Runner, as_observed, from_runner
from scsi_jax.spaces.axes import (
    from_channels_last,
    given_order,
    is_rearranged,
    last_order,
    to_channels_last,
)

_OURS = as_observed, embed_interpolated, interpolate_gaps  # which take their channels last


class _Transposed(Runner):
    """Marks a runner that already takes its channels last."""


@dataclasses.dataclass(frozen=True)
class _Host:
    """Stands for a `Host`, which learns its shapes in the user's order."""

    host: Any
    axes: str

    def prepare(self, x: np.ndarray, known: Any = None) -> None:
        self.host.prepare(from_channels_last(x, self.axes), known)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "host"), name)


def _transposed(stage: Channel, axes: str) -> Channel:
    runner = stage.runner

    def moved(tree: Any, move: Callable[..., Any], batch_axes: int = 0) -> Any:
        """Each array that has as many axes as ``x``."""
        rank = len(axes if move is to_channels_last else last_order(axes, axes)) + batch_axes
        return jax.tree.map(lambda a: move(a, axes) if np.ndim(a) == rank else a, tree)

    def around(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            return moved(function(*moved(arguments, from_channels_last)), to_channels_last)

        return function and call

    def with_known(draw: Any) -> Any:
        """The known facts are the user's own, and stay as they were given."""
        return draw and (lambda key, x, *known: around(lambda x: draw(key, x, *known))(x))

    def in_units(*units: np.ndarray) -> Any:
        given = (from_channels_last(unit, axes) for unit in units)
        return with_known(runner.in_units(*given))  # type: ignore[misc]

    def rows(request: Any) -> Any:
        request = dataclasses.replace(request, x=from_channels_last(request.x, axes))
        return moved(runner.rows(request), to_channels_last, batch_axes=1)  # type: ignore[misc]

    def keeping_nan() -> Runner:
        return _transposed(Channel(runner.keeping_nan()), axes).runner  # type: ignore[misc]

    def back_project(observation: Any, shape: tuple[int, ...]) -> Any:
        return around(lambda y: facts.back_project(y, given_order(shape, axes)))(observation)

    facts: Any = stage.structure
    changes = {
        "draw": with_known(runner.draw),
        "given": with_known(runner.given),
        "in_units": runner.in_units and in_units,
        "rows": runner.rows and rows,
        "keeping_nan": runner.keeping_nan and keeping_nan,
        "hosts": tuple(_Host(host, axes) for host in runner.hosts),
    }
    return from_runner(
        _Transposed(**vars(runner) | changes),
        dataclasses.replace(
            facts, back_project=facts.back_project and back_project, invert=around(facts.invert)
        ),
        *(part if part in _OURS else around(part) for part in (stage.embed, stage.guess)),
    )


def on_channels_last(channel: Channel, axes: str | None) -> Channel:
    """The channel as a method runs it, where the user's code takes and gives these ``axes``.

    Built-in stages take their channels last as they are.
    """
    if not (axes and is_rearranged(axes)):
        return channel
    stages = (
        stage
        if stage.runner.spec or type(stage.runner) is _Transposed
        else _transposed(stage, axes)
        for stage in channel.stages
    )
    return chain(*stages)
