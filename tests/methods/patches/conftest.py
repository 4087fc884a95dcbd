import jax
import numpy as np
import pytest
from scipy import ndimage

import scsi_jax as scsi

SIDE = 96


def scene(height=SIDE, width=SIDE, seed=0):
    """Discs and a slope on a dark ground, from 0 to about 1."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((height, width))
    x = 0.1 + 0.1 * np.sin(columns / 20)
    for row, column in rng.random((height * width // 400, 2)) * (height, width):
        x = np.where(np.hypot(rows - row, columns - column) < 6, rng.uniform(0.4, 1), x)
    return ndimage.gaussian_filter(x, 0.7)


def observe(channel, x, seed=0):
    return np.array(scsi.observe(jax.random.key(seed), channel, x[None]).y, float)


@pytest.fixture(scope="session")
def made():
    """The makers of scenes and of their observations."""
    return scene, observe


@pytest.fixture(scope="session")
def camera():
    return scsi.channels.camera_noise(4.0, 3.0, 100.0, bits=12)


@pytest.fixture(scope="session")
def quick():
    """One small mixture, for tests of what surrounds the denoiser."""
    sizes = {"image_scales": ((8, 2, 64, 4),), "last_round": 2, "group_weight": 0}
    return {"method": scsi.methods.Patches(**sizes), "progress": False}


@pytest.fixture(scope="session")
def fitted(camera):
    """A model with the default settings, its frame in counts, and the truth."""
    x = 100 + 150 * scene()
    y = observe(camera, x)
    return scsi.fit(y, camera, progress=False), y, x
