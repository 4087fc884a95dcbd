"""Pictures that set several versions of the same examples side by side."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.figure import Figure

from scsi_jax.arrays import as_magnitudes
from scsi_jax.errors import InputError, require_choice
from scsi_jax.plots import drawing
from scsi_jax.spaces.shapes import Shape, with_channel_axis

Panels = dict[str, Float[np.ndarray, "n *shape"]]

_RESERVED = {"observ": drawing.GREY, "truth": drawing.BLACK, "clean": drawing.BLACK}
_SHOWN = {"points": 4000, "curves": 4, "images": 10}
_MOST_PAIRS_OF_COLUMNS = 3
_MOST_TILES = 100
_TILE_PIXELS = 96
_GAP_PIXELS = 2


def examples(
    panels: Panels, *, kind: str | None = None, columns: Sequence[str] | None = None
) -> Figure:
    """A picture of the first examples of each panel, or of points spread over all its rows.

    Args:
        panels: Examples by label, in any units, with NaN where not seen. Labels that start with
            "observ" are drawn in grey, and with "truth" or "clean" in black. The signal's shape
            is the commonest among those that are not observations. A panel of another shape gets
            its own axes, or its own brightness if its values need that.
        kind: ``"points"`` for the rows of a table, ``"curves"`` or ``"images"``. By default
            it follows from the examples.
        columns: The names of a table's columns.
    """
    panels = {label: as_magnitudes(x, label) for label, x in panels.items()}
    if not panels or not all(np.size(x) for x in panels.values()):
        raise InputError("There is nothing to plot. Give panels of one example or more.")
    first, *_, last = *panels.values(), *list(panels.values())[-1:]
    kind = kind or drawing.kind_of(first if first.shape[1:] == last.shape[1:] else last)
    require_choice(_SHOWN, kind=kind)
    shown = {}
    for label, x in panels.items():
        count = min(len(x), _SHOWN[kind])
        rows = np.arange(count) * len(x) // count if kind == "points" else np.arange(count)
        shown[label] = drawing.finite(x[rows])

    figure = drawing.figure()
    if kind == "points":
        _points(figure, {label: x.reshape(len(x), -1) for label, x in shown.items()}, columns)
    elif kind == "curves":
        _curves(figure, shown)
    else:
        _images(figure, shown)
    return figure


def grid(images: Shaped[np.ndarray, "n *shape"]) -> Figure:
    """The first 100 images as one tight square grid, on one scale of brightness.

    Args:
        images: Grey or colour images in any units. ``uint8`` is read as value / 255.
    """
    if np.ndim(images) < 3 or not math.prod(images.shape):
        raise InputError(f"The images have shape {np.shape(images)}. Give one image or more.")
    drawing.require_images("The grid", images.shape[1:])
    x = drawing.finite(images[:_MOST_TILES]) / (255 if images.dtype == np.uint8 else 1)
    shown = drawing.display_range([x])
    across = math.ceil(math.sqrt(len(x)))
    zoom = math.ceil(_TILE_PIXELS / max(x.shape[1:3]))
    height, width = (zoom * side + _GAP_PIXELS for side in x.shape[1:3])
    size = (math.ceil(len(x) / across) * height + _GAP_PIXELS, across * width + _GAP_PIXELS)
    sheet = np.full((*size, 3), 255, np.uint8)
    for i, image in enumerate(x):
        tile = np.rint(255 * drawing.to_rgb(image, shown)).repeat(zoom, 0).repeat(zoom, 1)
        top, left = i // across * height, i % across * width
        sheet[top + _GAP_PIXELS : top + height, left + _GAP_PIXELS : left + width] = tile
    figure = drawing.figure(layout=None)
    figure.figimage(sheet, resize=True)
    return figure


def _points(figure: Figure, panels: Panels, columns: Sequence[str] | None) -> None:
    """One column of plots for each panel, and one row for each pair of the table's columns."""
    width = max(x.shape[1] for x in panels.values())
    signal = _signal_shape(panels)
    pairs = range(0, width, 2)[:_MOST_PAIRS_OF_COLUMNS]
    figure.set_size_inches(0.6 + 3.2 * len(panels), 0.4 + 2.7 * len(pairs))
    cells = figure.subplots(len(pairs), len(panels), squeeze=False)
    for stack, (label, x), colour in zip(cells.T, panels.items(), _colours(panels), strict=True):
        stack[0].set_title(drawing.plain(label))
        is_signal = _shape(x) == signal or not _is_observed(label)
        names = drawing.column_names(columns if is_signal else None, x.shape[1])
        alike = [other for other in panels.values() if other.shape[1] == x.shape[1]]
        for axes, i in zip(stack, pairs, strict=True):
            if i >= x.shape[1]:
                axes.set_axis_off()
                continue
            drawing.tidy(axes)
            limits = drawing.limits([other[:, i] for other in alike])
            axes.set(xlim=limits, xlabel=names[i])
            axes.locator_params(axis="x", nbins=6)  # More labels can run into each other.
            if x.shape[1] == 1:
                counts, edges = np.histogram(x[~np.isnan(x)], 50, limits)
                axes.stairs(100 * counts / len(x), edges, fill=True, color=colour)
                axes.set_ylabel("Share of rows (%)")
            else:
                j = (i + 1) % x.shape[1]
                size = np.clip(10_000 / len(x), 3, 16)
                axes.scatter(x[:, i], x[:, j], size, color=colour, alpha=0.45, linewidths=0)
                axes.set(ylim=drawing.limits([other[:, j] for other in alike]), ylabel=names[j])
    if len({x.shape[1] for x in panels.values()}) == 1:
        for row in cells:
            top = max(axes.get_ylim()[1] for axes in row)
            for axes in row:
                axes.set_ylim(top=top)
            for axes in row[1:]:
                axes.set(ylabel="", yticklabels=[])


def _curves(figure: Figure, panels: Panels) -> None:
    """One row for each example. The roughest panel lies at the back, so it hides no other."""
    count = min(len(x) for x in panels.values())
    signal, colours = _signal_shape(panels), dict(zip(panels, _colours(panels), strict=True))
    apart = {label: x for label, x in panels.items() if _shape(x) != signal}
    curves = {label: drawing.as_curves(x) for label, x in panels.items() if label not in apart}
    roughness = [np.nansum(np.abs(np.diff(x[:count], axis=1))) for x in curves.values()]
    depths = np.argsort(np.argsort(roughness))
    for row, axes in enumerate(drawing.curve_rows(figure, count, apart)):
        for (label, x), depth in zip(curves.items(), depths, strict=True):
            drawing.show_curve(axes, x[row], label, colours[label], depth)
        axes.set(ylim=drawing.limits([x[row] for x in curves.values()]), xmargin=0)
    drawing.legend(figure)


def _images(figure: Figure, panels: Panels) -> None:
    """One row for each panel. Those of the signal's shape set the layout and the brightness."""
    for label, x in panels.items():
        if not _is_observed(label):
            drawing.require_images(label, x.shape[1:])
    signal = _signal_shape(panels)
    signals = [x for x in panels.values() if _shape(x) == signal]
    shared = drawing.display_range(signals)
    count = max(len(x) for x in panels.values())
    cells = drawing.image_cells(figure, list(panels), count, signals[0][0])
    for row, (label, x) in zip(cells, panels.items(), strict=True):
        if _shape(x) != signal:
            alike = [other for other in panels.values() if _shape(other) == _shape(x)]
            shown = drawing.shared_or_own_range(alike, shared)
        else:
            shown = drawing.observed_range(x, shared) if _is_observed(label) else shared
        drawing.show_images(row, x, shown)


def _is_observed(label: str) -> bool:
    return label.lower().startswith("observ")


def _shape(x: Float[np.ndarray, "n *shape"]) -> Shape:
    return with_channel_axis(x.shape[1:])


def _signal_shape(panels: Panels) -> Shape:
    signals = [x for label, x in panels.items() if not _is_observed(label)]
    return Counter(map(_shape, signals or panels.values())).most_common(1)[0][0]


def _colours(panels: Panels) -> list[str]:
    colours: list[str] = []
    free = cycle(drawing.COLOURS)
    for label in panels:
        reserved = [c for start, c in _RESERVED.items() if label.lower().startswith(start)]
        colours.append(reserved[0] if reserved and reserved[0] not in colours else next(free))
    return colours
