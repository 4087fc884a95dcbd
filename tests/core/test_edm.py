"""EDM against its published formulas, which are in units where the data's std is 1/2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scsi_jax import InputError, core
from scsi_jax.core import edm, losses
from scsi_jax.core.transport import field_loss

pytestmark = pytest.mark.brief


def network(x, noise):
    return jnp.sin(x) + noise[:, None]


def published_denoiser(x, sigma):
    norm = np.sqrt(sigma**2 + 0.25)
    return 0.25 / norm**2 * x + sigma * 0.5 / norm * network(x / norm, np.log(sigma[:, 0]) / 4)


def test_the_loss_is_the_weighted_denoising_loss():
    x0, z = jax.random.normal(jax.random.key(0), (2, 4000, 3))
    transport = edm.transport("heun", 18)
    ends = x0, edm.SIGMA_MAX * z
    sample = losses.draw(jax.random.key(1), transport.interpolant, *ends, emphasis=edm.EMPHASIS)
    b = edm.drift(network, sample.point, sample.t)
    found = field_loss(transport, *losses.weighted(edm.EMPHASIS, b, sample))

    sigma = 80 * np.asarray(sample.t)[:, None]
    error = published_denoiser(x0 / 2 + sigma * z, sigma) - x0 / 2
    assert_allclose(found, np.mean((sigma**2 + 0.25) / (0.5 * sigma) ** 2 * error**2), rtol=1e-3)
    assert_allclose([np.log(sigma).mean(), np.log(sigma).std()], [-1.2, 1.2], atol=0.08)


def test_the_sampler_takes_heun_steps_between_the_published_levels():
    z = jax.random.normal(jax.random.key(0), (5, 2))
    transport, x1 = edm.transport("heun", 18), edm.SIGMA_MAX * z
    found = core.solve(jax.random.key(0), transport, lambda x, t: edm.drift(network, x, t), x1)

    def slope(x, sigma):
        return (x - published_denoiser(x, np.full((5, 1), sigma))) / sigma

    levels = (80 ** (1 / 7) + np.arange(18) / 17 * (0.002 ** (1 / 7) - 80 ** (1 / 7))) ** 7
    x = 80 * np.asarray(z)
    for sigma, step in zip(levels, np.diff(levels), strict=False):
        first = slope(x, sigma)
        x = x + step * (first + slope(x + step * first, sigma + step)) / 2
    assert_allclose(found / 2, x - 0.002 * slope(x, 0.002), atol=2e-3)


def test_times_that_do_not_span_the_transport_are_refused():
    with pytest.raises(InputError, match="Give 3, falling from 1 to 0"):
        core.Transport(steps=2, times=(0.0, 0.5, 1.0))
