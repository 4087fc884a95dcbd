import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from scsi_jax import channels as c
from scsi_jax.channels.registry import describe, rebuild
from scsi_jax.errors import InputError

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("error::UserWarning")]


def spot(side, std=1.5, shift=0):
    row, column = np.mgrid[:side, :side] - side // 2
    return np.exp(-(row**2 + (column - shift) ** 2 / 2) / (2 * std**2))


def stored(channel):
    return np.array(describe(channel)[0]["arguments"]["kernel"])


@pytest.mark.parametrize(
    ("shape", "taps"),
    [
        ((9, 12), (3, 5)),
        ((9, 12, 3), (4, 2)),
        ((9, 12, 2), (3, 4, 2)),
        ((40,), (6,)),
        ((40, 2), (5,)),
    ],
)
def test_it_is_scipys_convolution(run, rng, shape, taps):
    x, kernel = rng.random(shape), 1 + rng.random(taps)
    y = run(c.psf(kernel), x[None]).y[0]
    if len(shape) == len(taps) < 3:
        x, y = x[..., None], y[..., None]
    for colour in range(x.shape[-1]):
        own = kernel[..., colour] if kernel.ndim == 3 else kernel
        expected = ndimage.convolve(x[..., colour], own / own.sum(), mode="mirror")
        np.testing.assert_allclose(y[..., colour], expected, atol=1e-5)


@pytest.mark.parametrize("suffix", ["tif", "png", "npy", "fits"])
def test_a_file_is_not_needed_again(tmp_path, suffix):
    kernel, path = np.uint16(60_000 * spot(11, shift=1)), tmp_path / f"psf.{suffix}"
    if suffix == "fits":
        pytest.importorskip("astropy.io.fits").writeto(path, kernel)
    elif suffix == "png":
        Image.fromarray(kernel).save(path)
    else:
        {"tif": tifffile.imwrite, "npy": np.save}[suffix](path, kernel)
    channel = c.psf(path)
    path.unlink()
    np.testing.assert_allclose(stored(channel), kernel / kernel.sum(), 1e-5)
    assert describe(rebuild(json.loads(json.dumps(describe(channel))))) == describe(channel)


def test_negligible_wings_are_trimmed():
    kernel = stored(c.psf(spot(128)))
    assert kernel.shape == (13, 19)
    np.testing.assert_allclose(kernel, spot(19)[3:-3] / spot(128).sum(), 1e-3)


def test_doubtful_kernels_warn():
    with pytest.warns(UserWarning, match="6.0 columns from its centre"):
        c.psf(spot(31, shift=6))
    with pytest.warns(UserWarning, match="flat background"):
        c.psf(spot(31) + 0.02)
    c.psf(np.ones((9, 9)))
    c.psf(spot(9, 3))


@pytest.mark.parametrize(
    ("kernel", "shape", "words"),
    [
        ([[1, np.nan]], (9, 9), "NaN"),
        ([[1, -1]], (9, 9), "sums to 0"),
        (np.ones((5, 9, 9)), (9, 9), "z-stack"),
        (np.ones((21, 21)), (9, 9), "reaches beyond"),
        (np.ones((3, 3)), (40,), "1-D kernel"),
        (np.ones((3, 3, 2)), (9, 9, 3), "2 colours"),
        ({}, (9, 9), "no array"),
    ],
)
def test_bad_kernels(run, kernel, shape, words):
    with pytest.raises(InputError, match=words):
        run(c.psf(kernel), np.ones((1, *shape)))
