"""Inpainting by the conditional mean of a mixture of patches, as in EPLL (Zoran and Weiss, 2011).

Under a component with precision ``P``, a patch that is missing at ``m`` and lies ``r`` from the
mean elsewhere has there the mean ``−P_mm⁻¹ (P r)_m`` and the covariance ``P_mm⁻¹``. Each patch
takes the component that best explains what was seen of it. So a star is completed as a star. Hot
pixels are too rare for a component of their own, and are hidden, lest they spread into a gap.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from scsi_jax.methods.patches.layout import Layout
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.spaces.tiles import starts

Plane = Float[np.ndarray, "*grid"]
"""One colour of an image, of a line as one row, or of a volume."""

_VALUES_AT_ONCE = 2**22


def filled(y: Plane) -> Plane:
    """Normalised convolution at each missing pixel, or deep in a hole the nearest such value."""
    if not (is_missing := np.isnan(y)).any() or is_missing.all():
        return np.nan_to_num(y)
    weight = ndimage.gaussian_filter((~is_missing).astype(y.dtype), 1.0)
    local = ndimage.gaussian_filter(np.nan_to_num(y), 1.0) / np.maximum(weight, 1e-6)
    nearest = ndimage.distance_transform_edt(weight < 0.05, None, False, True)
    return np.where(is_missing, local[tuple(nearest)], y)


def _is_spike(y: Plane, ranges: float, stds: float) -> Bool[np.ndarray, "*grid"]:
    """Pixels far above or below all their seen neighbours, as a hot or a dead one is."""
    ring = np.ones((1,) * (y.ndim - 2) + (3, 3), bool)  # A hot pixel is hot in every plane.
    ring[..., 1, 1] = False
    high, low = (
        sign
        * ndimage.maximum_filter(
            np.where(np.isnan(y), -np.inf, sign * y), footprint=ring, mode="constant", cval=-np.inf
        )
        for sign in (1, -1)
    )
    return (high > low) & (np.maximum(y - high, low - y) > np.maximum(ranges * (high - low), stds))


class Inpainter(NamedTuple):
    """The law of a noisy patch's pixels. ``log_weights`` hold each component's normalisation."""

    layout: Layout
    log_weights: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k pixels"]
    precisions: Float[np.ndarray, "k pixels pixels"]
    settings: Settings

    @classmethod
    def of(
        cls,
        clean: Mixture,
        noise: Float[np.ndarray, "pixels pixels"],
        layout: Layout,
        settings: Settings,
    ) -> Self:
        """From a mixture and a covariance of the noise that hold all of a patch's cosines."""
        basis = layout.basis(layout.pixels).astype(float)
        variances, axes = np.linalg.eigh(clean.covariances + noise.astype(float))
        variances = np.maximum(variances, np.linalg.eigvalsh(noise)[0])  # against rounding
        axes = basis.T @ axes
        return cls(
            layout,
            np.log(clean.weights) - 0.5 * np.log(variances).sum(1),
            clean.means @ basis,
            axes / variances[:, None] @ axes.swapaxes(1, 2),
            settings,
        )

    def __call__(self, y: Plane) -> Plane:
        """The noise of ``y`` has variance 1. The inside of a wide hole is `filled` from its rim.

        Patches count by one over their std. Their precision would let those that see only sky
        outvote those that see a star's flank.
        """
        shape, stride = self.layout
        if not np.isnan(y).any() or np.any(np.less(y.shape, shape)):
            return filled(y)
        firsts, is_missing = list(map(starts, y.shape, shape, stride)), np.isnan(y)
        has_gap = sliding_window_view(is_missing, shape)[np.ix_(*firsts)]
        chosen = np.nonzero(has_gap.any(axis=tuple(range(y.ndim, 2 * y.ndim))))
        corners = tuple(first[i] for first, i in zip(firsts, chosen, strict=True))
        places = sliding_window_view(np.arange(y.size, dtype=np.int32).reshape(y.shape), shape)
        places = places[corners].reshape(-1, self.layout.pixels)
        values = np.where(_is_spike(y, *self.settings.spike), np.nan, y).ravel()
        counts = np.isnan(values)[places].sum(1)
        total, weight = np.zeros((2, y.size))
        most_missing = (1 - self.settings.least_seen) * self.layout.pixels
        for count in np.unique(counts[counts <= most_missing]):
            alike = places[counts == count]
            size = len(alike) * len(self.means) * (count**2 + self.layout.pixels)
            for block in np.array_split(alike, 1 + size // _VALUES_AT_ONCE):
                gaps = np.nonzero(np.isnan(values[block]))[1].reshape(-1, count)
                mean, std = self._conditional(values[block], gaps)
                at = np.take_along_axis(block, gaps, 1)
                np.add.at(total, at, mean / std)
                np.add.at(weight, at, 1 / std)
        found = np.divide(total, weight, out=values.astype(float), where=weight > 0)
        return np.where(is_missing, filled(found.reshape(y.shape).astype(y.dtype)), y)

    def _conditional(
        self, patches: Float[np.ndarray, "n pixels"], gaps: Int[np.ndarray, "n m"]
    ) -> tuple[Float[np.ndarray, "n m"], Float[np.ndarray, "n m"]]:
        """The mean and the std in the gaps, under each patch's likeliest component."""
        r = np.nan_to_num(patches - self.means[:, None])
        pull, rows = r @ self.precisions, np.arange(len(gaps))
        inner = self.precisions[:, gaps[:, :, None], gaps[:, None]]
        shift = -np.linalg.solve(inner, pull[:, rows[:, None], gaps, None])[..., 0]
        misfit = np.sum(r * pull, -1) + np.sum(shift * pull[:, rows[:, None], gaps], -1)
        evidence = self.log_weights[:, None] - 0.5 * (misfit + np.linalg.slogdet(inner)[1])
        best = evidence.argmax(axis=0)
        variance = np.diagonal(np.linalg.inv(inner[best, rows]), axis1=1, axis2=2)
        return self.means[best[:, None], gaps] + shift[best, rows], np.sqrt(variance)
