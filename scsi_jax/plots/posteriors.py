"""Pictures of many draws for each of a few observations."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scsi_jax.arrays import as_magnitudes
from scsi_jax.errors import InputError, require_choice
from scsi_jax.plots import drawing
from scsi_jax.plots.drawing import Examples
from scsi_jax.spaces.shapes import with_channel_axis

Draws = Float[np.ndarray, "n m *signal"]

_SHOWN = {"points": 6, "curves": 4, "images": 10}
_BLUE, _ORANGE = drawing.COLOURS[:2]
_BAR_INCHES = 0.75
_MOST_POINTS = 4000
_MOST_TITLE_VALUES = 3
_OBSERVED_REACH = 3  # In widths of the signal's range. Further out, the units must be other ones.


def posterior(
    observed: Float[np.ndarray, "m *observed"],
    draws: Draws,
    *,
    kind: str | None = None,
    columns: Sequence[str] | None = None,
    truth: Float[np.ndarray, "m *signal"] | None = None,
) -> Figure:
    """A picture of the posterior's draws, mean and spread for the first observations.

    Args:
        observed: With NaN where not seen. Its shape and units may differ from the signal's.
        draws: ``draws[:, i]`` belong to ``observed[i]``. A single draw has no mean or spread.
        kind: ``"points"`` for the rows of a table, ``"curves"`` or ``"images"``. By default
            it follows from the draws.
        columns: The names of a table's columns.
        truth: The signals behind the observations, if they are known.
    """
    observed, draws = as_magnitudes(observed, "observed"), as_magnitudes(draws, "draws")
    truth = None if truth is None else as_magnitudes(truth, "truth")
    if draws.ndim < 2 or draws.shape[1:2] != observed.shape[:1] or 0 in (draws.size, observed.size):
        raise InputError(
            f"The observations have shape {observed.shape} and the draws {draws.shape}. "
            "Give shapes (m, ...) and (n, m, ...), with one draw or more for each observation."
        )
    if truth is not None and truth.shape != draws.shape[1:]:
        raise InputError(
            f"The truth has shape {truth.shape}. Give that of one draw, {draws.shape[1:]}."
        )
    kind = kind or drawing.kind_of(draws[:1000].reshape(-1, *draws.shape[2:])[:1000])
    require_choice(_SHOWN, kind=kind)
    first = slice(_SHOWN[kind])
    observed, draws = drawing.finite(observed[first]), drawing.finite(draws[:, first])
    truth = None if truth is None else drawing.finite(truth[first])

    figure = drawing.figure()
    if kind == "points":
        _points(figure, observed, draws, truth, columns)
    elif kind == "curves":
        _curves(figure, observed, draws, truth)
    else:
        _images(figure, observed, draws, truth)
    return figure


def _images(figure: Figure, observed: Examples, draws: Draws, truth: Examples | None) -> None:
    """One column for each observation. The spread of colours is their root mean variance."""
    drawing.require_images("Each draw", draws.shape[2:])
    signals = {"draw": draws[0]}
    if len(draws) > 1:
        signals = {"draw 1": draws[0], "draw 2": draws[1], f"mean of {len(draws)}": draws.mean(0)}
    spread_label = ["standard\ndeviation"] if len(draws) > 1 else []
    known = {} if truth is None else {"truth": truth}
    labels = ["observed", *signals, *spread_label, *known]
    grid = drawing.image_cells(figure, labels, len(observed), draws[0, 0], right=_BAR_INCHES)
    rows = dict(zip(labels, grid, strict=True))

    signals |= known
    shared = drawing.display_range(list(signals.values()))
    for label, x in signals.items():
        drawing.show_images(rows[label], x, shared)
    if _has_signal_shape(observed, draws):
        shown = drawing.observed_range(observed, shared)
    else:
        shown = drawing.shared_or_own_range([observed], shared)
    drawing.show_images(rows["observed"], observed, shown)

    if spread_label:
        spread = np.sqrt([drawing.as_image(x).mean(axis=-1) for x in draws.var(axis=0, ddof=1)])
        positive = spread[spread > 0]
        top = np.quantile(positive, 0.995) if positive.size else shared[1] - shared[0]
        for axes, x in zip(rows[spread_label[0]], spread, strict=True):
            image = axes.imshow(
                x, "magma", vmin=0, vmax=top, interpolation="nearest", aspect="auto"
            )
        bar = figure.colorbar(image, axes.inset_axes((1.06, 0.08, 0.09, 0.84)))
        bar.ax.tick_params(labelsize=8)
        bar.ax.yaxis.set_major_formatter("{x:.2g}")


def _curves(figure: Figure, observed: Examples, draws: Draws, truth: Examples | None) -> None:
    """One row for each observation, with the central 90% of the draws at each index."""
    is_alike = _is_comparable(observed, draws)
    rows = drawing.curve_rows(figure, len(observed), {} if is_alike else {"observed": observed})
    for i, axes in enumerate(rows):
        x = drawing.as_curves(draws[:, i])
        low, high = np.quantile(x, [0.05, 0.95], axis=0)
        curves = [("mean" if len(x) > 1 else "draw", x.mean(axis=0), _BLUE, -3)]
        if is_alike:
            curves.insert(0, ("observed", drawing.as_curves(observed)[i], drawing.GREY, 0))
        if truth is not None:
            curves.append(("truth", drawing.as_curves(truth)[i], drawing.BLACK, -2))
        for label, curve, colour, depth in curves:
            drawing.show_curve(axes, curve, label, colour, depth)
        if len(x) > 1:
            for a, b in zip(low.T, high.T, strict=True):
                axes.fill_between(
                    np.arange(len(a)), a, b, color=_BLUE, alpha=0.25, lw=0, label="90% of draws"
                )
        axes.set(ylim=drawing.limits([low, high, *(curve[1] for curve in curves)]), xmargin=0)
    drawing.legend(figure)


def _points(
    figure: Figure,
    observed: Examples,
    draws: Draws,
    truth: Examples | None,
    columns: Sequence[str] | None,
) -> None:
    """One plot for each observation, centred on its draws, and all at one scale."""
    n, m = draws.shape[:2]
    x = draws.reshape(n, m, -1)[..., :2]
    marks = {"observed": (observed, "X", drawing.GREY)} if _is_comparable(observed, draws) else {}
    if n > 1:
        marks["mean"] = (draws.mean(axis=0), "o", _ORANGE)
    if truth is not None:
        marks["truth"] = (truth, "*", drawing.BLACK)
    places = {label: mark[0].reshape(m, -1)[:, :2] for label, mark in marks.items()}
    windows = _windows([x, *(place[None] for place in places.values())])
    names = drawing.column_names(columns, 2)

    across = m if m <= 3 else math.ceil(m / 2)
    down = math.ceil(m / across)
    figure.set_size_inches(max(4.8, 0.6 + 3.0 * across), 0.6 + 2.8 * down)
    for i, limits in enumerate(windows):
        axes = figure.add_subplot(down, across, i + 1)
        drawing.tidy(axes)
        axes.set_title(_title(i, observed[i]), fontsize=9)
        axes.set(xlim=limits[0], xlabel=names[0] if i + across >= m else "")
        cloud = x[:_MOST_POINTS, i]
        if len(limits) == 1:
            counts, edges = np.histogram(cloud[~np.isnan(cloud)], 40, tuple(limits[0]))
            shares = 100 * counts / len(cloud)
            axes.stairs(shares, edges, fill=True, color=_BLUE, alpha=0.6, label="draws")
            axes.set_ylabel("" if i % across else "Share of draws (%)")
        else:
            size = np.clip(4000 / n, 4, 20)
            a, b = cloud.T
            axes.scatter(a, b, size, color=_BLUE, alpha=0.4, linewidths=0, label="draws")
            axes.set(ylim=limits[1], ylabel="" if i % across else names[1])
        for label, (_, marker, colour) in marks.items():
            _mark(axes, places[label][i], label, marker, colour)
    drawing.legend(figure)


def _windows(sets: list[Float[np.ndarray, "_ m column"]]) -> Float[np.ndarray, "m column 2"]:
    """For each observation, limits that hold its part of every set. A column's are equally wide."""
    m, width = sets[0].shape[1:]
    ends = np.array(
        [[drawing.limits([x[:, i, j] for x in sets]) for j in range(width)] for i in range(m)]
    )
    # Where a value is fixed or missing, its limits are arbitrary and must not set the scale.
    pooled = np.concatenate(sets)
    varies = np.fmax.reduce(pooled) > np.fmin.reduce(pooled)
    widths = (np.diff(ends)[..., 0] * (varies | ~varies.any(axis=0))).max(axis=0)
    centres = np.where(np.isnan(pooled).all(axis=0), 0, ends.mean(axis=-1))
    return centres[..., None] + widths[:, None] * [-0.5, 0.5]


def _mark(
    axes: Axes, place: Float[np.ndarray, " column"], label: str, marker: str, colour: str
) -> None:
    """A marker, or a line where only one coordinate is known."""
    seen = ~np.isnan(place)
    if seen.sum() == 2:
        a, b = place
        size = 170 if marker == "*" else 70
        axes.scatter(a, b, size, colour, marker=marker, edgecolors="white", lw=0.7, label=label)
    elif seen.any():
        line = axes.axvline if seen[0] else axes.axhline
        line(place[seen][0], color=colour, ls="--" if colour == drawing.GREY else "-", label=label)


def _title(index: int, observed: Float[np.ndarray, "*observed"]) -> str:
    if observed.size > _MOST_TITLE_VALUES:
        return f"Observation {index + 1}"
    return "Observed " + ", ".join("?" if np.isnan(y) else f"{y:.3g}" for y in observed.ravel())


def _has_signal_shape(observed: Examples, draws: Draws) -> bool:
    return with_channel_axis(observed.shape[1:]) == with_channel_axis(draws.shape[2:])


def _is_comparable(observed: Examples, draws: Draws) -> bool:
    """Whether the observations have the signal's shape, and a size that can share its axes."""
    if not _has_signal_shape(observed, draws):
        return False
    seen = observed[~np.isnan(observed)]
    low, high = drawing.limits([draws])
    return not seen.size or np.median(abs(seen - (low + high) / 2)) < _OBSERVED_REACH * (high - low)
