import pytest

from scsi_jax.errors import InputError
from scsi_jax.experiments.gaussian_study import run


def test_the_study_shows_what_the_paper_reports():
    sizes = {"dimension": 48, "iterations": 100, "pairs": 20}
    summary = run("convergence", **sizes)[1] | run("contraction", **sizes)[1]
    # Wishart eigenvalues have density λ^-1/2 near zero, and after k steps those below 1/k (ODE)
    # or 1/√k (EM) are still unresolved. So the slopes tend to -5/2 and -5/4.
    assert summary["slope_ode"] == pytest.approx(-2.5, abs=0.4)
    assert summary["slope_em"] == pytest.approx(-1.25, abs=0.25)
    assert summary["contracting_moderate_snr"] == summary["contracting_high_snr"] == 1
    assert summary["median_ratio_low_snr"] > summary["median_ratio_high_snr"]


def test_too_few_iterations_are_refused():
    with pytest.raises(InputError, match="iterations"):
        run("convergence", iterations=1)
