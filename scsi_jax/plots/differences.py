"""The picture of a verdict: where the simulations differ from the observations."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scsi_jax.plots import drawing

_ACROSS, _LINE = 3, 44  # panels in a row, and letters in a line of a title


def of_verdict(verdict: Any) -> Figure:
    """A panel for each of a `Verdict`'s differences, under its grade and its gap."""
    figure, places = drawing.figure(), verdict.differences
    size = ""
    if verdict.gap is not None:
        size = f", with a gap of {verdict.gap:.2f} ± {verdict.gap_error:.2f}"
    cause = f". Likeliest cause: {verdict.causes[0]}" if verdict.causes else ""
    figure.suptitle(f"{verdict.grade.capitalize()}{size}{cause}")
    across = max(1, min(len(places), _ACROSS))
    down = math.ceil(len(places) / across)
    figure.set_size_inches(max(4 * across, 6.5), 0.9 + 3.1 * down)
    if not places:
        text = verdict.finding or "No column or scale stands out."
        figure.text(0.5, 0.25, textwrap.fill(drawing.plain(text), 2 * _LINE), ha="center", size=9)
    for i, place in enumerate(places):
        axes = figure.add_subplot(down, across, i + 1)
        (_histograms if len(place.labels) == 1 else _excess)(axes, place)
        title = f"{place.finding[0].upper()}{place.finding[1:]} (gap {place.gap:.2f})"
        axes.set_title(textwrap.fill(drawing.plain(title), _LINE), size=9)
        axes.set_xlabel(textwrap.fill(drawing.plain(place.labels[0]), _LINE))
    return figure


def _histograms(axes: Axes, place: Any) -> None:
    """On a scale of square roots, where sampling noise is alike in all bins and tails show."""
    (edges,) = place.edges
    real, simulated = 100 * np.array([place.real, place.simulated])
    axes.stairs(real, edges, fill=True, color=drawing.GREY, alpha=0.5, label="observed")
    axes.stairs(simulated, edges, color=drawing.COLOURS[0], lw=1.8, label="simulated")
    axes.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    axes.set(ylabel="Share (%)", ylim=(0, 1.35 * max(real.max(), simulated.max(), 1)))
    axes.legend(frameon=False, fontsize=8)
    drawing.tidy(axes)


def _excess(axes: Axes, place: Any) -> None:
    shape = [len(edges) - 1 for edges in place.edges]
    excess = 100 * np.subtract(place.simulated, place.real).reshape(shape)
    reach = max(abs(excess).max(), 1e-3)
    cells = axes.pcolormesh(*place.edges, excess.T, cmap="RdBu", vmin=-reach, vmax=reach)
    axes.figure.colorbar(cells, ax=axes, label="Simulated less observed (% of rows)")
    axes.set_ylabel(textwrap.fill(drawing.plain(place.labels[1]), _LINE))
