"""Real error bars: one exposure of the star cluster M37 in B, V and R predicts two others.

The folder holds DAOPHOT's tables from the IAC80 telescope, as they are in ``M37New/object`` of
github.com/beevageeva/tobs. A star that an exposure missed has a gap in that band. Each of the three
exposures is restored in turn. The rival is extreme deconvolution, which astroML fits if it is
installed.
"""

import importlib.util
import warnings
from pathlib import Path

import numpy as np
from astropy.table import Table
from jaxtyping import Float
from scipy.spatial import KDTree

import scsi_jax as scsi
from benchmarks.catalogues.study import Measures, fit, graded
from benchmarks.laws.sources import Rows
from benchmarks.laws.xd import Mixture, Noise, extreme_deconvolution

Exposures = Float[np.ndarray, "exposure star band"]

FRAMES = ((99, 98, 97), (102, 101, 100), (105, 104, 103))
_MATCH = 2  # In pixels.
_UNSEEN = 1e3  # The error bar that stands for a gap in XD.


def exposures(folder: Path) -> tuple[Exposures, Exposures]:
    """Magnitudes on the first exposure's zero points, and error bars, of stars seen thrice in V."""

    def read(frame: int) -> np.ndarray:
        table = Table.read(next(folder.rglob(f"Nov30{frame:03}a.fits.als")), format="ascii.daophot")
        return table["XCENTER", "YCENTER", "MAG", "MERR"].to_pandas().to_numpy()

    def matched(frame: int) -> np.ndarray:
        rows = read(frame)
        gaps, nearest = KDTree(rows[:, :2]).query(stars)
        return np.where(gaps[:, None] < _MATCH, rows[nearest, 2:], np.nan)

    stars = read(FRAMES[0][1])[:, :2]
    y, std = np.array([[matched(frame) for frame in row] for row in FRAMES]).transpose(3, 0, 2, 1)
    y -= np.nanmedian(y - y[0], axis=1, keepdims=True)
    kept = np.isfinite(y[..., 1]).all(axis=0)
    return y[:, kept], std[:, kept]


def _astroml(y: Rows, noise: Noise, seed: int) -> Mixture:
    """With the number of components that the Bayesian information criterion prefers."""
    from astroML.density_estimation import XDGMM

    with warnings.catch_warnings(action="ignore"):  # Its start is meant not to converge.
        fits = [XDGMM(k, random_state=seed).fit(y, noise) for k in range(1, 7)]
    best = min(fits, key=lambda xd: 10 * len(xd.mu) * np.log(len(y)) - 2 * xd.logL(y, noise))
    return Mixture(best.alpha, best.mu, best.V)


def measure(folder: Path, seed: int) -> Measures:
    """The seed picks the exposure. The errors include the noise of the other two."""
    every, stds = exposures(folder)
    turn = seed % len(FRAMES)
    y, std, truth = every[turn], stds[turn], np.delete(every, turn, axis=0).mean(axis=0)
    # Faint stars have large error bars, so the first verdict asks for them as covariates.
    ways = {"known": {"known": std}, "covariates": {"known": std, "covariates": std[:, 1]}}
    models = {way: fit(y, scsi.channels.error_bars(), seed, **facts) for way, facts in ways.items()}
    filled = np.where(np.isnan(y), np.nanmean(y, axis=0), y)
    noise = np.nan_to_num(std, nan=_UNSEEN)[..., None] ** 2 * np.eye(3)
    rival = extreme_deconvolution(np.random.default_rng(seed), filled, noise)
    estimates = {
        "as measured": y,
        "XD": rival.posterior_mean(filled, noise),
        **{f"ours with `{way}`": models[way].posterior_mean(y, **ways[way]) for way in ways},
    }
    if importlib.util.find_spec("astroML"):
        estimates["astroML"] = _astroml(filled, noise, seed).posterior_mean(filled, noise)
    scored = np.isfinite(y + truth).all(axis=1)
    faint = scored & (std[:, 0] > np.nanquantile(std[:, 0], 0.75))
    measures = {
        f"Mean error of colours in mmag, {stars}, {name}": 1000
        * abs(np.diff(estimate - truth)[rows]).mean()
        for stars, rows in (("all stars", scored), ("the noisiest quarter", faint))
        for name, estimate in estimates.items()
    }
    for way, model in models.items():
        measures |= graded(model, f"with `{way}`")
    return measures
