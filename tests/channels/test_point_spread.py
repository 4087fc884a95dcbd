import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from scsi_jax import channels as c
from scsi_jax.channels.point_spread import from_text
from scsi_jax.channels.registry import describe, rebuild
from scsi_jax.errors import InputError
from scsi_jax.io.voxels import VoxelSize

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
        (np.ones((5, 9, 9)), (9, 9, 1), "z-stack"),
        (np.ones((21, 21)), (9, 9), "reaches beyond"),
        (np.ones((3, 3)), (40,), "1-D kernel"),
        (np.ones((3, 3, 2)), (9, 9, 3), "2 colours"),
        ({}, (9, 9), "no array"),
    ],
)
def test_bad_kernels(run, kernel, shape, words):
    with pytest.raises(InputError, match=words):
        run(c.psf(kernel), np.ones((1, *shape)))


@pytest.mark.parametrize("shape", [(6, 12, 14), (6, 12, 14, 2), (3, 6, 12, 14, 1)])
def test_a_kernel_of_three_axes_is_scipys_convolution(run, rng, shape):
    x, kernel = rng.random(shape), 1 + rng.random((5, 4, 6))
    whole = kernel.reshape(*[1] * (len(shape) - 4), *kernel.shape, *[1] * (len(shape) > 3))
    expected = ndimage.convolve(x, whole / whole.sum(), mode="mirror")
    channel = rebuild(json.loads(json.dumps(describe(c.psf(kernel)))))
    np.testing.assert_allclose(run(channel, x[None]).y[0], expected, atol=1e-5)


def bead(shape, centre, stds=(2.5, 1.5, 1.5)):
    steps = (np.moveaxis(np.indices(shape), 0, -1) - centre) / stds
    return np.exp(-0.5 * np.sum(steps**2, axis=-1))


@pytest.mark.parametrize("centres", [[(8.3, 40.6, 21.2)], [(9.5, 15, 16.4), (12, 45.3, 44)]])
def test_raw_beads_are_centred_and_lose_their_background(rng, centres):
    light = sum(2000 * bead((24, 64, 64), centre) for centre in centres)
    kernel = stored(c.psf(rng.poisson(100 + light)))[..., 0]
    expected = bead(kernel.shape, np.array(kernel.shape) // 2)
    assert abs(kernel - expected / expected.sum()).sum() < 0.08
    np.testing.assert_allclose(
        ndimage.center_of_mass(kernel), np.array(kernel.shape) // 2, atol=0.1
    )


def test_a_clean_kernel_of_three_axes_stays_as_it_is():
    for kernel in bead((9, 9, 9), 4), bead((7, 7, 7), 3, 4), bead((9, 15, 15), (4, 7.8, 7)) + 1e-3:
        np.testing.assert_allclose(stored(c.psf(kernel))[..., 0], kernel / kernel.sum())


def test_widths_and_beads_follow_the_voxel_sizes(tmp_path):
    sizes = {"Z": VoxelSize(0.5, "um"), "Y": VoxelSize(100, "nm"), "X": VoxelSize(100, "nm")}
    for text in "2, 1.5, 1", "1um,150nm,0.1 µm":
        np.testing.assert_allclose(
            describe(from_text(text, sizes))[0]["arguments"]["std"], [2, 1.5, 1]
        )
    with pytest.raises(InputError, match="no voxel size along Z"):
        from_text("1um,1,1", {})
    about = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "spacing": 0.25, "unit": "um"}}
    tifffile.imwrite(
        tmp_path / "a.tif", np.float32(bead((21, 13, 13), (10, 6, 6))), imagej=True, **about
    )
    kernel = stored(from_text(str(tmp_path / "a.tif"), sizes))[..., 0]
    expected = bead(kernel.shape, np.array(kernel.shape) // 2, (1.25, 1.5, 1.5))
    np.testing.assert_allclose(kernel, expected / expected.sum(), atol=1e-4)


def test_a_gaussian_has_a_width_for_each_axis(run, rng):
    x = rng.random((7, 12, 14))
    for given, stds in ((2, 0, 1), (2, 0, 1)), ((1, 2), (0, 1, 2)):
        expected = ndimage.gaussian_filter(x, stds, mode="mirror", truncate=3)
        found = run(c.gaussian_blur(given), x[None, ..., None]).y[0, ..., 0]
        np.testing.assert_allclose(found, expected, atol=1e-5)
