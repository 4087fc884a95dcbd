"""The samplers of a work directory, as a config sets them, each with a report."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax import io, plots, report
from scsi_jax.channels.alignment import aligned
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.diagnostics.memorisation import nearest, nearness
from scsi_jax.errors import InputError
from scsi_jax.generation import Generator
from scsi_jax.io.lazy import LazyRows
from scsi_jax.loading import load
from scsi_jax.methods import magnitudes
from scsi_jax.methods.law import Covariates
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import samplers
from scsi_jax.methods.scsi.generator import GenerativeLaw
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.model import Model, Posterior
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_conditions, read_examples
from scsi_jax.plots.drawing import kind_of
from scsi_jax.spaces.axes import is_rearranged
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.symmetry import Symmetry
from scsi_jax.spaces.units import measure_units
from scsi_jax.store.workdir import read_metrics, split_name, write_metrics

Draw = Callable[[int, int, Covariates], np.ndarray]
"""``draw(count, seed, covariates)`` gives new clean examples."""

_COMPARED = 1000  # examples on each side, in the report on memorisation
_NEIGHBOURS_SHOWN = 16
_VALUES_PER_ROUND = 2**22  # It only bounds the memory.


@dataclasses.dataclass(frozen=True)
class Parent:
    """A run's model, the stage whose folder is the run's, and its data, read only if needed."""

    model: Model
    stage: Stage
    problem: Callable[[], Problem]

    @functools.cached_property
    def training(self) -> Observations:
        return self.problem().split()[0]

    @functools.cached_property
    def restored(self) -> Observations:
        return samplers.restored_examples(self.model.law, self.training, 0, self.stage.folder)

    def symmetry(self) -> Symmetry | None:
        """The model's, with the functions that its config names."""
        saved = self.model.law.setup.symmetry
        if not (saved and saved.labels):
            return saved
        return Symmetry.from_json(saved.to_json(), self.problem().symmetry)

    def restored_held_out(self) -> Observations | None:
        held_out = self.problem().split()[1]
        return held_out and samplers.restored_examples(
            self.model.law, held_out.spread(_COMPARED), 1
        )


def typed_settings(name: str, overrides: Mapping[str, str]) -> dict[str, Any]:
    """The recipe's keys that a sampler's config and the overrides set."""
    config = load_config(name) if name else default_config()
    if "study" in config or any(flatten(config)[f"data.{key}"] for key in ("name", "path")):
        raise InputError(f"{name} is an experiment, for scsi train. Give a config such as edm.")
    apply_overrides(config, overrides)
    settings = recipe_overrides(config)
    Recipe().override(settings)
    return settings


def _finished(
    parent: Parent,
    words: tuple[str, str],
    plan: Callable[[Mapping[str, Any], int], Job],
    build: Any,
    judge: Callable[[Any, Path], tuple[Any, str]],
) -> tuple[Any, str, Path]:
    """The sampler, its report and its pictures' folder. Trains it, or resumes that, if need be."""
    file, size = split_name(parent.stage.name)
    stage = parent.stage.named("-".join(filter(None, [words[0], Path(file).stem, size, words[1]])))
    folder = stage.folder
    assert folder is not None
    sampler = load(folder).law if stage.is_finished() else stage.train(plan, build)
    figures = read_metrics(folder)
    if "summary" not in figures:
        figures["report"], figures["summary"] = judge(sampler, folder)
        write_metrics(folder, figures)
    return sampler, figures["summary"], folder / "pictures"


def posterior(parent: Parent) -> tuple[Posterior, str]:
    """The run's posterior sampler, and the report on its calibration."""

    def plan(settings: Mapping[str, Any], seed: int) -> Job:
        problem, symmetry = parent.problem(), parent.symmetry()
        about = aligned(problem.channel, symmetry), problem.bounds, problem.max_simulations
        return samplers.plan_posterior(parent.restored, *about, settings, seed, symmetry)

    def judge(sampler: NetworkLaw, folder: Path) -> tuple[Any, str]:
        return report.calibration(folder, sampler, parent.restored_held_out() or parent.restored)

    sampler, summary, pictures = _finished(parent, ("posterior", ""), plan, NetworkLaw, judge)
    # The run's schema has the names that the sampler's own may lack.
    sampler.setup = dataclasses.replace(sampler.setup, schema=parent.model.law.schema)
    sampler.null_space = parent.model.law.null_space
    return Posterior(sampler), f"{summary}\nIts plot: {pictures / 'calibration.png'}\n"


def generator(parent: Parent, route: str) -> tuple[Draw, str]:
    """The run's generator by that ``--route``, and the report on memorisation."""
    is_direct, schema = route == "restored", parent.model.law.schema
    if not is_direct and (schema.known or schema.covariates or parent.model.efficiency < 1):
        raise InputError("This model's rows have facts or are selected. Leave out --route.")
    if not is_direct and (schema.pairings or is_rearranged(parent.model.space.axes)):
        raise InputError(
            "These examples are complex or have their channels first. Leave out --route."
        )

    def plan(settings: Mapping[str, Any], seed: int) -> Job:
        if is_direct:
            return samplers.plan_generator(parent.restored, settings, seed, parent.symmetry())
        # A channel need not be symmetric.
        settings = {**settings, "train.flip": False, "train.shift": 0}
        return samplers.plan_generator(_zero_filled(parent.training), settings, seed)

    draw = functools.partial(_directly if is_direct else _via_observations, parent)

    def judge(sampler: GenerativeLaw, folder: Path) -> tuple[Any, str]:
        return _nearness(parent, draw(sampler, _COMPARED, 0, None), folder)

    if parent.model.efficiency < 1:
        raise InputError(
            "Restored rows are a selection. Leave out --config, to draw from the model."
        )
    words = "generator", "" if is_direct else route
    sampler, summary, pictures = _finished(parent, words, plan, GenerativeLaw, judge)
    text = f"{summary}\nPicture: {pictures / 'generated.png'}\n"
    return lambda *how: parent.model.law.as_given(draw(sampler, *how)), text


def draw_from(
    source: Model | Generator, count: int, seed: int, covariates: Covariates
) -> np.ndarray:
    if source.space.categories:  # in codes
        return source.law.as_given(source.law.new_examples(count, seed, covariates))
    if isinstance(source, Model):
        return source.generate(count, seed, covariates)
    if covariates is None:
        return source.sample(count, seed)
    return source.law.as_given(source.law.generate(count, seed, covariates))


def read_covariates(text: str, source: Model | Generator, count: int) -> Covariates:
    """From a file, or from one value for each covariate, as in ``z=0.5,age=3``."""
    if "=" not in text or Path(text).is_file():
        return read_conditions(
            source.law.schema, io.as_table(text, columns="*") if text else None, count
        )
    try:
        values = {
            name.strip(): float(value) for name, value in (w.split("=") for w in text.split(","))
        }
    except ValueError:
        raise InputError(f"--covariates is {text!r}. Give a file, or values as in z=0.5.") from None
    return read_conditions(source.law.schema, values, count)


def in_rounds(
    draw: Draw, count: int, seed: int, shape: Shape, covariates: Covariates
) -> Iterator[np.ndarray]:
    """As many at a time as fit in a few MB. The first round has the seed itself."""
    size, rng = max(1, _VALUES_PER_ROUND // math.prod(shape)), np.random.default_rng(seed)
    for start in range(0, count, size):
        given = None if covariates is None else covariates[start : start + size]
        yield draw(min(size, count - start), int(rng.integers(2**31)) if start else seed, given)


def _directly(
    parent: Parent, sampler: GenerativeLaw, count: int, seed: int, covariates: Covariates
) -> np.ndarray:
    if covariates is None and parent.model.law.schema.covariates:
        covariates = parent.training.some_covariates(count, seed)
    return sampler.generate(count, seed, covariates)


def _zero_filled(observations: Observations) -> Observations:
    """Observations as complete examples, with their latents and any mask as the condition."""

    def part(i: int, shape: Shape) -> LazyRows:
        def read(rows: np.ndarray) -> np.ndarray:
            batch = observations.take(rows)
            return np.nan_to_num([batch.y, *batch.drawn][i])

        return LazyRows((len(observations), *shape), np.dtype(np.float64), read)

    schema = observations.schema
    y, *latents = (part(i, shape) for i, shape in enumerate([schema.shape, *schema.drawn]))
    examples = read_examples(y, "The observations", tuple(latents))
    return Observations(
        examples.stored._replace(weight=observations.stored.weight), examples.schema
    )


def _via_observations(
    parent: Parent, sampler: GenerativeLaw, count: int, seed: int, _: Covariates
) -> np.ndarray:
    """New observations, under the latents of real ones picked at random, and then restored."""
    rng, latents = np.random.default_rng(seed), ()
    seeds = rng.integers(2**31, size=2).tolist()
    if parent.model.law.schema.drawn:
        real = parent.training
        latents = tuple(real.take(rng.integers(len(real), size=count)).drawn)  # type: ignore[assignment]
    unbounded = Generator(GenerativeLaw(sampler.network))  # The model's bounds are those of x.
    y = unbounded.sample(count, seeds[0], latents=latents)
    return parent.model.restore(y, latents, seeds[1])


def _nearness(parent: Parent, generated: np.ndarray, folder: Path) -> tuple[Any, str]:
    """Draw the generated examples, and report on whether they copy the restored ones."""
    restored, some = parent.restored.y, parent.restored.spread(_COMPARED).all().y
    kind = kind_of(some)
    scale = measure_units(some, per_value=kind == "points").scale
    shown = functools.partial(magnitudes.of_signals, parent.model.law)
    model, panels = parent.model, {"restored": shown(some), "generated": shown(generated)}
    figure = (
        plots.grid(shown(generated))
        if kind == "images" and some.ndim <= 4
        else report.picture_of(model, panels, model.columns)
    )
    report.draw(folder, "generated", figure)
    if kind != "points":
        neighbours = restored[nearest(generated[:_NEIGHBOURS_SHOWN], restored, scale)[1]]
        panels = {"generated": generated[:_NEIGHBOURS_SHOWN], "nearest in training": neighbours}
        panels = {label: shown(x) for label, x in panels.items()}
        report.draw(folder, "nearest", report.picture_of(model, panels, None))
    if (held_out := parent.restored_held_out()) is None:
        return None, "No report on memorisation: the run held out no observations."
    try:
        found = nearness(generated, restored, held_out.y, scale=scale)
    except InputError as error:
        return None, f"No report on memorisation. {error}"
    figures = {k: v if math.isfinite(v) else None for k, v in dataclasses.asdict(found).items()}
    return figures, str(found)
