"""Each corruption twice: as a built-in channel, and as the plain NumPy function of a user."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from scsi_jax import channels

STD = np.array([0.2470, 0.2435, 0.2616])  # CIFAR-10's, the paper's unit of noise


class Twins(NamedTuple):
    """``known(rng, shape)`` draws the facts of one example, for a function that is given them."""

    built_in: channels.Channel
    function: Callable[..., Any]
    known: Callable[..., np.ndarray] | None = None


def _kept(rng: np.random.Generator, shape: tuple[int, ...], rate: float = 0.5) -> np.ndarray:
    return rng.random((*shape[:-1], 1)) >= rate


def _noise(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return x + 0.1 * STD * rng.normal(size=x.shape)


def _blur(x: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(x, (1, 1, 0), mode="mirror", truncate=3)


def hide(rng: np.random.Generator, x: np.ndarray, rate: float = 0.5) -> Any:
    kept = _kept(rng, x.shape, rate)
    return x * kept, kept * 1.0


def hide_noisily(rng: np.random.Generator, x: np.ndarray) -> Any:
    y, kept = hide(rng, x)
    return _noise(rng, y), kept


def shake(rng: np.random.Generator, x: np.ndarray) -> Any:
    angle, (row, column) = rng.uniform(-np.pi, np.pi), np.mgrid[-2:3, -2:3]
    along = column * np.cos(angle) - row * np.sin(angle)
    across = column * np.sin(angle) + row * np.cos(angle)
    kernel = np.maximum(1 - abs(across), 0) * np.clip(3 - abs(along), 0, 1)
    y = ndimage.correlate(x, kernel[..., None] / kernel.sum(), mode="constant")
    return _noise(rng, y), angle


def halve(rng: np.random.Generator, x: np.ndarray) -> Any:
    (down, right), (height, width, _) = rng.integers(2, size=2), x.shape
    moved = np.pad(x, [(1, 0), (1, 0), (0, 0)], "reflect")[down:, right:][:height, :width]
    y = moved.reshape(height // 2, 2, width // 2, 2, -1).mean(axis=(1, 3))
    return y, np.array([down, right]) - 1.0


def _cases() -> dict[str, Twins]:
    c, half = channels, channels.random_mask(0.5)
    noise, blur = c.gaussian_noise(tuple(0.1 * STD)), c.gaussian_blur(1.0)
    return {
        "mask": Twins(half, hide),
        "mask_zero": Twins(half, lambda rng, x: hide(rng, x)[0]),
        "mask_nan": Twins(half, lambda rng, x: np.where(_kept(rng, x.shape), x, np.nan)),
        "mask_constant": Twins(half, lambda rng, x: np.where(_kept(rng, x.shape), x, -1.0)),
        "mask_known": Twins(half, lambda rng, x, known: x * known, _kept),
        "mask_75": Twins(c.random_mask(0.75), lambda rng, x: hide(rng, x, 0.75)),
        "noisy_mask": Twins(c.chain(half, noise), hide_noisily),
        "blur": Twins(c.chain(blur, noise), lambda rng, x: _noise(rng, _blur(x))),
        "noise": Twins(c.gaussian_noise(0.2), lambda rng, x: rng.normal(x, 0.2)),
        "poisson": Twins(
            c.chain(blur, c.additive_poisson_noise(0.25, tuple(STD))),
            lambda rng, x: _blur(x) + STD * rng.poisson(0.25, x.shape),
        ),
        "photons": Twins(c.poisson_noise(30.0), lambda rng, x: rng.poisson(30 * x.clip(0)) / 30),
        "motion": Twins(c.chain(c.motion_blur(5), noise), shake),
        "downsample": Twins(c.downsample(2, dither=True), halve),
    }


CASES = _cases()
