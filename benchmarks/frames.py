"""Large frames: real denoising, simulated deblurring, the std map, and growth with size.

python benchmarks/frames.py denoising crops deblurring --confocal FOLDER
python benchmarks/frames.py spread growth

FOLDER holds ``noisy/*.tif`` and ``averaged/*.tif`` of 8 bits. The averages are only scored against,
or taken as the scenes of a simulation.
"""

import argparse
import itertools
import resource
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import scsi_jax as scsi
from benchmarks.richardson_lucy import richardson_lucy

CROP = np.s_[128:384, 128:384]
CROPPED = "BPAE_R", "mice"
PEAKS = 50, 1000


def psnr(x: np.ndarray, truth: np.ndarray, peak: float = 255) -> float:
    return float(10 * np.log10(peak**2 / np.mean((x - truth) ** 2)))


def word(model: scsi.Model) -> str:
    return f"{model.verdict.grade} (gap {model.verdict.gap:.2f})"


def pairs(folder: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for file in sorted(folder.glob("noisy/*.tif")) if folder else ():
        truth = tifffile.imread(file.parents[1] / "averaged" / file.name)
        yield file.stem, tifffile.imread(file), truth.astype(float)


def denoising(folder: Path | None, crop: bool = False) -> None:
    """Each frame alone, with nothing but its pixels."""
    scores = []
    for name, y, truth in pairs(folder):
        if crop and name not in CROPPED:
            continue
        y, truth = (y[CROP], truth[CROP]) if crop else (y, truth)
        start = time.perf_counter()
        model = scsi.fit(y[None], scsi.channels.estimate_camera_noise(y), progress=False)
        fitted = time.perf_counter()
        x = 255 * model.posterior_mean(y[None])[0]
        restored = time.perf_counter()
        scores.append(psnr(x, truth))
        print(
            f"{name:8} {psnr(y, truth):.2f} -> {scores[-1]:.2f} dB, {word(model)}, "
            f"fit {fitted - start:.0f} s, mean {restored - fitted:.1f} s",
            flush=True,
        )
    print(f"mean {np.mean(scores):.2f} dB")


def crops(folder: Path | None) -> None:
    denoising(folder, crop=True)


def scenes(folder: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    """384 pixels a side, from 0 to 1."""
    rng, stars = np.random.default_rng(0), np.zeros((384, 384))
    stars[tuple(rng.integers(384, size=(2, 350)))] = rng.pareto(1.5, 350).clip(0, 20) + 0.3
    stars = ndimage.gaussian_filter(stars, 0.8)
    yield "stars", 0.99 * stars / stars.max() + 0.01
    yield "camera", data.camera()[64:448, 64:448] / 255
    yield "galaxies", data.hubble_deep_field()[:384, :384].mean(axis=-1) / 255
    for name, _, truth in pairs(folder):
        yield name, (truth[64:448, 64:448] - truth.min()) / np.ptp(truth)


def observed(channel: scsi.Channel, x: np.ndarray) -> np.ndarray:
    return np.asarray(scsi.observe(jax.random.key(0), channel, x[None]).y, float)


def covered(model: scsi.Model, y: np.ndarray, error: np.ndarray) -> str:
    return f"{np.mean(abs(error) <= 1.645 * model.posterior_std(y)[0]):.0%} within the 90% band"


def deblurring(folder: Path | None) -> None:
    """A Gaussian blur of std 1.5 and photon noise. Richardson–Lucy is stopped by the truth."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    kernel, gains = np.outer(taps, taps), []
    channel = scsi.channels.chain(scsi.channels.psf(kernel), scsi.channels.camera_noise(1, 0, 0))
    for (name, scene), peak in itertools.product(scenes(folder), PEAKS):
        x = peak * scene
        y = observed(channel, x)
        rival = max(psnr(r, x, peak) for r in itertools.islice(richardson_lucy(y[0], kernel), 80))
        model = scsi.fit(y, channel, progress=False)
        found = model.posterior_mean(y)[0]
        gains.append(psnr(found, x, peak) - rival)
        print(
            f"{name:8} {peak:4} photons: Richardson-Lucy {rival:.2f} dB, ours {gains[-1]:+.2f}, "
            f"{word(model)}",
            flush=True,
        )
    print(f"mean {np.mean(gains):+.2f} dB, median {np.median(gains):+.2f}")


def spread(folder: Path | None) -> None:
    """How often the truth lies within 1.645 stds of the mean, with and without a blur."""
    camera = scsi.channels.camera_noise(1, 2, 100)
    blurred = scsi.channels.chain(scsi.channels.gaussian_blur(1.5), camera)
    for name, scene in scenes(None):
        x, found = 100 + 200 * scene, []
        for channel in (camera, blurred):
            y = observed(channel, x)
            model = scsi.fit(y, channel, progress=False)
            found.append(covered(model, y, model.posterior_mean(y)[0] - x))
        print(f"{name:8} noise: {found[0]}; blur and noise: {found[1]}", flush=True)


def growth(folder: Path | None) -> None:
    """The time for each pixel, and the process's peak memory. Run it alone."""
    channel, rng = scsi.channels.camera_noise(2, 2, 100, bits=16), np.random.default_rng(0)
    photons = data.camera() / 4

    def frame(side: int) -> np.ndarray:
        light = np.tile(photons, (side // 512, side // 512))
        return np.rint(rng.normal(2 * rng.poisson(light) + 100, 2)).astype(np.uint16)[None]

    model, first = scsi.fit(frame(512), channel, progress=False), None
    model.posterior_mean(frame(1024))
    for side in (1024, 2048, 4096):
        y, start = frame(side), time.perf_counter()
        model.posterior_mean(y)
        seconds = time.perf_counter() - start
        first = first or seconds / side**2
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{side}: {seconds:.0f} s, {seconds / side**2 / first:.2f} a pixel, {peak:.2f} GB")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (denoising, crops, deblurring, spread, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--confocal", type=Path)
    args = parser.parse_args()
    if not args.confocal and {"denoising", "crops"} & set(args.studies):
        parser.error("denoising and crops need --confocal")
    warnings.simplefilter("ignore", scsi.VerdictWarning)
    for study in args.studies:
        studies[study](args.confocal)
