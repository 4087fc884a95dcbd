"""The colours, scales and layouts that the pictures share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.textpath import TextPath

from scsi_jax.arrays import as_magnitudes
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape, grid_shape, is_image, is_table
from scsi_jax.store.atomic import replacing

Examples = Float[np.ndarray, "n *shape"]
Range = tuple[float, float]

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#785EF0", "#8C510A")
GREY = "#737D89"
BLACK = "#1A1A1A"
DPI = 150

_UNSEEN = 0.5
_CELL_INCHES = 0.92
_GAP_INCHES = 0.04


class _Shown(Figure):
    """A notebook shows it even if pyplot, which would set that up, was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def figure(layout: Literal["constrained"] | None = "constrained") -> Figure:
    return _Shown(dpi=None if layout else DPI, layout=layout)


def kind_of(x: Examples) -> str:
    """How examples like these are drawn."""
    return "points" if is_table(x) else "images" if is_image(x.shape[1:]) else "curves"


def save(figure: Figure, path: Path | str) -> None:
    """Write a figure in the format that the suffix names, making its folder if need be."""
    path = Path(path)
    path = path if path.suffix else path.with_suffix(".png")
    with replacing(path) as draft, draft.open("wb") as file:
        figure.savefig(file, format=path.suffix[1:], dpi=DPI)


def finite(x: Shaped[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The values in double precision, with NaN for those that cannot be drawn."""
    values = as_magnitudes(x, "The examples to draw", np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(8)


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's label as a formula."""
    return text.replace("$", r"\$")


def column_names(columns: Sequence[str] | None, width: int) -> list[str]:
    given = [] if columns is None else [plain(name) for name in columns]
    return [*given, *(f"Column {i + 1}" for i in range(len(given), width))]


def limits(arrays: Sequence[np.ndarray]) -> Range:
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


def display_range(images: Sequence[np.ndarray]) -> Range:
    """[0, 1] if some panel fits that range, however noisy the others are. Else the data's own."""
    ranges = _bulk_ranges(images)
    if not ranges or any(_fits(bulk, (0, 1)) for bulk in ranges):
        return 0.0, 1.0
    low, high = np.median(ranges, axis=0)
    return (low, high) if low < high else limits(images)


def shared_or_own_range(images: Sequence[np.ndarray], shared: Range) -> Range:
    """The shared range of brightness, unless it would leave these images burnt out or black."""
    return shared if any(_fits(x, shared) for x in _bulk_ranges(images)) else display_range(images)


def observed_range(observed: Examples, shared: Range) -> Range:
    """For observations of the signal's shape: the shared range, unless their mean is far outside.

    Noise leaves the mean in place, whereas the sums in a square sinogram do not.
    """
    seen = (observed[~np.isnan(observed)] - shared[0]) / (shared[1] - shared[0])
    return display_range([observed]) if seen.size and abs(seen.mean() - 0.5) > 1 else shared


def _bulk_ranges(arrays: Sequence[np.ndarray]) -> list[Float[np.ndarray, "2"]]:
    return [np.nanquantile(x, [0.005, 0.995]) for x in arrays if not np.isnan(x).all()]


def _fits(bulk: Float[np.ndarray, "2"], shown: Range) -> bool:
    low, high = (bulk - shown[0]) / (shown[1] - shown[0])
    return bool(low >= -0.25 and 0.25 <= high <= 1.25)


def require_images(label: str, shape: Shape) -> None:
    """Refuse volumes. ``shape`` is that of one example."""
    if len(grid_shape(shape)) > 2:
        raise InputError(f"{label} has examples of shape {shape}. Images need two axes of pixels.")


def as_image(x: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "height width channel"]:
    """Any example as an image: a vector is one row, and a volume's slices lie one below another."""
    x = np.atleast_2d(x)
    return x[..., None] if x.ndim == 2 else x.reshape(-1, *x.shape[-2:])


def to_rgb(x: Float[np.ndarray, "*shape"], shown: Range) -> Float[np.ndarray, "height width 3"]:
    """The first three channels as colours, or the first one as a grey level."""
    image = (as_image(x) - shown[0]) / (shown[1] - shown[0])
    rgb = image[..., :3] if image.shape[-1] >= 3 else image[..., [0, 0, 0]]
    return np.nan_to_num(rgb.clip(0, 1), nan=_UNSEEN)


def image_cells(
    figure: Figure,
    labels: Sequence[str],
    count: int,
    signal: Float[np.ndarray, "*shape"],
    right: float = _GAP_INCHES,
) -> Shaped[np.ndarray, "label count"]:
    """A labelled row of bare axes for each label, all in the proportions of one signal.

    ``right`` is the margin on that side, in inches. A very long or tall signal is compressed.
    """
    down, across = as_image(signal).shape[:2]
    cell, gap = _CELL_INCHES * np.array([1, np.clip(down / across, 0.25, 4)]), _GAP_INCHES
    lines = [plain(line) for label in labels for line in label.splitlines() if line.strip()]
    ends = [TextPath((0, 0), line, size=10).vertices[:, 0].max() / 72 for line in lines]
    left = 0.25 + 1.03 * max(ends, default=0)
    width, height = (cell + gap) * (count, len(labels)) + (left + right - gap, gap)
    figure.set_layout_engine("none")
    figure.set_size_inches(width, height)
    spacing = {
        "left": left / width,
        "right": 1 - right / width,
        "bottom": gap / height,
        "top": 1 - gap / height,
        "wspace": gap / cell[0],
        "hspace": gap / cell[1],
    }
    grid = figure.subplots(len(labels), count, squeeze=False, gridspec_kw=spacing)
    for row, label in zip(grid, labels, strict=True):
        for axes in row:
            axes.set(xticks=[], yticks=[], frame_on=False)
        row[0].set_ylabel(plain(label), rotation=0, ha="right", va="center", labelpad=8, size=10)
    return grid


def show_images(row: Shaped[np.ndarray, " count"], images: Examples, shown: Range) -> None:
    """Stretch each image over its cell, so that one of another shape keeps the grid regular."""
    for axes, image in zip(row, images, strict=False):
        axes.imshow(to_rgb(image, shown), interpolation="nearest", aspect="auto")


def curve_rows(
    figure: Figure, count: int, apart: dict[str, Examples]
) -> Shaped[np.ndarray, " count"]:
    """Axes for the curves of each example, right of the panels that cannot share them."""
    figure.set_size_inches(10, 0.8 + 1.7 * count)
    widths = [*(1 for _ in apart), 3]
    grid = figure.subplots(count, len(widths), sharex="col", squeeze=False, width_ratios=widths)
    for axes in grid.flat:
        tidy(axes)
    for stack, (label, x) in zip(grid.T, apart.items(), strict=False):
        stack[0].set_title(plain(label), fontsize=10)
        if is_image(x.shape[1:]):
            show_images(stack, x, display_range([x]))
            continue
        for axes, example in zip(stack, as_curves(x), strict=False):
            axes.plot(example, color=GREY, lw=1, marker=".", markersize=2 + 4 * (len(example) < 30))
            axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=4)
    grid[-1, -1].set_xlabel("Index")
    return grid[:, -1]


def as_curves(x: Examples) -> Float[np.ndarray, "n length component"]:
    return x.reshape(len(x), x.shape[1] if x.ndim > 1 else 1, -1)


def show_curve(
    axes: Axes, x: Float[np.ndarray, "length component"], label: str, colour: str, depth: float
) -> None:
    """Draw every component under one label. A greater depth lies further back."""
    lines = axes.plot(x, color=colour, lw=1, alpha=0.45 if colour == GREY else 0.9, zorder=-depth)
    if np.isnan(x).any() or len(x) == 1:  # A value between two gaps has no line to show it.
        for line in lines:
            line.set(marker=".", markersize=2)
    lines[0].set_label(plain(label))


def legend(figure: Figure) -> None:
    """One entry above the plots for each label, however many plots use it, in rows that fit."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    for columns in range(int(np.clip(len(entries), 1, 6)), 0, -1):
        drawn = figure.legend(
            entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False
        )
        if columns == 1 or drawn.get_window_extent().width <= figure.bbox.width:
            break
        drawn.remove()
    for line in drawn.get_lines():
        line.set_linewidth(2.5)
