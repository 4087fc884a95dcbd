"""Figures that show no examples: the method's scheme, curves of the loss, and a calibration."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from scsi_jax.plots import drawing

_LAWS = {
    "observed": (0.16, 0.78, "Observations\n$\\mu$"),
    "restored": (0.84, 0.78, "Restored examples\n$\\pi_\\Theta$"),
    "simulated": (0.5, 0.16, "Simulated observations\n$\\mathcal{K} \\pi_\\Theta$"),
}
_ARROWS = (
    ("observed", "restored", "-|>", (0.5, 0.86, "transport $\\Phi_\\Theta$")),
    ("restored", "simulated", "-|>", (0.82, 0.43, "simulator $\\mathcal{F}$")),
    ("simulated", "observed", "<|-|>", (0.16, 0.43, "equal at the\nfixed point")),
)


def self_consistency() -> Figure:
    """The three laws of the method, and the maps between them."""
    figure = drawing.figure()
    figure.set_size_inches(6, 3.2)
    axes = figure.subplots()
    axes.set_axis_off()
    boxes = {}
    for (name, (x, y, text)), colour in zip(_LAWS.items(), drawing.COLOURS, strict=False):
        frame = {"boxstyle": "round,pad=0.6", "facecolor": "white", "edgecolor": colour, "lw": 2}
        boxes[name] = axes.text(x, y, text, ha="center", va="center", bbox=frame)
    for start, end, style, label in _ARROWS:
        arrow = {"arrowstyle": style, "color": drawing.BLACK, "shrinkA": 6, "shrinkB": 6}
        arrow |= {"patchA": boxes[start].get_bbox_patch(), "patchB": boxes[end].get_bbox_patch()}
        axes.annotate("", _LAWS[end][:2], _LAWS[start][:2], arrowprops=arrow)
        axes.text(*label, ha="center", va="center")
    return figure


def losses(curves: Mapping[str, Float[np.ndarray, "n 2"]]) -> Figure:
    """A line for each training, from rows of a step and its loss."""
    figure = drawing.figure()
    figure.set_size_inches(5.6, 3.8)
    axes = figure.subplots()
    for (label, points), colour in zip(curves.items(), cycle(drawing.COLOURS)):
        axes.plot(*points.T, color=colour, lw=1.2, label=label)
    drawing.tidy(axes)
    axes.set(xlabel="Step", ylabel="Training loss")
    drawing.legend(figure)
    return figure


def calibration(found: Any) -> Figure:
    """The ranks and the coverage of a `Calibration`, each beside its ideal."""
    figure = drawing.figure()
    figure.set_size_inches(8.6, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=(4, 3))
    blue, band = drawing.COLOURS[0], {"color": drawing.GREY, "alpha": 0.35, "lw": 0}

    bins = len(found.ranks)
    edges, reach = np.linspace(0, 1, bins + 1), 2 * np.array(found.rank_error)
    left.bar(edges[:-1] + 0.5 / bins, found.ranks, 0.92 / bins, color=blue, alpha=0.75)
    left.stairs(1 / bins + reach, edges, baseline=1 / bins - reach, fill=True, **band)
    left.axhline(1 / bins, color=drawing.BLACK, lw=1, ls="--")
    left.set(xlabel="Rank of the truth among the draws", ylabel="Share of values", xlim=(0, 1))
    left.set_ylim(0, 1.1 * max(*found.ranks, 1.4 / bins, 1 / bins + reach.max()))

    levels, reach = np.array([0, *found.levels, 1]), 2 * np.array([0, *found.standard_error, 0])
    right.plot(found.levels, found.coverage, "o-", color=blue, markersize=4, label="measured")
    right.plot((0, 1), (0, 1), color=drawing.BLACK, lw=1, ls="--", label="ideal")
    right.fill_between(levels, levels - reach, levels + reach, label="± 2 standard errors", **band)
    right.text(0.04, 0.96, "too wide", color=drawing.GREY, va="top")
    right.text(0.96, 0.04, "too narrow", color=drawing.GREY, ha="right")
    right.set(xlabel="Level of the central interval", ylabel="Share of values covered")
    right.set(xlim=(0, 1), ylim=(0, 1.01))

    for axes in (left, right):
        drawing.tidy(axes)
    for axis in (left.yaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    drawing.legend(figure)
    return figure
