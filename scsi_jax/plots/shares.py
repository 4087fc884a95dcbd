"""A picture of tables or sequences of categories."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from scsi_jax.errors import InputError
from scsi_jax.plots import drawing

_MOST_COLUMNS, _MOST_NAMED, _MOST_CODES = 60, 25, 100


def _are_codes(x: Float[np.ndarray, "n column"]) -> np.ndarray:
    return np.all(np.isnan(x) | ((x % 1 == 0) & (x >= 0) & (x < _MOST_CODES)), axis=0)


def _correlations(x: Float[np.ndarray, "n column"]) -> Float[np.ndarray, "column column"]:
    """Of each pair of columns, over the rows in which both were seen. The diagonal is NaN."""
    values, seen = np.ma.masked_invalid(x), np.isfinite(x).astype(float)
    scores = (values.anom(axis=0) / values.std(axis=0)).filled(0)
    return scores.T @ scores / np.maximum(seen.T @ seen, 1) + np.diag(np.full(x.shape[1], np.nan))


def categories(
    panels: dict[str, Float[np.ndarray, "n *shape"]],
    *,
    columns: Sequence[str] | None = None,
    labels: Sequence[object] | None = None,
) -> Figure:
    """For each panel, the shares of the first 60 columns' categories, and their correlations.

    Args:
        panels: Rows of whole numbers from 0 by name, with NaN where not seen. A column of other
            numbers has no shares.
        columns: The names of the columns of the last panel, and of others as wide.
        labels: What the numbers stand for, if that is the same in all columns.
    """
    if not panels or not all(np.size(x) for x in panels.values()):
        raise InputError("There is nothing to plot. Give panels of one example or more.")
    shown = {
        name: drawing.finite(x).reshape(len(x), -1)[:, :_MOST_COLUMNS] for name, x in panels.items()
    }
    count = 1 + int(max(np.nan_to_num(x[:, _are_codes(x)]).max(initial=0) for x in shown.values()))
    few = len(drawing.COLOURS)
    colours = drawing.COLOURS if count <= few else colormaps["viridis"](np.linspace(0, 1, count))
    figure = drawing.figure()
    figure.set_size_inches(3.1 * len(shown) + 1.3, 5.4)
    grid = figure.subplots(2, len(shown), squeeze=False, height_ratios=(2, 3))
    for (name, x), (above, below) in zip(shown.items(), grid.T, strict=True):
        places, seen = np.arange(x.shape[1]), np.maximum(np.isfinite(x).sum(axis=0), 1)
        shares = np.sum(x[..., None] == np.arange(count), axis=0).T * _are_codes(x) / seen
        for code, (share, top) in enumerate(zip(shares, shares.cumsum(axis=0), strict=True)):
            label = drawing.plain(str(labels[code] if code < len(labels or ()) else code))  # type: ignore[index]
            above.bar(places, share, 0.9, top - share, color=colours[code], label=label)
        above.set(title=drawing.plain(name), xlim=(-0.5, len(places) - 0.5), ylim=(0, 1), xticks=[])
        picture = below.imshow(_correlations(x), cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
        if columns and len(columns) == len(places) <= _MOST_NAMED:
            names = [drawing.plain(column[:16]) for column in columns]
            below.set_xticks(places, names, rotation=90)
            below.set_yticks(places, names if below is grid[1, 0] else [""] * len(names))
        for axes in (above, below):
            axes.tick_params(labelsize=8)
    grid[0, 0].set_ylabel("share")
    if count <= few:
        grid[0, -1].legend(
            loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, reverse=True
        )
    figure.colorbar(picture, ax=grid[1], label="correlation")
    return figure
