import pytest

import scsi_jax as scsi
from scsi_jax.diagnostics.verdict import Verdict


@pytest.fixture(scope="session")
def unchecked_fit():
    """`fit` without its verdict and its pictures, which compile programs of their own."""

    def fit(*arguments, **keywords):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("scsi_jax.fitting._judge", lambda *_: Verdict(True, 0.0, 3.0, 1.0))
            patch.setattr("scsi_jax.report._pictures", lambda *_: None)
            return scsi.fit(*arguments, progress=False, **keywords)

    return fit
