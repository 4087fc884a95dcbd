"""A table and a picture of a trained model beside the baselines."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from scsi_jax import plots
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, from_values
from scsi_jax.config.schema import flatten
from scsi_jax.errors import InputError, require_choice
from scsi_jax.experiments import scores as scoring
from scsi_jax.experiments.comparisons.baselines import BASELINES, Experiment
from scsi_jax.experiments.datasets import (
    clean_splits,
    is_only_for_scoring,
)
from scsi_jax.io.lazy import Rows
from scsi_jax.loading import load_model
from scsi_jax.methods.scsi.training.sharding import split_cpu
from scsi_jax.observations.arrays import to_float
from scsi_jax.observations.schema import require_same_schema
from scsi_jax.report import estimates, picture_of
from scsi_jax.runs.data import require_channels_last, scoring_set
from scsi_jax.spaces.shapes import Shape, is_image
from scsi_jax.store.names import portable
from scsi_jax.store.workdir import METRICS_FILE, ledger, write_json

_OVERRIDABLE = ("evaluate.", "channel.", "data.path", "data.observations", "data.tfds_dir")
_BETWEEN_SETS = ("wasserstein", "fid", "fd_dinov2", "fd_resnet")
_CLEAN_MARK = " *"
_PICTURE, _TABLE = "comparison.png", "table.md"


def _extra_metrics(config: ConfigDict, shape: Shape) -> dict[str, scoring.Metric]:
    names = config.evaluate.metrics
    for name in names:
        require_choice(("lpips", *_BETWEEN_SETS), **{"An entry of evaluate.metrics": name})
        if name != "wasserstein" and not is_image(shape):
            raise InputError(f"{name} compares images. Remove it from evaluate.metrics.")
    return {name: scoring.load(name, config.evaluate.get(f"{name}_weights", "")) for name in names}


def _baselines(config: ConfigDict, clean: Rows, typed: bool) -> list[str]:
    """The baselines to run. One that the user typed must apply, and others are left out."""
    names = []
    for name in config.evaluate.baselines:
        require_choice(BASELINES, **{"An entry of evaluate.baselines": name})
        baseline, lacks = BASELINES[name], ""
        if (baseline.saw_clean_data or baseline.trains) and not len(clean):
            lacks = "a data.path with train.npy and test.npy"
        elif not baseline.applies(config, clean.shape[1:]):
            lacks = baseline.needs
        if not lacks:
            names.append(name)
        elif typed:
            raise InputError(
                f"The baseline {name} needs {lacks}. Remove it from evaluate.baselines."
            )
    return names


def _output_name(overrides: Mapping[str, str]) -> str:
    """Tests under a changed channel are kept apart from the test under the run's own."""
    changes = [f"-{k[8:]}={Path(v).name}" for k, v in overrides.items() if k.startswith("channel.")]
    return portable("evaluation" + "".join(sorted(changes)))


def evaluate(folder: Path, trained: ConfigDict, overrides: Mapping[str, str]) -> str:
    """Write the scores and the picture into the work directory, and return the table."""
    config = from_values(flatten(trained))
    apply_overrides(config, overrides)
    if fixed := [key for key in overrides if not key.startswith(_OVERRIDABLE)]:
        raise InputError(f"{fixed[0]} was fixed by training. Override evaluate.* or channel.*.")
    if not (config.data.path or config.data.name):
        raise InputError(
            f"{folder} has no clean data to score against. Its metrics.json holds the verdict, "
            "which needs none. If you have clean examples, add --config.data.path=FILE."
        )
    require_channels_last(config)
    output, record = folder / _output_name(overrides), ledger(folder)
    record.require_free(*(output / name for name in (_PICTURE, METRICS_FILE, _TABLE)))
    split_cpu(config.cpu_devices)
    model = load_model(folder, build_channel(trained))
    channel = model.law.setup.adapted(build_channel(config))
    require_same_schema(channel, model.law.schema, model.law.space.shape, model.space.bounds)
    extra = _extra_metrics(config, model.shape)
    shape = None if model.law.is_local else model.shape
    test = scoring_set(config, channel, model.law.schema, shape)
    clean = test.truth[:0] if is_only_for_scoring(config) else clean_splits(config).train
    names = _baselines(config, clean, typed="evaluate.baselines" in overrides)

    found = estimates(model, test.observations)
    if model.clean_examples:
        found = {k if k == "observed" else k + _CLEAN_MARK: x for k, x in found.items()}
    for name in names:
        mark = _CLEAN_MARK * BASELINES[name].saw_clean_data
        results = BASELINES[name].run(Experiment(folder, config, model, clean, test))
        found |= {label + mark: x for label, x in results.items()}
    scores = scoring.score(found, test, scoring.basic(config, test.truth) | extra)
    count = len(test.truth)
    between = {name: metric for name, metric in extra.items() if name in _BETWEEN_SETS}
    if between and len(clean):
        other = to_float(np.asarray(clean[:count]))
        label = f"floor: {len(other):,} other clean examples{_CLEAN_MARK}"
        scores[label] = {name: metric(other, test.truth) for name, metric in between.items()}

    split = "validation" if config.data.validation else "test"
    table = f"{scoring.format_table(scores)}\n\n{count:,} {split} examples. * Saw clean data.\n"
    picture = picture_of(model, {**found, "truth": test.truth}, model.columns)
    with record.replacing(output / _PICTURE) as draft:
        plots.save(picture, draft)
    rows = {
        label.removesuffix(_CLEAN_MARK): {"saw_clean_data": label.endswith(_CLEAN_MARK), **row}
        for label, row in scores.items()
    }
    write_json(output / METRICS_FILE, {"split": split, "count": count, "scores": rows}, record)
    with record.replacing(output / _TABLE) as draft:
        draft.write_text(table, encoding="utf-8")
    return f"{table}Picture: {output / _PICTURE}"
