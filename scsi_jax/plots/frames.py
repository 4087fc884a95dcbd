"""One frame before and after restoring, with its residual and a closer look."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from scsi_jax.arrays import as_magnitudes
from scsi_jax.errors import InputError, require_integer
from scsi_jax.plots import drawing
from scsi_jax.spaces.shapes import Shape, has_channel_axis

Frame = Shaped[np.ndarray, "height width channels"]
Window = tuple[slice, slice]
Panels = dict[str, Float[np.ndarray, "height width channels"]]

_MOST_PIXELS = 1024  # along a side of the overview
_MOST_POINTS = 4000
_CROP_PIXELS = (16, 128)
_CROP_POINTS = (32, 400)
_PANEL_INCHES = 2.8
_MISSING = "#E8C547"
_BOXES = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00")
_TINTS = np.array([[0, 1, 0], [1, 0, 1], [0, 0.5, 1], [1, 0.6, 0], [0, 1, 1], [1, 0, 0]])


class _Arrays(NamedTuple):
    """Each is one frame in the type that it was given in. A signal is a frame of one row."""

    observed: Frame
    restored: Frame
    predicted: Frame | None
    std: Frame | None

    def panels(self, window: Window) -> Panels:
        return panels_of(*(x if x is None else x[window] for x in self))


def panels_of(observed: Any, restored: Any, predicted: Any, std: Any) -> Panels:
    """What is shown of one frame, by title. The last two may be ``None``."""
    observed, restored = _values(observed), _values(restored)
    against, name = (restored, "result") if predicted is None else (_values(predicted), "predicted")
    found = {"Input": observed, "Result": restored}
    found[f"Residual (input \N{MINUS SIGN} {name})"] = observed - against
    return found if std is None else found | {"Standard deviation": _values(std)}


def frame(
    observed: Shaped[np.ndarray, "*shape"],
    restored: Shaped[np.ndarray, "*shape"],
    *,
    std: Shaped[np.ndarray, "*shape"] | None = None,
    predicted: Shaped[np.ndarray, "*shape"] | None = None,
    crops: int = 2,
) -> Figure:
    """The input, the result and the residual of one frame, whole and in zoomed crops.

    The residual should be noise alone: a patch of one sign is something that the result lost.
    Several channels are blended as colours, each on its own scale of brightness, and their residual
    and standard deviation are averaged. Missing pixels are yellow. A large frame is shown by every
    few pixels, so that its noise keeps its size.

    Args:
        observed: ``(H, W)`` or ``(H, W, C)``, or a long signal, ``(L,)`` or ``(L, C)`` with up to 4
            components. A leading axis of length 1 is dropped. ``uint8`` is read as value / 255.
        restored: The result, of the same shape and in the same units.
        std: The standard deviation of each value of the result, which gets a panel.
        predicted: The result after the channel without its noise, such as blurred again. The
            residual is taken against it, or else against the result.
        crops: The number of zooms, which go where the result has the most structure.
    """
    require_integer(0, crops=crops)
    given = {"observed": observed, "restored": restored, "predicted": predicted, "std": std}
    frames = {name: _as_frame(x, name) for name, x in given.items() if x is not None}
    for name, x in frames.items():
        if x.shape != frames["observed"].shape:
            raise InputError(
                f"{name} has shape {np.shape(given[name])}, and observed has {np.shape(observed)}. "  # type: ignore[arg-type]
                "Give the same frame for both."
            )
    arrays = _Arrays(**{name: frames.get(name) for name in given})  # type: ignore[arg-type]
    figure = drawing.figure()
    draw = _signals if len(arrays.observed) == 1 else _images
    draw(figure, arrays, _windows(arrays.restored, crops))
    return figure


def _as_frame(given: Any, name: str) -> Frame:
    x = as_magnitudes(given, name)
    shape = x.shape
    x = x[0] if x.ndim > 1 and len(x) == 1 else x
    x = x if has_channel_axis(x.shape) else x[..., None]
    x = x[None] if x.ndim == 2 else x
    if x.ndim != 3 or not x.size:
        raise InputError(
            f"{name} has shape {shape}. Give one frame, (H, W) or (H, W, C), or one signal. "
            f"For the first of a stack, give {name}[0]."
        )
    return x


def _values(x: Frame) -> Float[np.ndarray, "height width channels"]:
    return drawing.finite(x) / (255 if x.dtype == np.uint8 else 1)


def _windows(restored: Frame, count: int) -> list[Window]:
    """Those with the most variation between neighbours, which do not overlap."""
    shape = restored.shape[:2]
    side = int(np.clip(max(shape) // 6, *(_CROP_POINTS if shape[0] == 1 else _CROP_PIXELS)))
    size = np.minimum(side, shape)
    # Averages over small cells leave the structure, and little of any noise that remains.
    cell = np.maximum(size // 32, 1) if shape[0] == 1 else np.maximum(size // 24, 1)
    half = np.maximum(size // cell // 2, 1)
    tile = cell * half
    across = shape[1] // tile[1]
    scores = np.zeros((shape[0] // tile[0], across))
    for i in range(len(scores) * (count > 0)):
        band = _values(restored[i * tile[0] : (i + 1) * tile[0], : across * tile[1]])
        means = band.reshape(half[0], cell[0], across, half[1], cell[1], -1).mean(axis=(1, 4))
        scores[i] = sum(np.nansum(np.abs(np.diff(means, axis=a)), axis=(0, 2, 3)) for a in (0, 2))
    spans = np.minimum(2, scores.shape)
    scores = np.lib.stride_tricks.sliding_window_view(scores, tuple(spans)).sum(axis=(2, 3))
    corners = np.minimum(np.moveaxis(np.indices(scores.shape), 0, -1) * tile, shape - size)
    windows: list[Window] = []
    while len(windows) < count and scores.max() >= 0:
        top, left = corner = corners[np.unravel_index(scores.argmax(), scores.shape)]
        windows.append((slice(top, top + size[0]), slice(left, left + size[1])))
        scores[(np.abs(corners - corner) < size).all(axis=-1)] = -1
    return windows


def _whole(shape: Shape, most: int) -> Window:
    step = math.ceil(max(shape[:2]) / most)
    return slice(0, shape[0], step), slice(0, shape[1], step)


def _bulk(x: Float[np.ndarray, "..."], tail: float = 0.002) -> drawing.Range:
    """A range without the outliers, unless they are all that varies."""
    seen = x[~np.isnan(x)]
    if not seen.size:
        return 0.0, 1.0
    least, low, high, most = np.quantile(seen, [0, tail, 1 - tail, 1])
    return (low, high) if low < high else (least, most if least < most else least + 1)


def _images(figure: Figure, arrays: _Arrays, crops: list[Window]) -> None:
    height, width, _ = arrays.observed.shape
    windows = [_whole((height, width), _MOST_PIXELS), *crops]
    styles = [
        {
            "extent": (across.start - 0.5, across.stop - 0.5, down.stop - 0.5, down.start - 0.5),
            "interpolation": "auto" if down.step else "nearest",
        }
        for down, across in windows
    ]
    ratios = [float(np.clip(height / width, 0.2, 2)), *[1.0] * len(crops)]
    grid = draw_panels(figure, list(map(arrays.panels, windows)), ratios, styles)
    for row, (down, across) in zip(grid, windows, strict=True):
        place = f"x {across.start} to {across.stop - 1}, y {down.start} to {down.stop - 1}"
        whole = f"{width} \N{MULTIPLICATION SIGN} {height} pixels"
        row[0].set_ylabel(whole if down.step else place, size=9)
    for i, (row, (down, across)) in enumerate(zip(grid[1:], crops, strict=True)):
        colour, corner = _BOXES[i % len(_BOXES)], (across.start - 0.5, down.start - 0.5)
        size = across.stop - across.start, down.stop - down.start
        for above, axes in zip(grid[0], row, strict=True):
            above.add_patch(Rectangle(corner, *size, fill=False, color=colour, lw=1.2))
            axes.spines[:].set(color=colour, linewidth=2)


def draw_panels(
    figure: Figure, rows: list[Panels], ratios: list[float], styles: list[dict[str, Any]]
) -> np.ndarray:
    """The grid of axes, on the first row's scales. Each row has a height and `imshow` keywords."""
    observed, restored, residual, *std = rows[0].values()
    both, channels = np.concatenate([observed, restored]), observed.shape[-1]
    ranges = np.array([_bulk(both[..., c]) for c in range(channels)])
    reach = _bulk(np.abs(residual.mean(axis=-1)), 0.005)[1]
    scales = [
        *[_scale("gray", *ranges[0])] * 2,
        _scale("RdBu_r", -reach, reach),
        *(_scale("viridis", 0, max(_bulk(x.mean(axis=-1))[1], 1e-30)) for x in std),
    ]

    figure.set_size_inches(_PANEL_INCHES * len(scales) + 0.4, _PANEL_INCHES * sum(ratios) + 0.9)
    grid = figure.subplots(len(rows), len(scales), squeeze=False, height_ratios=ratios)
    for row, panels, style in zip(grid, rows, styles, strict=True):
        for i, (axes, x, scale) in enumerate(zip(row, panels.values(), scales, strict=True)):
            if channels > 1 and i < 2:
                axes.imshow(_blend(x, ranges), **style)
            else:
                axes.imshow(x.mean(axis=-1), cmap=scale.cmap, norm=scale.norm, **style)
            axes.set(xticks=[], yticks=[])
    for i, (column, title, scale) in enumerate(zip(grid.T, rows[0], scales, strict=True)):
        column[0].set_title(title, fontsize=10)
        if channels == 1 or i >= 2:
            bar = figure.colorbar(scale, ax=column, location="bottom", shrink=0.85, pad=0.01)
            bar.ax.tick_params(labelsize=8)
            bar.ax.locator_params(nbins=5)
            bar.set_label("Mean of the channels" * (channels > 1), size=8)
    if channels > 1:
        shown = [f"{low:.4g} to {high:.4g}" for low, high in ranges[:4]]
        grid[-1, 0].set_xlabel(
            "Channels from " + ",\n".join(shown) + ", ..." * (channels > 4), size=8
        )
    return grid


def _scale(name: str, low: float, high: float) -> ScalarMappable:
    return ScalarMappable(Normalize(low, high), colormaps[name].with_extremes(bad=_MISSING))


def _blend(
    x: Float[np.ndarray, "height width channels"], ranges: Float[np.ndarray, "channels 2"]
) -> Float[np.ndarray, "height width 3"]:
    """Three channels are red, green and blue. Any other number starts with green and magenta."""
    levels = ((x - ranges[:, 0]) / (ranges[:, 1] - ranges[:, 0])).clip(0, 1)
    tints = np.eye(3) if len(ranges) == 3 else np.resize(_TINTS, (len(ranges), 3))
    rgb = (levels @ (tints / tints.sum(axis=0))).clip(0, 1)
    return np.where(np.isnan(rgb), to_rgb(_MISSING), rgb)


def _signals(figure: Figure, arrays: _Arrays, crops: list[Window]) -> None:
    windows = [_whole(arrays.observed.shape, _MOST_POINTS), *crops]
    figure.set_size_inches(12, 0.7 + 2 * len(windows))
    grid = figure.subplots(len(windows), 2, sharex="row", squeeze=False, width_ratios=(3, 2))
    for (left, right), window in zip(grid, windows, strict=True):
        panels = arrays.panels(window)
        observed, restored, residual, *std = (x[0] for x in panels.values())
        index = np.arange(arrays.observed.shape[1])[window[1]]
        _lines(left, index, observed, "Input", lw=0.7, alpha=0.45, color=drawing.GREY)
        _lines(left, index, restored, "Result", lw=1.1)
        _lines(right, index, residual, None, lw=0.7, alpha=0.8)
        for c in range(restored.shape[1] * len(std)):
            ends = restored[:, c] - std[0][:, c], restored[:, c] + std[0][:, c]
            style = {"color": _colour(c), "alpha": 0.3, "lw": 0}
            left.fill_between(index, *ends, label=None if c else "± standard deviation", **style)
        reach = 1.3 * _bulk(np.abs(residual))[1]
        left.set(ylim=drawing.limits([observed, restored]))
        right.set(ylim=(-reach, reach))
        right.axhline(0, color=drawing.BLACK, lw=0.6)
    grid[0, 0].set_title("Input and result", fontsize=10)
    grid[0, 1].set_title(list(panels)[2], fontsize=10)
    for axes in grid.flat:
        drawing.tidy(axes)
        axes.margins(x=0)
    for i, (row, (_, span)) in enumerate(zip(grid[1:], crops, strict=True)):
        colour = _BOXES[i % len(_BOXES)]
        for above, axes in zip(grid[0], row, strict=True):
            above.axvspan(span.start, span.stop - 1, color=colour, alpha=0.35, lw=1)
            axes.spines[:].set(color=colour, linewidth=2)
    for axes in grid[-1]:
        axes.set_xlabel("Index")
    drawing.legend(figure)


def _colour(component: int) -> str:
    return drawing.COLOURS[component % len(drawing.COLOURS)]


def _lines(
    axes: Axes,
    index: np.ndarray,
    x: Float[np.ndarray, "length components"],
    label: str | None,
    **style: Any,
) -> None:
    for c, line in enumerate(x.T):
        axes.plot(index, line, label=None if c else label, **{"color": _colour(c), **style})
