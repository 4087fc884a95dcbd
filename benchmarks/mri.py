"""MRI from a quarter of k-space, beside total variation and SSDU.

    python -m benchmarks.mri FOLDER [--half] [--coils 4] [--black_box] [--ssdu 1.4]

``FOLDER/mri/head.npz`` holds the magnitudes of one head. Each axial slice gets a smooth random
phase, a mask of its own and noise, once. Slabs of 8 slices go to training, validation and test in
turn. The baselines' settings are chosen on the validation slices, against the truth.
"""

import argparse
import ast
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.ndimage

import scsi_jax as scsi
from scsi_jax.experiments.baselines.ssdu import train_ssdu
from scsi_jax.experiments.baselines.total_variation import total_variation

NOISE = 1.0  # of each part. Tissue has a mean of 43, and the peak is 230.
_WEIGHTS = 0.003, 0.01, 0.03, 0.1  # of total variation, for images of unit size
_AXES = -2, -1


def head(folder: Path, is_half: bool = False) -> np.ndarray:
    """Complex slices of 192 × 144, or of half that resolution."""
    x = np.pad(np.load(folder / "mri" / "head.npz")["t1"][4:180], [(0, 0), (0, 0), (3, 4)])
    if is_half:
        centre = np.fft.fftshift(np.fft.fft2(x), _AXES)[:, 48:144, 36:108]
        x = abs(np.fft.ifft2(centre)) / 4
    rng = np.random.default_rng(0)
    width = x.shape[1] / 6
    phase = scipy.ndimage.gaussian_filter(rng.normal(size=x.shape), width, axes=_AXES, mode="wrap")
    phase = phase / phase.std() + rng.uniform(0, 2 * np.pi, (len(x), 1, 1))
    return (x * np.exp(1j * phase)).astype(np.complex64)


def splits(count: int) -> tuple[np.ndarray, ...]:
    """The slices for training, validation and test."""
    slab = np.arange(count) // 8 % 6
    return tuple(map(np.flatnonzero, (slab % 3 != 2, slab == 2, slab == 5)))


def birdcage(coils: int, grid: tuple[int, ...]) -> np.ndarray:
    """The maps of wires on a ring around the head, with squares that sum to 1."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    maps = 1 / (
        (across + 1j * down)[..., None] - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)
    )
    return (maps / np.linalg.norm(maps, axis=-1, keepdims=True)).astype(np.complex64)


def scanner(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """One coil of the built-in channel, as a user would write it."""
    width = x.shape[1]
    priority = rng.random(width)
    priority[np.argsort(abs(np.arange(width) - width // 2 + 0.25))[: round(0.08 * width)]] = -1
    k_space = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho"))
    noise = NOISE * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))
    return (priority.argsort().argsort() < width // 4) * (k_space + noise)


def psnr(estimate: np.ndarray, truth: np.ndarray, peak: float) -> float:
    """Of the magnitudes, over all slices and against the volume's peak, as fastMRI has it."""
    return float(10 * np.log10(peak**2 / np.mean((abs(estimate) - abs(truth)) ** 2)))


def by_total_variation(model: scsi.Model, y: np.ndarray, weight: float) -> np.ndarray:
    """On the scans as the model reads them. A weight of 0 gives its linear reconstruction."""
    flow = model.law.network.flow  # type: ignore[attr-defined]
    rows = model.law.read(y).all()
    rows = rows._replace(y=np.nan_to_num(flow.y_units.standardise(rows.y)))
    scans, start = jax.jit(flow.lift)(rows).guess
    if not weight:
        return model.law.as_given(flow.units.unstandardise(np.asarray(start)))
    return flow.units.scale * np.asarray(_each_scan(scans, weight))


@jax.jit
def _each_scan(scans: Any, weight: float) -> Any:
    return jax.lax.map(lambda scan: total_variation(scan, weight), scans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--half", action="store_true", help="slices of 96 × 72")
    parser.add_argument("--coils", type=int, default=1, help="their maps are estimated")
    parser.add_argument("--fixed", action="store_true", help="one mask for all slices")
    parser.add_argument("--black_box", action="store_true", help="fit with a NumPy function")
    parser.add_argument("--weights", type=float, nargs="*", default=_WEIGHTS)
    parser.add_argument("--ssdu", type=float, default=1.4, help="its steps over ours, or 0")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.4], help="SSDU's")
    parser.add_argument("--overrides", nargs="*", default=[], help="as in train.steps=600")
    parser.add_argument("--save", type=Path, help="a folder for the model and all the slices")
    args = parser.parse_args()
    warnings.simplefilter("ignore", scsi.VerdictWarning)

    x = head(args.folder, args.half)
    sampling = scsi.channels.fourier_mask(4)
    if args.fixed:
        sampling = scsi.channels.fourier_mask(
            mask=scsi.observe(jax.random.key(1), sampling, x[:1])[1][0, 0]
        )
    channel = scsi.channels.chain(sampling, scsi.channels.gaussian_noise(NOISE / (1 + args.half)))
    maps = np.broadcast_to(birdcage(args.coils, x.shape[1:]), (*x.shape, args.coils))
    y = np.asarray(
        scsi.observe(jax.random.key(0), channel, x, known=maps if args.coils > 1 else None).y
    )
    training, validation, test = splits(len(x))
    others = np.r_[validation, test]

    def scores(estimate: np.ndarray) -> list[float]:
        parts = zip(np.split(estimate, [len(validation)]), (validation, test), strict=True)
        return [psnr(part, x[rows], abs(x).max()) for part, rows in parts]

    def report(name: str, estimate: np.ndarray, note: str = "") -> None:
        print(
            "{}: validation {:.2f} dB, test {:.2f} dB. {}".format(name, *scores(estimate), note),
            flush=True,
        )

    overrides = {k: ast.literal_eval(v) for k, v in (pair.split("=") for pair in args.overrides)}
    clock: list[float] = [time.process_time()]
    model = scsi.fit(
        y[training],
        scanner if args.black_box else channel,
        held_out=y[validation],
        overrides={"train.min_gain": 0.0} | overrides,
        progress=False,
        callback=lambda progress: clock.append(time.process_time()),
    )
    seconds = (
        f"{clock[-1] - clock[0]:.0f} s to the last, {time.process_time() - clock[0]:.0f} s in all"
    )
    mean, sample = model.posterior_mean(y[others]), model.restore(y[others])
    spread = np.linalg.norm(sample - mean) / np.linalg.norm(mean - x[others])
    report("mean", mean, f"{model.law.steps} steps, {seconds}.")
    # Estimated maps take in the image's phase, which then cannot be set against the truth's.
    note = f"Its spread is {spread:.2f} of the mean's error. " * (args.coils == 1)
    report("sample", sample, f"{note}{model.verdict}")
    if args.save:
        model.save(args.save)
        linear = by_total_variation(model, y, 0)
        np.savez(args.save / "volumes", linear=linear, mean=model.posterior_mean(y), truth=x)
    report("linear", by_total_variation(model, y[others], 0))
    if args.weights:
        tried = {
            w: psnr(by_total_variation(model, y[validation], w), x[validation], 1)
            for w in args.weights
        }
        best = max(tried, key=tried.__getitem__)
        report("total variation", by_total_variation(model, y[others], best), f"Weight {best}.")
    for share in args.shares if args.ssdu else ():
        flow, steps, start = (
            model.law.network.flow,
            round(args.ssdu * model.law.steps),
            time.process_time(),
        )  # type: ignore[attr-defined]
        network = train_ssdu(flow, model.law.read(y[training]), steps, share)
        note = f"{steps} steps, {time.process_time() - start:.0f} s."
        estimate = model.law.as_given(network.mean(model.law.read(y[others]).all(), (0, 0)))
        report(f"SSDU {share}", estimate, note)


if __name__ == "__main__":
    main()
