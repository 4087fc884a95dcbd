"""The law of the patches of large images. It restores any height, width and depth."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from scsi_jax.channels.camera import in_fractions
from scsi_jax.channels.identification.response import (
    Planes,
    Probe,
    as_planes,
    from_planes,
    needs_float64,
    plane_shape,
)
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, Fault
from scsi_jax.errors import InputError, require_seed, warn
from scsi_jax.methods.law import (
    Comparison,
    Covariates,
    Draws,
    Examples,
    Law,
    Seed,
    independent_seeds,
)
from scsi_jax.methods.patches import noise_check
from scsi_jax.methods.patches.crops import (
    MARK_GAPS,
    Crops,
    name_pixel,
    patches_at,
    read_crops,
    std_of,
)
from scsi_jax.methods.patches.plane_law import Colour, ConstantLaw, PlaneLaw
from scsi_jax.methods.setup import Setup
from scsi_jax.methods.transfer import Request
from scsi_jax.observations.arrays import gather, with_progress
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.volumes import by_blocks, is_huge, samples_of
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store.storage import Archive

# The patches of a verdict, for images and for lines. The smaller serve where the others are few.
_CHECKED = {True: ((16, 16), (8, 8)), False: ((1, 128), (1, 64))}
_ENOUGH_PATCHES = 40
# The pixels that are restored for the verdict of a fit, which is to be cheap, and for a `check`.
_FOR_THE_FIT, _FOR_A_CHECK = 2**18, 2**20
_FIRST_TRIES = 0.75  # of a budget, which leaves some to try frames that fail again
_FEW_SATURATED = 0.002  # a share of the pixels that needs no note
_FRAMES_FOR_UNITS = 5  # Their median is not misled by a blank frame or a wild one.
_UNLIKE = 30  # how many times brighter or darker than those of the fit frames may be, unremarked


def brightness(y: np.ndarray) -> float:
    """A high quantile of the values' sizes, which tells counts from fractions."""
    some = abs(y.ravel()[:: 1 + y.size // 2**18])
    return 0.0 if np.isnan(some).all() else float(np.nanquantile(some, 0.99))


def _tied(simulated: np.ndarray, real: np.ndarray, rounding: float) -> np.ndarray:
    """A count that differs from a real one only by rounding becomes it, so that ranks tie."""
    values = np.unique(real)
    slack = rounding * abs(simulated)
    nearest = values[np.searchsorted(values, simulated - slack).clip(max=len(values) - 1)]
    return np.where(abs(nearest - simulated) <= slack, nearest, simulated)


class PatchLaw(Law):
    """Each sample is a draw from the posterior of each patch, with the patches averaged.

    Attributes:
        colours: The law of each.
        fitted_on: The observations of the fit and their crops, until it is saved.
        failures: How often the simulator failed while it was measured.
        budget: The frames that the fit is judged on, and the simulations that are left for that.
    """

    kind, is_posterior, is_local = "frames", False, True

    def __init__(
        self, setup: Setup, colours: Sequence[Colour], full_scale: float, brightness: float
    ):
        """``full_scale`` and ``brightness`` are those of the frames that it was fitted on."""
        super().__init__(
            dataclasses.replace(setup, channel=in_fractions(setup.channel, full_scale))
        )
        self.colours, self._full_scale, self._brightness = tuple(colours), full_scale, brightness
        self.fitted_on: tuple[Observations, Crops] | None = None
        self.failures = 0
        self.budget: tuple[Observations, int] | None = None

    @property
    def _learnt(self) -> dict[int, PlaneLaw]:
        """The laws of the colours that vary, by their number."""
        return {c: law for c, law in enumerate(self.colours) if isinstance(law, PlaneLaw)}

    def _each(self, y: Planes, method: str, *others: Any, bars: Planes | None = None) -> Planes:
        """That method of each colour's law, on each example."""
        found = np.empty_like(y)
        for at in np.ndindex(y.shape[:2]):
            own = () if bars is None else (bars[at],)
            found[at] = getattr(self.colours[at[1]], method)(y[at], *others, *own)
        return found

    def _estimated(self, rows: Batch, estimate: str, seed: Seed, factor: float = 1.0) -> Examples:
        y, bars = factor * as_planes(rows.y), std_of(rows, self.schema)
        how = ("draw", np.random.default_rng(seed)) if estimate == "sample" else (estimate,)
        x = self._each(y, *how, bars=None if bars is None else factor * bars)
        return from_planes(x, rows.y.shape[1:])

    def _warn_of_outliers(
        self, y: Planes, frame: int, observations: Observations, corner: Shape
    ) -> bool:
        """Whether this frame has any."""
        is_beyond = self._each(y, "is_beyond")[0] > 0
        if not is_beyond.any():
            return False
        colour, *at = np.argwhere(is_beyond)[0]
        place = name_pixel(observations, frame, colour, *np.add(at, corner or 0))
        warn(
            f"{place}: this value lies far outside the range that the "
            f"model was fitted for. Such values ({is_beyond.sum():,} there, and any in later "
            f"examples) are not restored: they stay as they were measured. {MARK_GAPS}"
        )
        return True

    def restore(self, rows: Batch, seed: Seed) -> Examples:
        return self._estimated(rows, "sample", seed)

    def posterior_mean(self, rows: Batch, seed: Seed) -> Examples:
        return self._estimated(rows, "mean", seed)

    @property
    def margins(self) -> Shape:
        return tuple(np.max([law.margins for law in self._learnt.values()], axis=0).tolist())

    def posterior(self, rows: Batch, n: int, seed: Seed) -> Draws:
        return np.stack([self.restore(rows, each) for each in independent_seeds(seed, n)])

    def stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        require_seed(seed)
        factor, count = self._factor(observations), len(observations)
        has_warned = False

        def restored(rows: Batch, i: int, own: Seed, corner: Shape = ()) -> Examples:
            nonlocal has_warned
            about = factor * as_planes(rows.y), i, observations, corner
            has_warned = has_warned or self._warn_of_outliers(*about)
            x = self._estimated(rows, estimate, own, factor)
            x = x if estimate == "std" else self.space.clip(x)
            return (x / factor).astype(self.dtype(observations))

        if is_huge(observations.schema.shape):
            return by_blocks(restored, observations, self.margins, estimate, seed, repeats)
        rows = (i % count for i in range(repeats * count))
        frames = (
            restored(observations.take(np.array([r])), r, (seed, i)) for i, r in enumerate(rows)
        )
        return with_progress(frames, repeats * count, "Restoring")

    def draws(self, observations: Observations, n: int, seed: int) -> Draws:
        return self.restorations(observations, n, seed)

    def with_channel(self, request: Request) -> Law:
        raise InputError(
            "This model's law is that of the patches as its own instrument blurs and scales them, "
            "so it holds behind no other. Fit the new instrument's frames: one is enough. Or give "
            "restored patches and the new channel to scsi.fit_posterior."
        )

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        rng, grid = np.random.default_rng(seed), plane_shape(self.space.shape)
        frames = (np.stack([law.generate(grid, rng) for law in self.colours]) for _ in range(n))
        planes = (x[None] if needs_float64(x[None]) else x[None].astype(np.float32) for x in frames)
        return gather((from_planes(x, self.space.shape) for x in planes), n)

    def dtype(self, observations: Observations) -> Any:
        is_narrow = np.can_cast(observations.y.dtype, np.float32)
        return np.float32 if is_narrow else np.float64

    def noiseless(self, x: Examples, observations: Observations) -> Examples:
        factor = self._factor(observations, is_quiet=True)
        found = self._each(as_planes(x) * factor, "predicted")
        return from_planes(found, x.shape[1:]) / factor

    def _factor(self, observations: Observations, is_quiet: bool = False) -> float:
        """Takes these frames to the units of the fit, where one of the two is in counts."""
        each = sorted(filter(None, map(brightness, samples_of(observations, _FRAMES_FOR_UNITS))))
        found = each[(len(each) - 1) // 2] if each else 0.0
        own = observations.table.full_scale if observations.table else self._full_scale
        factors = np.array([1, own / self._full_scale])
        gaps = abs(np.log(np.maximum(factors * found / self._brightness, 1e-300)))
        if not is_quiet and found and gaps.min() > np.log(_UNLIKE):
            warn(
                f"These frames reach {found:.3g}, and those of the fit {self._brightness:.3g}. If "
                "they are in other units, the result is wrong: give them as fit got them."
            )
        return float(factors[gaps.argmin()])

    def _crops_of(self, observations: Observations) -> Crops:
        """Those of the fit, if these are its frames. Of other frames every part may be checked."""
        if self.fitted_on and observations is self.fitted_on[0]:
            return self.fitted_on[1]
        crops = read_crops(observations, share=1, most_pixels=self.setup.method.most_pixels)
        factor = self._factor(observations)
        return crops._replace(
            y=factor * crops.y, std=None if crops.std is None else factor * crops.std
        )

    def _is_own(self, crops: Crops) -> bool:
        return self.fitted_on is not None and crops is self.fitted_on[1]

    def _to_check(self, crops: Crops, simulations: int | None) -> Crops:
        """Evenly spaced ones. Of the fit's own, the first is the one that tuning has restored."""
        pixels = _FOR_THE_FIT if self._is_own(crops) else _FOR_A_CHECK
        count = min(len(crops.y), pixels // crops.is_held[0].size)
        count = max(
            1, count if simulations is None else min(count, int(_FIRST_TRIES * simulations))
        )
        colour, law = next(iter(self._learnt.items()))
        first = self._is_own(crops) * np.argmax([law.is_tuned_on(y) for y in crops.y[:, colour]])
        return crops.where((first + np.arange(count) * len(crops.y) // count) % len(crops.y))

    def resimulate(self, observations: Observations, seed: int) -> Comparison:
        """The held-out patches, and the same of ``F(restore(y))``."""
        crops = self._crops_of(observations)
        left = self.budget[1] if self.budget and observations is self.budget[0] else None
        some = self._to_check(crops, left)
        shape, smaller = _CHECKED[some.is_image]
        shape, notes = shape if len(some.for_checking(shape)) >= _ENOUGH_PATCHES else smaller, []
        if len(some.for_checking(shape)) < FEWEST_PAIRS:
            some = some._replace(is_held=np.ones_like(some.is_held))
            notes.append("The frames are small, so this was judged on pixels that were trained on.")
        is_full = self._each(some.y, "is_saturated") > 0
        if is_full.mean() > _FEW_SATURATED:
            notes.append(
                f"{is_full.mean():.1%} of the pixels are saturated. The result there is only a "
                "lower limit, and was not checked."
            )
        probe = Probe(
            self.channel, self.space.shape, seed, None, needs_float64(some.y), left, some.usual_std
        )
        draw = "first_draw" if self._is_own(crops) else "draw"
        x = self._each(some.y, draw, np.random.default_rng((seed, 0)), bars=some.std)
        again = _tied(probe.complete(x), some.y, probe.rounding)
        if some.std is not None:  # The probe has added noise of one size everywhere.
            calm = self._each(x, "predicted")
            again = calm + (again - calm) * np.nan_to_num(some.std / probe.std, posinf=0)
        if failures := probe.failures + self.failures * self._is_own(crops):
            notes.append(f"The simulator failed on {failures} of its runs, which were left out.")
        notes += [
            f"Colour {colour} held a single value in the fit. It is neither restored nor checked."
            for colour in range(len(self.colours))
            if colour not in self._learnt
        ]
        is_unseen, corners = np.isnan(some.y) | is_full, some.for_checking(shape)
        seen = (np.where(is_unseen, np.nan, y)[:, list(self._learnt)] for y in (some.y, again))
        like = (*self.space.grid[-2:], len(self._learnt))[: len(self.space.shape)]
        real, simulated = (Batch(from_planes(patches_at(y, corners, shape), like)) for y in seen)
        return Comparison(
            real, simulated, Schema(real.y.shape[1:]), tuple(notes), self._about_noise(crops)
        )

    def _about_noise(self, crops: Crops) -> Fault | None:
        """How the noise of a colour differs from the simulator's, if it does."""
        if not self._is_own(crops):  # All of their noise counts.
            crops = crops._replace(is_held=np.zeros_like(crops.is_held))
        for colour, law in self._learnt.items():
            which = f" (colour {colour})" * (len(self.colours) > 1)
            parts = law.response, crops.colour(colour), self.setup.method
            if found := noise_check.fault(*parts, which):
                return found
        return None

    def blur(self) -> np.ndarray:
        """The measured one of the sharpest colour."""
        kernel = min((law.response.kernel for law in self._learnt.values()), key=np.size)
        return kernel[..., None]

    def advice(self, comparison: Comparison) -> str:
        return (
            "Check the simulator's noise and blur against the instrument. "
            "channels.estimate_camera_noise measures the noise of raw frames."
        )

    def summary(self) -> dict[str, Any]:
        steps = max(law.steps for law in self._learnt.values())
        return {"frames": "mixtures of patches" + f", {steps} steps of deblurring" * (steps > 0)}

    def state(self) -> Archive:
        header = {"full_scale": self._full_scale, "brightness": self._brightness}
        state = Archive(header | {"colours": len(self.colours)}, {})
        for colour, law in enumerate(self.colours):
            state = state.holding(f"colour {colour}", Archive({}, law.arrays()))
        return state

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> Self:
        header = state.header
        parts = (state.inner(f"colour {colour}") for colour in range(header["colours"]))
        laws = [
            ConstantLaw(float(arrays["value"]))
            if "value" in arrays
            else PlaneLaw.from_arrays(arrays, setup.method)
            for arrays in (part.arrays if part else {} for part in parts)
        ]
        return cls(setup, laws, header["full_scale"], header["brightness"])
