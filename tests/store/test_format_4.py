"""Saved models of wide rows, categories, k-space and a volume give what they gave when written."""

from pathlib import Path

import numpy as np
import pytest

import scsi_jax as scsi

MODELS = Path(__file__).parents[1] / "fixtures" / "format-4-spaces"


@pytest.mark.brief
@pytest.mark.parametrize("name", ["factors", "categories", "k-space", "volume"])
def test_the_mean_is_unchanged(name):
    with np.load(MODELS / name / "expected.npz") as expected:
        found = scsi.load(MODELS / name).posterior_mean(expected["y"])
        np.testing.assert_allclose(found, expected["mean"], atol=2e-3)
