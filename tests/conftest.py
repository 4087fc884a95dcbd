import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real images and spectra that SCSI_TEST_DATA names."""
    folder = os.environ.get("SCSI_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SCSI_TEST_DATA does not name a folder of real data")
    return Path(folder)
