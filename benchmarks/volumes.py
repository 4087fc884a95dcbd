"""Stacks and movies: denoising, deconvolution, real cameras, and growth with size.

python benchmarks/volumes.py stack movie dim deblurring stripes --volumes FOLDER
python benchmarks/volumes.py growth

FOLDER holds ``pollen.tif``, ``two-photon.tif``, ``grid.tif`` and ``widefield-bead.tif``. The first
is only scored against, as the scene of a simulation. Times are CPU seconds.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import scsi_jax as scsi
from benchmarks.frames import observed, psnr, word
from benchmarks.richardson_lucy import richardson_lucy
from scsi_jax import channels

PHOTONS = channels.camera_noise(1, 0, 0)
PART = np.s_[:, 64:160, :96]
PLANE = 1024  # the side of the planes of `growth`


def restored(y: np.ndarray, channel: scsi.Channel, **how: object) -> tuple[np.ndarray, str]:
    """The posterior mean, with the verdict and the times as text."""
    start = time.process_time()
    model = scsi.fit(y, channel, progress=False, **how)
    fitted, x = time.process_time(), model.posterior_mean(y)
    return (
        x,
        f"{word(model)}, fit {fitted - start:.0f} s, mean {time.process_time() - fitted:.0f} s",
    )


def pollen(folder: Path) -> np.ndarray:
    return tifffile.imread(folder / "pollen.tif") / 65535


def stack(folder: Path) -> None:
    """Photon noise. The stack's own noise is in the truth, and its share bounds every method."""
    scene = pollen(folder)
    own = channels.estimate_camera_noise(folder / "pollen.tif").gain / 65535
    for peak in (30, 5):
        x = peak * scene
        y = np.random.default_rng(0).poisson(x).astype(float)
        bound = -10 * np.log10(scene.mean() * own / (1 + own * peak))
        print(f"{peak} photons: no method passes about {bound:.1f} dB")
        for axes in ("ZYX", "YX"):
            found, how = restored(y, PHOTONS, axes=axes)
            print(f"  {axes:3} {psnr(found, x, peak):.2f} dB, {how}", flush=True)


def movie(folder: Path) -> None:
    """The squared error at hidden pixels, nearly all of which is their own noise.

    Neighbours in a row share noise, so those of half of the scored pixels are hidden too.
    """
    whole = tifffile.imread(folder / "two-photon.tif").astype(float)
    draws = np.random.default_rng(0).random(whole.shape)
    scored = {"alone": draws < 0.015, "with their neighbours": draws > 0.99}
    is_hidden = scored["alone"] | ndimage.maximum_filter1d(scored["with their neighbours"], 3)
    y = np.where(is_hidden, np.nan, whole)
    channel = channels.chain(channels.estimate_camera_noise(y), channels.random_mask(0.04))
    found, how = restored(y, channel, axes="TYX")
    widths = itertools.product((0.7, 1, 1.4, 2, 4, 8, 20), (0.5, 0.7, 1, 1.4, 2))
    rivals = [
        np.divide(
            *(ndimage.gaussian_filter(a, (t, s, s)) for a in (np.nan_to_num(y), 1.0 * ~is_hidden))
        )
        for t, s in widths
    ]
    print(
        f"{channel.stages[0]}: {how}; the mean is {found.mean() / whole.mean():.3f} of the movie's"
    )
    for name, at in scored.items():
        ours, *others = ((x - whole)[at] ** 2 for x in (found, *rivals))
        best = min(others, key=np.mean)
        error = np.std(ours - best) / np.sqrt(at.sum())
        print(f"  hidden {name}: {ours.mean():.0f}, best Gaussian {best.mean():.0f} ± {error:.0f}")


def dim(folder: Path) -> None:
    """The lines of the grid are constant along y, so the mean along y is the truth."""
    file = folder / "grid.tif"
    found, how = restored(file, channels.estimate_camera_noise(file))
    truth, found = tifffile.imread(file).mean(axis=1), 255 * found[..., 0].mean(axis=1)
    level = ndimage.gaussian_filter(truth, (1, 2))
    print(how)
    for low, high in itertools.pairwise([0, 1.6, 1.8, 2.2, 3, 9]):
        at = (low <= level) & (level < high)
        print(f"  true level {truth[at].mean():.3f}, restored {found[at].mean():.3f}")


def deblurring(folder: Path) -> None:
    """A 3-D blur, then photon noise. Richardson–Lucy is stopped by the truth."""
    blurs = {
        "Gaussian": channels.gaussian_blur((1.5, 1.5, 1.5)),
        "measured": channels.psf(folder / "widefield-bead.tif"),
    }
    for (name, blur), peak in itertools.product(blurs.items(), (5, 100)):
        x, channel = peak * pollen(folder)[PART], channels.chain(blur, PHOTONS)
        y = observed(channel, x[..., None])
        scores = (psnr(r[..., 0], x, peak) for r in richardson_lucy(y[0], blur.structure.kernel))
        rival = next(a for a, b in itertools.pairwise(scores) if b < a)
        found, how = restored(y, channel, axes="ZYXC")
        gain = psnr(found[0, ..., 0], x, peak) - rival
        print(
            f"{name} {peak:3} photons: Richardson-Lucy {rival:.2f} dB, ours {gain:+.2f}, {how}",
            flush=True,
        )


def stripes(folder: Path) -> None:
    """Noise of std 16 in 255, half of whose power is in the rows' offsets. It is estimated."""
    scenes = {"YX": data.camera()[None, 128:384, 128:384], "ZYX": 255 * pollen(folder)[PART]}
    for axes, x in scenes.items():
        rng, scores = np.random.default_rng(0), []
        white = rng.normal(size=x.shape)
        for noise in white, (white + rng.normal(size=(*x.shape[:-1], 1))) / np.sqrt(2):
            y = x + 16 * noise
            found, how = restored(y, channels.estimate_camera_noise(y), axes=axes)
            scores.append(f"{psnr(found, x):.2f} dB ({how.partition(',')[0]})")
        print(f"{axes:3}: white {scores[0]}, rows {scores[1]}", flush=True)


def _command(*words: str) -> tuple[float, float]:
    """The CPU seconds and the peak memory in GB of ``scsi``, in a process of its own."""
    process = subprocess.Popen(
        [sys.executable, "-m", "scsi_jax.main", *words], stdout=subprocess.DEVNULL
    )
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"scsi {words[0]} failed.")
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9


def growth(depths: list[int], overrides: list[str]) -> None:
    """The two commands on TIFF stacks of doubles, of which 240 planes are 2 GB."""
    rng, side = np.random.default_rng(0), 64
    cell = ndimage.gaussian_filter(rng.normal(size=(side,) * 3), 2, mode="wrap").clip(0)
    with tempfile.TemporaryDirectory() as folder:
        y, x, run = (Path(folder, name) for name in ("y.tif", "x.tif", "run"))
        for depth in depths:
            lights = (np.tile(400 * cell[z % side] + 5, (PLANE // side,) * 2) for z in range(depth))
            planes = (
                light + np.sqrt(light) * rng.standard_normal(light.shape, np.float32)
                for light in lights
            )
            shape = depth, PLANE, PLANE
            tifffile.imwrite(
                y,
                planes,
                shape=shape,
                dtype="f8",
                metadata={"axes": "ZYX"},
                bigtiff=True,
            )
            if not run.exists():
                given = "--config=camera", f"--config.data.observations={y}", f"--workdir={run}"
                print("train: {:.0f} s, {:.2f} GB".format(*_command("train", *given, *overrides)))
            files = f"--workdir={run}", f"--input={y}", f"--output={x}"
            seconds, memory = _command("restore", *files, "--estimate=mean")
            size, each = y.stat().st_size / 1e9, 1e6 * seconds / (depth * PLANE**2)
            print(
                f"{size:.2f} GB: {seconds:.0f} s, {each:.2f} µs a voxel, {memory:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (stack, movie, dim, deblurring, stripes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*studies, "growth"])
    parser.add_argument("--volumes", type=Path)
    parser.add_argument("--depths", type=int, nargs="+", default=[30, 240], help="for growth")
    args, overrides = parser.parse_known_args()
    if not args.volumes and studies.keys() & set(args.studies):
        parser.error("all but growth need --volumes")
    warnings.simplefilter("ignore", scsi.VerdictWarning)
    for study in args.studies:
        growth(args.depths, overrides) if study == "growth" else studies[study](args.volumes)
