"""No method passes more examples through the simulator than `max_simulations` allows."""

import numpy as np
import pytest
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax.methods import SCSI, GaussianMixture, Patches

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]

TINY = {"network.width": 4, "network.depth": 1, "train.optimizer": "adam", "transport.steps": 1}
PATCHES = Patches(image_scales=((8, 2, 64, 2),))
MIXTURE = GaussianMixture(
    components=(1,),
    warped_margin=0,
    adam_steps=30,
    em_rounds=1,
    emulator_steps=30,
    emulator_rounds=2,
)


def noise(rng, x):
    return rng.normal(x, 0.5)


def counts(rng, x):
    """It raises on a batch with a negative value, which is then tried again in parts."""
    return 1.0 * rng.poisson(x)


def counted(simulate, rows):
    def count(rng, x):
        rows.append(len(x))
        return simulate(rng, x)

    return scsi.channels.from_numpy(count, batched=True)


def observed(simulate, shape):
    rng = np.random.default_rng(0)
    x = ndimage.gaussian_filter(rng.uniform(0, 20, shape), (0, 1, 1)[: len(shape)])
    return simulate(rng, x)


@pytest.mark.parametrize(
    ("method", "simulate", "shape", "bounds", "most"),
    [
        pytest.param(SCSI(overrides=TINY), noise, (500, 1), None, 20_000, id="scsi"),
        pytest.param(MIXTURE, counts, (500, 1), (-1, 40), 2000, id="mixture"),
        pytest.param(PATCHES, counts, (100, 48, 48), None, 170, id="patches"),
    ],
)
def test_a_fit_keeps_to_its_budget_and_uses_it(method, simulate, shape, bounds, most):
    y, channel = observed(simulate, shape), counted(simulate, rows := [])
    model = scsi.fit(y, channel, method=method, bounds=bounds, max_simulations=most, progress=False)
    assert 0.8 * most < sum(rows) == model.simulations <= most
    assert np.isfinite(model.verdict.score)


@pytest.mark.parametrize(
    ("shape", "method", "most"),
    [((500, 20), "auto", 60), ((500, 1), "mixture", 10), ((1, 48, 48), "patches", 100)],
)
def test_too_small_a_budget_is_refused_before_it_is_passed(shape, method, most):
    """To choose a method for 20 columns, `fit` spends all of so small a budget."""
    y, channel = observed(noise, shape), counted(noise, rows := [])
    with pytest.raises(scsi.InputError, match="max_simulations"):
        scsi.fit(y, channel, method=method, max_simulations=most, progress=False)
    assert sum(rows) <= most
