"""The learnt law of a table, with the uncertainty that its replicas give."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from scsi_jax import io
from scsi_jax.errors import InputError, require_between
from scsi_jax.plots import drawing

_DRAWS = 200_000
_BINS = 40
_MOST_COLUMNS = 12
_ACROSS = 3


def law(model: Any, observed: Any = None, *, level: float = 0.9) -> Figure:
    """The clean law's histogram in each of a table's first 12 columns.

    A model that was fitted with ``replicas`` also gets a band.

    Args:
        model: A `Model` of a table.
        observed: Rows to draw in grey behind it, if they have the signal's columns and units.
        level: The chance that the band holds the true law in any one bin.
    """
    require_between(0, 1, "()", level=level)
    if len(model.shape) != 1:
        raise InputError(f"The model's examples have shape {model.shape}, not that of a row.")
    rows = None if observed is None else _rows(model, observed)
    sample = drawing.finite(model.generate(_DRAWS))[:, :_MOST_COLUMNS]
    shown = [sample] if rows is None else [sample, rows]
    edges = [
        np.linspace(*_range([x[:, i] for x in shown]), _BINS + 1) for i in range(sample.shape[1])
    ]

    def densities(x: Float[np.ndarray, "n column"]) -> Float[np.ndarray, "column bin"]:
        return np.array([_density(c, e) for c, e in zip(np.asarray(x).T, edges, strict=False)])

    try:
        band = model.interval(densities, level)
    except InputError:  # It has no replicas.
        band = None
    learnt, seen = densities(sample), None if rows is None else densities(rows)

    across = min(len(edges), _ACROSS)
    down = math.ceil(len(edges) / across)
    figure = drawing.figure()
    figure.set_size_inches(max(3.4 * across, 5.5), 0.6 + 2.7 * down)
    names, colour = drawing.column_names(model.columns, len(edges)), drawing.COLOURS[0]
    for i, bins in enumerate(edges):
        axes = figure.add_subplot(down, across, i + 1)
        drawing.tidy(axes)
        if seen is not None:
            axes.stairs(seen[i], bins, fill=True, color=drawing.GREY, alpha=0.35, label="Observed")
        axes.stairs(learnt[i], bins, baseline=None, color=colour, lw=1.3, label="Learnt law")
        if band is not None:
            low, high = np.maximum(band, 0)[:, i]
            label = f"{100 * level:g}% interval"
            axes.stairs(high, bins, baseline=low, fill=True, color=colour, alpha=0.3, label=label)
        axes.set(xlabel=names[i], xlim=bins[[0, -1]], ylabel="" if i % across else "Density")
        axes.set_ylim(bottom=0)
    drawing.legend(figure)
    return figure


def _rows(model: Any, observed: Any) -> Float[np.ndarray, "n column"]:
    table = io.as_table(observed, "observed")
    rows = drawing.finite(np.asarray(table.matched(model.columns)))
    if rows.shape[1:] != model.shape:
        raise InputError(
            f"The observations have shape {rows.shape}, and a clean row has {model.shape[0]} "
            "columns. Leave them out of this picture."
        )
    return rows


def _range(columns: list[Float[np.ndarray, " n"]]) -> drawing.Range:
    """The bulk of the law, widened for the observations by no more than its own width."""
    low, high = np.nanquantile(columns[0], [0.001, 0.999])
    width = (high - low) or abs(high) or 1.0
    near = (x[(low - width < x) & (x < high + width)] for x in columns[1:])
    ends = np.hstack([low, high, *(np.quantile(x, [0.005, 0.995]) for x in near if x.size)])
    return ends.min() - 0.04 * width, ends.max() + 0.04 * width


def _density(x: Float[np.ndarray, " n"], edges: Float[np.ndarray, " edge"]) -> np.ndarray:
    seen = x[~np.isnan(x)]
    return np.histogram(seen, edges)[0] / (max(len(seen), 1) * np.diff(edges))
