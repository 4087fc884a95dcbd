import numpy as np
import pytest


@pytest.fixture(scope="session")
def clusters():
    """Clean rows, and the same under noise of 0.5."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 2)) + 3 * rng.integers(2, size=(600, 1))
    return x, x + 0.5 * rng.normal(size=x.shape)


@pytest.fixture(scope="session")
def short_training():
    sizes = {"network.width": 16, "network.depth": 2, "train.batch_size": 64}
    return {"steps": 200, "overrides": sizes | {"train.optimizer": "adam"}, "progress": False}
