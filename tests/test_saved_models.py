"""Models saved in each format version, which every later release must open and reproduce.

Each folder holds a tiny model, and ``expected.npz`` with inputs and what it made of them. Never
write these again: if one fails, a change needs a migration.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["format-1-table", "format-1-masked-images"])
def test_a_saved_model_still_gives_its_results(name):
    model = scsi.load(FIXTURES / name)
    with np.load(FIXTURES / name / "expected.npz") as expected:
        assert_allclose(model.posterior_mean(expected["y"]), expected["mean"], atol=1e-4)
        assert_allclose(model.restore(expected["y"]), expected["sample"], atol=1e-4)
