"""Simulations that fail are counted and left out, and a verdict's words agree with its figures."""

import re

import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax.diagnostics.verdict import Verdict, unchecked


def gives_nan(rng, x):
    return x + 0.5 * rng.normal(size=x.shape) * (np.nan if rng.random() < 0.01 else 1)


def raises(rng, x):
    if rng.random() < 0.01:
        raise RuntimeError("no convergence")
    return x + 0.5 * rng.normal(size=x.shape)


def does_both(rng, x):
    return (raises if rng.random() < 0.5 else gives_nan)(rng, x)


def assert_counted(model, cause):
    failed, tried = re.search(r"failed on ([\d,]+) of ([\d,]+)", str(model.verdict)).groups()
    failed, tried = (int(count.replace(",", "")) for count in (failed, tried))
    assert abs(failed - 0.01 * tried) < 5 * np.sqrt(0.01 * tried)
    assert re.search(cause, str(model.verdict))


@pytest.mark.parametrize(
    ("is_network", "simulate", "cause"),
    [
        (False, gives_nan, "NaN"),
        (False, raises, "no convergence"),
        (True, does_both, "NaN|no conv"),
    ],
)
def test_failures_are_counted_and_left_out(clusters, short_training, is_network, simulate, cause):
    x, y = clusters
    with pytest.warns(scsi.VerdictWarning, match="were left out"):
        model = scsi.fit(y, simulate, **short_training if is_network else {"progress": False})
    assert model.verdict.consistent
    assert_counted(model, cause)
    assert np.std(model.posterior_mean(y) - x) < 0.49


def test_a_rejection_quotes_only_figures_that_reject():
    assert "p = 0.001" in str(Verdict(False, 9.0, 4.0, 0.001, "the noise is weaker"))
    assert "p = " not in str(Verdict(False, 1.0, 4.0, 0.61, "the noise is weaker"))
    assert str(unchecked(ValueError("Too few."))) == "The check could not be made. Too few."
