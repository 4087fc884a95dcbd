"""How well `estimate_camera_noise` recovers simulated cameras from one 512 x 512 frame.

Run it as ``python benchmarks/camera.py``. ``--cifar=train.npy`` adds a mosaic of CIFAR-10 images,
``--clean=FOLDER`` adds its TIFF files as scenes, and ``--verbose`` prints each fit.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

from scsi_jax import channels

SIDE = 512
# The photons in a bright pixel, and the arguments of camera_noise.
CAMERAS = {
    "photon counting": (1, dict(gain=30, read_std=1, offset=10, bits=16)),
    "confocal": (8, dict(gain=20, read_std=0.4, offset=3, spread=0.6, bits=8,
                         correlation=(0, 0.06))),
    "EMCCD": (30, dict(gain=12, read_std=8, offset=200, spread=1, bits=16)),
    "clipped at 0": (30, dict(gain=2, read_std=3, offset=0, bits=12)),
    "correlated": (100, dict(gain=4, read_std=2, offset=50, correlation=(0.1, 0.2), bits=12)),
    "CMOS": (200, dict(gain=0.5, read_std=1.5, offset=100, bits=12)),
    "hot pixels": (200, dict(gain=2, read_std=3, offset=100, bits=16)),
    "saturated": (1000, dict(gain=6, read_std=5, offset=100, bits=12)),
    "bright": (5000, dict(gain=1, read_std=4, offset=500, bits=16)),
}  # fmt: skip


def scenes(cifar: Path | None, clean: Path | None) -> dict[str, np.ndarray]:
    """Each runs from 0 to about 1."""
    rng = np.random.default_rng(0)
    points = (rng.random((SIDE, SIDE)) < 0.002) * rng.pareto(1.2, (SIDE, SIDE))
    found = {
        "smooth": np.maximum(ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 12), 0),
        "stars": ndimage.gaussian_filter(points, 1.5),
        **{name: getattr(data, name)() for name in ("camera", "moon", "brick", "grass")},
        "astronaut": data.astronaut().mean(-1),
    }
    if cifar:
        tiles = np.load(cifar, mmap_mode="r")[:256].mean(-1).reshape(16, 16, 32, 32)
        found["CIFAR"] = tiles.swapaxes(1, 2).reshape(SIDE, SIDE)
    for path in sorted(clean.glob("*.tif")) if clean else []:
        # An average of exposures has white noise of its own, which would count as the camera's.
        found[path.stem] = ndimage.gaussian_filter(tifffile.imread(path)[:SIDE, :SIDE] / 1, 0.8)
    found = {name: (x - x.min()) / (np.quantile(x, 0.995) - x.min()) for name, x in found.items()}
    return found | {"stars": found["stars"] + 0.02}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cifar", type=Path)
    parser.add_argument("--clean", type=Path)
    parser.add_argument("--verbose", action="store_true")
    flags = parser.parse_args()
    images, rng = scenes(flags.cifar, flags.clean), np.random.default_rng(1)

    print("Errors as median / worst over the scenes. The variance is that at the median pixel.")
    print("| Camera | Photons | Gain | Variance | Correlation | Gain off by 10% | Warned | Time |")
    for name, (photons, settings) in CAMERAS.items():
        true = channels.camera_noise(**settings)
        simulate, errors, warned, seconds = jax.jit(true.simulate), [], 0, []
        for seed, (scene, image) in enumerate(images.items()):
            x = np.float32(true.offset + true.gain * photons * image)
            y = np.array(simulate(jax.random.key(seed), x).y, np.uint16)
            if name == "hot pixels":
                hot = rng.random(y.shape) < 0.002
                y[hot] += rng.integers(50, 5000, hot.sum(), np.uint16)
            start = time.process_time()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fitted = channels.estimate_camera_noise(y)
            seconds.append(time.process_time() - start)
            warned += bool(caught)
            variances = [
                c.gain * max(np.median(x) - c.offset, 0) + c.read_std**2 + 1 / 12
                for c in (fitted, true)
            ]
            miss = max(np.subtract(fitted.correlation, true.correlation), key=abs)
            errors.append([fitted.gain / true.gain - 1, variances[0] / variances[1] - 1, miss])
            if flags.verbose:
                doubts = [str(each.message)[:30] for each in caught]
                print(f"  {scene:9}", *(f"{e:+.3f}" for e in errors[-1]), fitted, *doubts)
        missed = [scene for scene, e in zip(images, errors, strict=True) if abs(e[0]) > 0.1]
        middle, worst = np.median(np.abs(errors), 0), np.max(np.abs(errors), 0)
        print(
            f"| {name} | {photons} | {middle[0]:.1%} / {worst[0]:.1%} "
            f"| {middle[1]:.1%} / {worst[1]:.1%} | {middle[2]:.3f} / {worst[2]:.3f} "
            f"| {', '.join(missed)} | {warned} of {len(images)} "
            f"| {np.median(seconds):.1f} s |"
        )


if __name__ == "__main__":
    main()
