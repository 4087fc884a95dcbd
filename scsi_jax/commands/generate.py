"""``scsi generate``: new clean examples, in flat memory."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.commands import report
from scsi_jax.commands.progress import with_progress
from scsi_jax.commands.stages import Parent, Stage, finished, saved_sampler, typed_settings
from scsi_jax.config.loading import split_name
from scsi_jax.errors import InputError, require_integer, require_seed
from scsi_jax.evaluation.nearness import nearest, nearness
from scsi_jax.evaluation.plots import plot_grid
from scsi_jax.generator import Generator
from scsi_jax.io import files
from scsi_jax.io.lazy import LazyRows, Rows
from scsi_jax.io.table import named
from scsi_jax.training import storage
from scsi_jax.training.job import Job, generator_job
from scsi_jax.training.observations import Observations, read_examples
from scsi_jax.training.preparation import prepare_generator

Draw = Callable[[int, int], Iterator[np.ndarray]]
"""``draw(count, seed)`` gives batches of new clean examples."""

_COMPARED = 1000
_VALUES_PER_ROUND = 2**20


def _zero_filled(observations: Observations) -> Observations:
    """Observations as complete examples, with their latents and any mask as the condition."""

    def part(i: int, shape: tuple[int, ...]) -> LazyRows:
        def read(rows: np.ndarray) -> np.ndarray:
            y, latents = observations.take(rows)
            return np.nan_to_num([y, *latents][i])

        return LazyRows((len(observations), *shape), np.dtype(np.float64), read)

    layout = observations.layout
    shapes = [layout.shape, *(shape for shape, _ in layout.latents)]
    y, *latents = (part(i, shape) for i, shape in enumerate(shapes))
    return read_examples(y, "The observations", tuple(latents))


def _via_observations(parent: Parent, generator: Generator, count: int, seed: int) -> Iterator[Any]:
    """New observations, under the latents of real ones picked at random, and then restored."""
    model, rng = parent.model, np.random.default_rng(seed)
    layout = model._drift.layout
    size = max(1, _VALUES_PER_ROUND // math.prod(layout.shape))
    for start in range(0, count, size):
        n, seeds = min(size, count - start), rng.integers(2**31, size=2).tolist()
        latents: tuple[np.ndarray, ...] = ()
        if layout.latents:
            real = parent.data.train
            latents = tuple(real.take(rng.integers(len(real), size=n))[1])
        yield model.restore(generator.sample(n, seeds[0], latents=latents), latents, seeds[1])


def _draw(parent: Parent | None, generator: Generator, route: str) -> Draw:
    if parent and route == "observations":
        return functools.partial(_via_observations, parent, generator)
    latents = generator._read_latents(1, None)
    return lambda count, seed: generator._batches(count, seed, latents)


def _report(parent: Parent, draw: Draw, restored: Rows, folder: Path) -> tuple[Any, str]:
    generated, scale = np.concatenate(list(draw(_COMPARED, 0))), parent.model._drift.units.scale
    pictures, columns = folder / "pictures", parent.model_columns
    pictures.mkdir(exist_ok=True)
    if report.kind_of(np.asarray(restored[:_COMPARED])) == "images":
        plot_grid(pictures / "generated.png", generated)
    else:
        panels = {"restored": np.asarray(restored[:_COMPARED]), "generated": generated}
        report.save_picture(pictures / "generated.png", panels, columns)
    if report.kind_of(np.asarray(restored[:_COMPARED])) != "points":
        neighbours = restored[nearest(generated[:16], restored, scale)[1]]
        panels = {"generated": generated[:16], "nearest in training": neighbours}
        report.save_picture(pictures / "nearest.png", panels)
    if (held_out := parent.restored_held_out()) is None:
        return None, "No report on memorisation: the run held out no observations."
    try:
        found = nearness(generated, restored, held_out, scale=scale)
    except InputError as error:
        return None, f"No report on memorisation. {error}"
    figures = {k: v if math.isfinite(v) else None for k, v in dataclasses.asdict(found).items()}
    return figures, str(found)


def _stage(parent: Parent, config: str, route: str) -> Stage:
    def job(restored: Rows, settings: Mapping[str, Any]) -> Job:
        if route == "observations":
            examples = _zero_filled(parent.data.train)
            settings = {**settings, "train.flip": False}  # a channel need not be symmetric
        else:
            examples = read_examples(restored, "The restored examples")
        seed = parent.config.seed
        return generator_job(prepare_generator(examples, settings, seed), examples, seed)

    file, size = split_name(config)
    parts = ["generator", Path(file).stem, size, route if route == "observations" else ""]
    return Stage(
        "-".join(filter(None, parts)),
        job,
        lambda generator, *rest: _report(parent, _draw(parent, generator, route), *rest),
    )


def run(
    workdir: str,
    count: int,
    output: str,
    seed: int,
    route: str,
    config: str,
    overrides: Mapping[str, str],
) -> None:
    require_integer(1, **{"--count": count})
    require_seed(seed)
    folder, parent, summary = Path(workdir).expanduser(), None, ""
    if (folder / storage.CONFIG_FILE).is_file():
        parent, typed = Parent(folder, overrides), typed_settings(config, overrides)
        shape, stage = (count, *parent.model._drift.shape), _stage(parent, config, route)
        data = parent.config.data
        models = [place / storage.MODEL_FILE for place in (folder, folder / stage.name)]
        files.check_output(output, shape, [data.observations, data.latents, data.path, *models])
        generator, summary = finished(stage, parent, typed, config)
        summary += f"\nPicture: {folder / stage.name / 'pictures' / 'generated.png'}\n"
    else:
        configured = bool(config or overrides) or route == "observations"
        generator = saved_sampler(folder, "generator", "generate", configured)
        shape = count, *generator._drift.shape
        files.check_output(output, shape, [folder / storage.MODEL_FILE])

    like = None
    if parent and (columns := parent.model_columns):
        like = named(np.empty((0, len(columns))), columns)
    batches = _draw(parent, generator, route)(count, seed)
    files.write(output, with_progress(batches, count, "Generating"), shape, like)
    print(f"{summary}Wrote {count:,} new examples to {output}.")
