import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from scsi_jax.errors import InputError
from scsi_jax.experiments.data.clean import load_clean

pytestmark = pytest.mark.brief


def test_a_folder_of_npy_wins_over_a_name_and_is_mapped(tmp_path):
    images = np.random.default_rng(0).integers(0, 256, (9, 32, 32, 3), np.uint8)
    np.save(tmp_path / "train.npy", images[:6])
    np.save(tmp_path / "test.npy", images[6:])
    train, test = load_clean(path=tmp_path, name="celeb_a", count=4, crop=178, size=64)
    assert isinstance(train, np.memmap)
    assert_array_equal(train, images[:4])
    assert_array_equal(test, images[6:])

    np.save(tmp_path / "test.npy", images[6:, :8])
    with pytest.raises(InputError, match=r"\(8, 32, 3\) in test.npy"):
        load_clean(path=tmp_path)


def test_one_file_is_split_in_the_same_way_for_every_seed(tmp_path):
    np.save(path := tmp_path / "all.npy", np.arange(100.0).reshape(50, 2))
    train, test = load_clean(path=path)
    assert (len(train), len(test)) == (45, 5)
    assert sorted([*train[:, 0], *test[:, 0]]) == list(range(0, 100, 2))
    assert_array_equal(load_clean(path=path, seed=3, count=7).test, test)


def test_images_are_cropped_and_resized_like_pillow(tmp_path):
    face = Image.fromarray(np.random.default_rng(0).integers(0, 256, (218, 178, 3), np.uint8))
    for i in range(3):
        face.save(tmp_path / f"{i}.png")
    expected = face.crop((0, 20, 178, 198)).resize((64, 64), Image.Resampling.BILINEAR)
    assert_array_equal(load_clean(path=tmp_path, crop=178, size=64).train, [expected] * 2)
    assert_array_equal(load_clean(path=tmp_path, crop=100).test, [face.crop((39, 59, 139, 159))])


@pytest.mark.parametrize("name", ["two_moons", "synthetic_spectra"])
def test_synthetic_sets_have_a_separate_test_set(name):
    train, test = load_clean(name=name, count=30)
    assert len(train) == 30
    assert not set(map(bytes, train)) & set(map(bytes, test))


def test_spectra_are_filtered_filled_and_normalised(tmp_path):
    flux = np.array([[1, 99, 3, 4, 5], [2, 4, 6, 8, 10], [9, 1, 9, 1, 9]], np.float32)
    np.savez(tmp_path / "sdss.npz", flux=flux, ivar=1.0 * (flux != 99), snr=[5, 4, 3])
    assert_allclose(np.concatenate(load_clean(path=tmp_path)), [np.arange(1, 6) / 3] * 2, 1e-6)


def test_real_quasars(real_data):
    train, test = load_clean(path=real_data / "quasars")
    assert (train.shape, test.shape) == ((200, 1024), (45, 1024))
    assert_allclose(train.mean(axis=1), 1, rtol=1e-5)
    archive = np.concatenate([train, test])
    from_fits = np.concatenate(load_clean(path=real_data / "quasars" / "fits"))
    errors = [np.abs(archive - spectrum).mean(axis=1).min() for spectrum in from_fits]
    assert len(errors) == 6
    assert np.median(errors) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({}, "data.path or data.name"), ({"path": "nowhere"}, "not exist"), ({"count": -1}, "count")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        load_clean(**arguments)
