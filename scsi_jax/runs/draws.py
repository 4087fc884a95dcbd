"""Posterior draws as files: the draws, their summaries and a picture."""

import contextlib
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax import io, plots
from scsi_jax.arrays import as_magnitudes
from scsi_jax.errors import require_between, require_integer, require_seed
from scsi_jax.io.registry import suffix_of
from scsi_jax.io.volumes import Volume
from scsi_jax.io.writers import move_beside
from scsi_jax.methods import magnitudes
from scsi_jax.plots.volumes import middle_planes
from scsi_jax.runs.run import Run
from scsi_jax.spaces.labels import as_written
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store import workdir

_VALUES_PER_SUMMARY = 2**22  # It only bounds the memory.
_PICTURED_OBSERVATIONS, _PICTURED_DRAWS = 16, 1000


def _beside(output: str, label: str, suffix: str | None = None) -> Path:
    path = Path(output)
    own = ".ome.zarr" if path.name.endswith(".ome.zarr") else suffix_of(path)
    return path.with_name(f"{path.name.removesuffix(own)}-{label}{suffix or own}")


def _stored_shape(output: str, shape: Shape, is_long: bool) -> Shape:
    """A table or a stack of pictures has no axis for the draws, which then follow one another."""
    return (
        shape if io.can_hold(output, shape) and not is_long else (shape[0] * shape[1], *shape[2:])
    )


def _summary(draws: np.ndarray, statistic: Any) -> Iterator[np.ndarray]:
    """A statistic over the first axis, from a bounded number of values at a time."""
    n, m, *shape = draws.shape
    flat, size = draws.reshape(n, m, -1), math.prod(shape)
    width = max(1, _VALUES_PER_SUMMARY // n)
    for start in range(0, m, step := max(1, width // size)):
        block = flat[:, start : start + step]
        parts = [
            statistic(np.asarray(block[..., i : i + width], np.result_type(draws, float)), axis=0)
            for i in range(0, size, width)
        ]
        found = np.concatenate(parts, axis=-1).reshape(-1, *shape)
        yield found.astype(
            np.result_type(draws if np.iscomplexobj(found) else draws.real, np.float32)
        )


def _statistics(levels: Sequence[float], count: int) -> dict[str, Any]:
    def quantile(level: float) -> Any:
        return lambda x, axis: np.quantile(as_magnitudes(x, "The draws"), level, axis=axis)

    for level in levels:
        require_between(0, 1, "[]", **{"An entry of --quantiles": level})
    moments = {"mean": np.mean, "std": lambda x, axis: np.std(x, axis, ddof=min(1, count - 1))}
    return moments | {f"q{100 * level:02g}": quantile(level) for level in levels}


@contextlib.contextmanager
def _scratch_beside(output: str) -> Iterator[None]:
    """Many draws lie in a temporary file, and the output's disk is the one with room for them."""
    places, usual = Path(output).expanduser().resolve().parents, tempfile.tempdir
    tempfile.tempdir = str(next(place for place in places if place.exists()))
    try:
        yield
    finally:
        tempfile.tempdir = usual


def write_draws(
    run: Run,
    output: str,
    given: Mapping[str, Any],
    count: int,
    seed: int = 0,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    config: str = "",
    with_ids: bool = False,
) -> str:
    """Write ``count`` posterior draws for each observation, and say what was written.

    Args:
        run: Whose model draws them.
        output: Beside it go the mean, the standard deviation, the quantiles and a picture.
        given: What `Run.read` returned.
        levels: Those of the quantiles.
        config: That of the sampler, as for `Run.posterior`.
        with_ids: Write the draws one after another, each with the other columns of its row.
    """
    require_integer(1, **{"--count": count})
    require_seed(seed)
    statistics, picture = _statistics(levels, count), _beside(output, "picture", ".png")
    shape = count, *run.result_shape(given)
    run.check_output(output, stored := _stored_shape(output, shape, with_ids))
    for label in statistics:
        run.check_output(_beside(output, label), shape[1:])
    run.check_output(picture, (1, 8, 8))
    # The user named only the output itself.
    ledger = workdir.ledger(picture.expanduser().parent)
    sides = {label: _beside(output, label).expanduser() for label in statistics}
    ledger.require_free(picture.expanduser(), *sides.values())

    model, summary = run.posterior(config)
    observations = model.law.read(**given)
    like = model.law.written_like(observations)
    assert like is not None
    with _scratch_beside(output):
        found = model.law.widened_draws(observations, count, seed)
    x = model.law.as_given(found)
    if isinstance(like, Volume):  # Its draws are written as the frames of its file.
        x, like = like.unmatched(x), like.origin
    (draws,), as_drawn = as_written([x], like, model.space, stored != shape)
    if stored == shape:
        io.write(output, (like.unmatched(draw[None]) for draw in draws), shape=shape)
    else:
        long = as_drawn[np.tile(np.arange(len(like)), count)] if with_ids else as_drawn
        io.write(output, iter(draws), long, shape=stored)
    (scores,), _ = as_written([x], like, model.space, False)
    for label, statistic in statistics.items():
        with ledger.replacing(sides[label]) as draft:
            io.write(draft, _summary(scores, statistic), like, shape=shape[1:])
            move_beside(draft, sides[label])
    first = observations.take(np.arange(min(len(observations), _PICTURED_OBSERVATIONS)))
    shown = magnitudes.of_observations(model.law, first)
    some = magnitudes.of_signals(model.law, found[:_PICTURED_DRAWS, : len(shown)])
    shown, some = middle_planes(shown), middle_planes(some, batch_axes=2)
    with ledger.replacing(picture.expanduser()) as draft:
        plots.save(plots.posterior(shown, some, columns=model.columns), draft)
    return (
        f"{summary}Wrote {count:,} draws for each of {len(observations):,} observations to "
        f"{output}, and beside it: {', '.join(_beside(output, s).name for s in statistics)}.\n"
        f"Picture: {picture}"
    )
