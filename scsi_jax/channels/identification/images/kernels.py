"""Is a simulator a convolution, perhaps on a coarser grid, whose kernel its latents decide?

It is run many times on one image of white noise, so that one least-squares problem gives each run's
kernel. The kernels are regressed on the latents, and must then predict runs on other noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.deconvolution import within_reach
from scsi_jax.channels.inverses import Deconvolution, Interpolation, radial_features
from scsi_jax.core.batch import Batch
from scsi_jax.spaces.shapes import with_channel_axis

_WIDEST = 7  # pixels from the centre. The time to compile a deconvolution grows with the taps.
_VALUES_PER_TAP, _MOST_VALUES = 3, 4000  # of one observation
_SURPRISE = 4.5  # standard errors, above which a tap is part of the kernel
_FAINT = 0.005  # of the largest tap
_CENTRES, _WIDTHS, _RIDGE = 96, (0.06, 0.12, 0.25, 0.5, 1, 2, 4), 1e-6
_MOST_MISFIT = 0.05  # of the power that the kernel passes
_VARIES, _INVERTS = 0.01, -0.05  # a share of the kernel's power; of its response at frequency 0
_GAINS = 0.5, 2.0  # Beyond these y is in other units than x, and is no start for a transport.

Images = Float[np.ndarray, "n H W C"]
Taps = Float[np.ndarray, "n k k"]


def stride_of(signal: tuple[int, ...], observed: tuple[int, ...]) -> int:
    """How many times coarser the grid of ``y`` is, or 0 if it is no such grid."""
    stride = signal[0] // observed[0]
    is_alike = len(signal) == len(observed) and signal[2:] == observed[2:]
    return stride if is_alike and signal[:2] == tuple(stride * n for n in observed[:2]) else 0


def _images(x: np.ndarray) -> Images:
    return x.reshape(len(x), *with_channel_axis(x.shape[1:]))


def _latents(made: Batch) -> Float[np.ndarray, "n d"]:
    count = len(made.y)
    return np.hstack([np.zeros((count, 0)), *(a.reshape(count, -1) for a in made.latents.values())])


def _inside(side: int, stride: int, reach: int) -> np.ndarray:
    """The places along ``y`` whose window lies inside ``x``. The border may follow any rule."""
    centres = np.arange((stride - 1) // 2, side, stride)
    return np.flatnonzero((centres >= reach) & (centres < side - reach))


def _windows(x: Images, y: Images, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some values of ``y``: the pixels around each, the value, and its colour."""
    stride = x.shape[1] // y.shape[1]
    places = np.meshgrid(*(_inside(n, stride, reach) for n in x.shape[1:3]), range(x.shape[3]))
    chosen = np.random.default_rng(0).permutation(places[0].size)[:_MOST_VALUES]
    i, j, colour = (each.ravel()[chosen] for each in places)
    views = np.lib.stride_tricks.sliding_window_view(x, (2 * reach + 1,) * 2, (1, 2))
    corner = (stride - 1) // 2 - reach
    around = views[:, stride * i + corner, stride * j + corner, colour]
    return around.reshape(len(x), len(i), -1), y[:, i, j, colour], colour


def _taps(x: Images, y: Images, reach: int) -> tuple[Taps, float, float]:
    """The kernel of each run on the one image ``x``, a tap's error, and the noise's variance."""
    (around,), values, colour = _windows(x, y, reach)
    design = np.hstack([around - around.mean(), np.eye(x.shape[3])[colour]])
    inverse = np.linalg.pinv(design)
    found, side = values @ inverse.T, 2 * reach + 1
    noise = np.sum((values - found @ design.T) ** 2) / len(y) / -np.diff(design.shape)[0]
    error = np.sqrt(noise * np.mean(np.sum(inverse[: side**2] ** 2, axis=1)))
    return found[:, : side**2].reshape(-1, side, side), error, noise


def _reach(x: Images, y: Images) -> int | None:
    """The least that holds the kernels, among those that the image is large enough to show."""
    stride = x.shape[1] // y.shape[1]

    def is_measurable(reach: int) -> bool:
        count = math.prod(len(_inside(n, stride, reach)) for n in x.shape[1:3]) * x.shape[3]
        return count >= _VALUES_PER_TAP * (2 * reach + 1) ** 2

    if not (widest := max((r for r in range(_WIDEST + 1) if is_measurable(r)), default=0)):
        return None
    taps, error, _ = _taps(x, y, widest)
    power, surprise = np.mean(taps**2, axis=0) - error**2, _SURPRISE / math.sqrt(len(taps))
    is_sure = (abs(taps.mean(axis=0)) > surprise * error) | (power > 2 * surprise * error**2)
    size = np.maximum(abs(taps.mean(axis=0)), np.sqrt(power.clip(0)))
    is_tap = is_sure & (size > _FAINT * size.max())
    holds = (np.pad(within_reach(2 * r + 1), widest - r) for r in range(widest + 1))
    return next((r for r, held in enumerate(holds) if not is_tap[~held].any()), widest)


def _regress(z: Float[np.ndarray, "n d"], values: np.ndarray) -> dict[str, np.ndarray]:
    """Ridge regression on `radial_features`, at the width with the least leave-one-out error."""
    shift, spread, flat = z.mean(axis=0), z.std(axis=0), values.reshape(len(z), -1)
    spread, best, least = np.where(spread > 0, spread, 1), {}, np.inf
    distinct = np.unique(z, axis=0)
    chosen = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _CENTRES)).astype(int)]
    for width, count in ((1, 0), *((width, len(chosen)) for width in _WIDTHS)):
        scale = width * spread
        centres = (chosen[:count] - shift) / scale
        features = radial_features((z - shift) / scale, centres)
        gram = features.T @ features
        inverse = np.linalg.solve(gram + _RIDGE * len(z) * np.eye(len(gram)), features.T)
        weights, leverage = inverse @ flat, np.sum(features * inverse.T, axis=1)
        error = np.mean(((flat - features @ weights) / (1 - leverage[:, None]).clip(1e-6)) ** 2)
        if error < 0.95 * least:  # A narrower or a richer fit has to earn its place.
            weights, least = weights.reshape(-1, *values.shape[1:]), error
            best = {"shift": shift, "scale": scale, "centres": centres, "weights": weights}
    return best


class Kernels(NamedTuple):
    """The regression of the kernels on the latents, and the variance of the noise under them."""

    regression: dict[str, np.ndarray]
    noise: float

    def predicted(self, made: Batch) -> Taps:
        shift, scale, centres, weights = self.regression.values()
        return np.tensordot(radial_features((_latents(made) - shift) / scale, centres), weights, 1)

    def residuals(self, x: np.ndarray, made: Batch) -> tuple[np.ndarray, float, float]:
        """The offset of each colour, the variance that is left, and the variance explained."""
        taps = self.predicted(made)
        around, values, colour = _windows(_images(x), _images(made.y), taps.shape[1] // 2)
        blurred = np.einsum("nvt,nt->nv", around, taps.reshape(len(taps), -1))
        left = values - blurred
        offset = np.array([left[:, colour == c].mean() for c in range(colour.max() + 1)])
        return offset, float(np.var(left - offset[colour])), float(blurred.var(axis=1).mean())

    def explain(self, x: np.ndarray, made: Batch) -> bool:
        """Whether they predict runs on other white noise, up to the noise."""
        _, left, explained = self.residuals(x, made)
        return left - 1.05 * self.noise < _MOST_MISFIT * explained

    def facts(self, x: np.ndarray, made: Batch) -> dict[str, Any]:
        """Those of a `Structure`, with the noise that strikes signals like ``x``."""
        (offset, noise, _), taps = self.residuals(x, made), self.predicted(made)
        gain, side = float(taps.sum(axis=(1, 2)).mean()), taps.shape[1]
        stride = x.shape[1] // made.y.shape[1]
        if stride > 1:
            places = np.mgrid[:side, :side] - side // 2 + (stride - 1) // 2 - (stride - 1) / 2
            weights = np.tensordot(self.regression["weights"], places, ((1, 2), (1, 2))) / gain
            fields = self.regression | {"weights": weights}
            return {"back_project": Interpolation(gain, offset, **fields)}
        mean = taps.mean(axis=0)
        is_fixed = taps.var(axis=0).sum() < _VARIES * np.sum(mean**2)
        facts: dict[str, Any] = {"kernel": mean[::-1, ::-1]} if is_fixed else {}
        centred = np.fft.ifftshift(np.pad(mean, 2 * side))
        turns_signs = np.fft.fft2(centred).real.min() < _INVERTS * gain
        if (turns_signs or not is_fixed) and _GAINS[0] < gain < _GAINS[1]:
            facts["invert"] = Deconvolution(gain, offset, **self.regression, variance=noise)
        return facts


def fit_kernels(x: Float[np.ndarray, "*signal"], made: Batch) -> Kernels | None:
    """From runs on the one image of white noise ``x``, if it is large enough."""
    image, y = _images(x[None]), _images(made.y)
    if (reach := _reach(image, y)) is None:
        return None
    taps, _, noise = _taps(image, y, reach)
    taps = taps * within_reach(2 * reach + 1)
    return Kernels(_regress(_latents(made), taps), noise)
