import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scsi_jax.compiling import cpu_options
from scsi_jax.networks import gated, gated_cpu
from scsi_jax.networks.conditioning import Condition

pytestmark = [pytest.mark.brief, pytest.mark.versions]


@pytest.mark.parametrize("grid", [(5, 7), (1, 4), (4, 1), (1, 1)], ids=str)
@jax.default_matmul_precision("highest")
def test_the_product_is_a_convolution(grid):
    rng = np.random.default_rng(0)
    x, kernel = (rng.normal(size=s).astype(np.float32) for s in ((2, *grid), (3, 3, 2, 3)))
    expected = jax.lax.conv(x[None], kernel.transpose(3, 2, 0, 1), (1, 1), "SAME")
    found = jax.jit(gated_cpu.convolve, static_argnums=2)(x.reshape(2, -1), kernel, grid[1])
    assert_allclose(found.reshape(expected.shape), expected, atol=1e-5)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Other devices convolve.")
@pytest.mark.parametrize(("batch", "depth", "masked"), [(1, 1, False), (3, 3, True)])
def test_values_and_both_derivatives_are_those_of_the_layers(monkeypatch, batch, depth, masked):
    rng, network = np.random.default_rng(0), gated.GatedNet(3, width=5, depth=depth)
    x, mask = (rng.normal(size=(batch, 4, 6, n)).astype(np.float32) for n in (2, 1))
    rest = rng.random(batch), Condition(mask if masked else None, rng.normal(size=(batch, 2)))
    shapes = jax.eval_shape(network.init, jax.random.key(0), x, *rest)
    weights = jax.tree.map(lambda a: np.float32(0.3 * rng.normal(size=a.shape)), shapes)

    def results(convolves):
        def run(weights, x):
            output, slope = jax.jvp(lambda x: network.apply(weights, x, *rest), (x,), (x**2,))
            gradient = jax.grad(lambda *a: jnp.sin(network.apply(*a, *rest)).mean(), (0, 1))
            return output, slope, gradient(weights, x)

        lowered = jax.jit(run, compiler_options=cpu_options()).lower(weights, x)
        assert ("stablehlo.convolution" in lowered.as_text()) == convolves
        return jax.tree.leaves(lowered.compile()(weights, x))

    found = results(convolves=False)
    monkeypatch.setattr(gated, "_WIDEST_BY_EXAMPLE", 0)
    for one, other in zip(found, results(convolves=True), strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-4 * np.abs(other).max())
