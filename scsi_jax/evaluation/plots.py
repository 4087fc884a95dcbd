"""Pictures that set several versions of the same examples side by side."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scsi_jax.errors import InputError, require_choice
from scsi_jax.shapes import grid_shape, with_channel_axis

Panels = dict[str, Float[np.ndarray, "n *shape"]]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#785EF0", "#8C510A")
_RESERVED = {"observ": "#737D89", "truth": "#1A1A1A", "clean": "#1A1A1A"}
_UNSEEN = 0.5
_SHOWN = {"points": 4000, "curves": 4, "images": 10}
_MOST_PAIRS_OF_COLUMNS = 3


def plot_examples(
    path: Path | str, panels: Panels, *, kind: str, columns: Sequence[str] | None = None
) -> None:
    """Save a picture of the first examples of each panel, or of points spread over all its rows.

    Args:
        path: The picture's file, whose suffix sets the format.
        panels: Examples by label, in any units, with NaN where not seen. Labels that start with
            "observ" are drawn in grey, and with "truth" or "clean" in black.
        kind: ``"points"`` for the rows of a table, ``"curves"`` or ``"images"``.
        columns: The names of a table's columns.
    """
    require_choice(_SHOWN, kind=kind)
    if not panels or not all(np.size(x) for x in panels.values()):
        raise InputError("There is nothing to plot. Give panels of one example or more.")
    shown = {}
    for label, x in panels.items():
        count = min(len(x), _SHOWN[kind])
        rows = np.arange(count) * len(x) // count if kind == "points" else np.arange(count)
        values = np.asarray(x[rows], np.float64)
        shown[label] = np.where(np.isfinite(values), values, np.nan)

    figure = Figure(layout="constrained")
    if kind == "points":
        _points(figure, {label: x.reshape(len(x), -1) for label, x in shown.items()}, columns)
    elif kind == "curves":
        _curves(figure, shown)
    else:
        _images(figure, shown)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def _points(figure: Figure, panels: Panels, columns: Sequence[str] | None) -> None:
    """One column of plots for each panel, and one row for each pair of the table's columns."""
    width = max(x.shape[1] for x in panels.values())
    given = [] if columns is None else [_plain(name) for name in columns]
    names = [*given, *(f"Column {i + 1}" for i in range(len(given), width))]
    pairs = range(0, width, 2)[:_MOST_PAIRS_OF_COLUMNS]
    figure.set_size_inches(0.6 + 3.2 * len(panels), 0.4 + 2.7 * len(pairs))
    grid = figure.subplots(len(pairs), len(panels), squeeze=False)
    for stack, (label, x), colour in zip(grid.T, panels.items(), _colours(panels), strict=True):
        stack[0].set_title(_plain(label))
        alike = [other for other in panels.values() if other.shape[1] == x.shape[1]]
        for axes, i in zip(stack, pairs, strict=True):
            if i >= x.shape[1]:
                axes.set_axis_off()
                continue
            _tidy(axes)
            limits = _limits([other[:, i] for other in alike])
            axes.set(xlim=limits, xlabel=names[i])
            if x.shape[1] == 1:
                counts, edges = np.histogram(x[~np.isnan(x)], 50, limits)
                axes.stairs(100 * counts / len(x), edges, fill=True, color=colour)
                axes.set_ylabel("Share of rows (%)")
            else:
                j = (i + 1) % x.shape[1]
                size = np.clip(10_000 / len(x), 3, 16)
                axes.scatter(x[:, i], x[:, j], size, color=colour, alpha=0.45, linewidths=0)
                axes.set(ylim=_limits([other[:, j] for other in alike]), ylabel=names[j])
    if len({x.shape[1] for x in panels.values()}) == 1:
        for row in grid:
            top = max(axes.get_ylim()[1] for axes in row)
            for axes in row:
                axes.set_ylim(top=top)
            for axes in row[1:]:
                axes.set(ylabel="", yticklabels=[])


def _curves(figure: Figure, panels: Panels) -> None:
    """One row for each example. The roughest panel lies at the back, so it hides no other."""
    count = min(len(x) for x in panels.values())
    panels = {label: x.reshape(*x.shape[:2], -1) for label, x in panels.items()}
    roughness = [np.nansum(np.abs(np.diff(x[:count], axis=1))) for x in panels.values()]
    depths = np.argsort(np.argsort(roughness))
    length = max(x.shape[1] for x in panels.values())
    figure.set_size_inches(10, 0.8 + 1.7 * count)
    for row, axes in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
        _tidy(axes)
        for (label, x), colour, depth in zip(panels.items(), _colours(panels), depths, strict=True):
            positions, faint = np.linspace(0, length - 1, x.shape[1]), colour == _RESERVED["observ"]
            lines = axes.plot(positions, x[row], color=colour, lw=1, zorder=-depth)
            for line in lines:
                line.set(alpha=0.45 if faint else 0.9)
                if np.isnan(x[row]).any():  # A value between two gaps has no line to show it.
                    line.set(marker=".", markersize=2)
            lines[0].set_label(_plain(label) if row == 0 else None)
        axes.set(ylim=_limits([x[row] for x in panels.values()]), xmargin=0)
    axes.set_xlabel("Index")
    legend = figure.legend(loc="outside upper center", ncols=min(len(panels), 6), frameon=False)
    for line in legend.get_lines():
        line.set_linewidth(2.5)


def _images(figure: Figure, panels: Panels) -> None:
    """One row for each panel, on one scale of brightness."""
    for label, x in panels.items():
        if len(grid_shape(x.shape[1:])) > 2:
            raise InputError(f"{label} has shape {x.shape}. Images need two axes of pixels.")
    low, high = _display_range(list(panels.values()))
    count = max(len(x) for x in panels.values())
    height, width = _to_rgb(next(iter(panels.values()))[0]).shape[:2]
    margin = 0.3 + 0.085 * max(map(len, panels))
    aspect = np.clip(height / width, 0.3, 2)
    figure.set_size_inches(margin + 0.95 * count, 0.1 + 0.95 * aspect * len(panels))
    figure.set_layout_engine("constrained", w_pad=0.02, h_pad=0.02, wspace=0, hspace=0)
    grid = figure.subplots(len(panels), count, squeeze=False)
    for row, (label, x) in zip(grid, panels.items(), strict=True):
        for axes in row:
            axes.set(xticks=[], yticks=[], frame_on=False)
        for axes, image in zip(row, x, strict=False):
            axes.imshow(_to_rgb((image - low) / (high - low)), interpolation="nearest")
        row[0].set_ylabel(_plain(label), rotation=0, ha="right", va="center", labelpad=8)


def _to_rgb(image: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "height width 3"]:
    """The first three channels as colours, or the first one as a grey level."""
    image = image.reshape(with_channel_axis(image.shape))
    image = image.reshape(-1, *image.shape[-2:])
    rgb = image[..., :3] if image.shape[-1] >= 3 else image[..., [0, 0, 0]]
    return np.nan_to_num(rgb.clip(0, 1), nan=_UNSEEN)


def _display_range(images: list[np.ndarray]) -> tuple[float, float]:
    """[0, 1] if some panel fits that range, however noisy the others are. Else the data's own."""
    ranges = [np.nanquantile(x, [0.005, 0.995]) for x in images if not np.isnan(x).all()]
    if not ranges or any(low >= -0.25 and 0.25 <= high <= 1.25 for low, high in ranges):
        return 0.0, 1.0
    low, high = np.median(ranges, axis=0)
    return (low, high) if low < high else _limits(images)


def _limits(arrays: list[np.ndarray]) -> tuple[float, float]:
    """A range with a margin that holds every array, apart from its far outliers."""
    lows, highs = [], []
    for x in arrays:
        if not np.isnan(x).all():
            least, low, high, most = np.nanquantile(x, [0, 0.01, 0.99, 1])
            reach = (high - low) or np.inf
            lows.append(max(least, low - reach))
            highs.append(min(most, high + reach))
    low, high = min(lows, default=0.0), max(highs, default=1.0)
    margin = 0.04 * ((high - low) or abs(high) or 1.0)
    return low - margin, high + margin


def _colours(panels: Panels) -> list[str]:
    colours: list[str] = []
    free = cycle(_COLOURS)
    for label in panels:
        reserved = [c for start, c in _RESERVED.items() if label.lower().startswith(start)]
        colours.append(reserved[0] if reserved and reserved[0] not in colours else next(free))
    return colours


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's label as a formula."""
    return text.replace("$", r"\$")
