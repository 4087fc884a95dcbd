import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage.measure import block_reduce

from scsi_jax.networks import resampling
from scsi_jax.networks.compact import CompactUNet
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.gated import GatedNet
from scsi_jax.networks.mlp import MLP
from scsi_jax.networks.preconditioning import local_mean
from scsi_jax.networks.unet import Attention, GroupNorm, UNet

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
NETWORKS = {
    "mlp": MLP(2, width=8),
    "compact": CompactUNet(2, width=8),
    "gated": GatedNet(2, width=7, depth=1, multipliers=(1, 2)),
    "unet": UNet(2, width=32, depth=1, multipliers=(1, 2)),
}


def inputs(grid, seed=0):
    rng = np.random.default_rng(seed)
    condition = Condition(rng.normal(size=(2, *grid, 1)), rng.normal(size=(2, 3)))
    return rng.normal(size=(2, *grid, 2)), rng.random(2), condition


@pytest.mark.parametrize(
    ("width", "masked", "count"),
    [(64, False, 31_120_899), (96, True, 69_966_252)],
)
def test_the_unet_has_the_papers_number_of_weights(width, masked, count):
    condition = Condition(jnp.zeros((1, 32, 32, 1)) if masked else None)
    x, t = jnp.zeros((1, 32, 32, 3)), jnp.zeros(1)
    shapes = jax.eval_shape(UNet(3, width).init, KEY, x, t, condition)
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == count


@pytest.mark.parametrize("grid", [(30, 45), (3, 5), (1001,)], ids=str)
@pytest.mark.parametrize(
    "network",
    [CompactUNet(2), GatedNet(2, 4, 1, (1, 1), 2), UNet(2, 8, 1, (1, 1, 1))],
    ids=["compact", "gated", "unet"],
)
def test_any_size_keeps_its_shape(network, grid):
    output, _ = jax.eval_shape(network.init_with_output, KEY, *inputs(grid))
    assert output.shape == (2, *grid, 2)


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_every_input_matters_and_examples_do_not_mix(network):
    x, t, condition = inputs((9, 10))
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(network.init, KEY, x, t, condition)
    params = jax.tree.map(lambda leaf: 0.1 * rng.normal(size=leaf.shape), shapes)
    apply = jax.jit(network.apply)
    base = apply(params, x, t, condition)
    leaves, tree = jax.tree.flatten((x, t, condition))
    for i in range(len(leaves)):
        changed = [leaf.copy() for leaf in leaves]
        changed[i][0] *= 0.5
        output = apply(params, *jax.tree.unflatten(tree, changed))
        assert np.abs(output[0] - base[0]).max() > 1e-6
        assert_allclose(output[1], base[1], atol=1e-6)


def test_resampling_matches_numpy_and_scikit_image():
    x = np.random.default_rng(0).normal(size=(2, 4, 6, 3)).astype(np.float32)
    assert_allclose(resampling.downsample(x), block_reduce(x, (1, 2, 2, 1), np.mean), atol=1e-6)
    assert_array_equal(resampling.upsample(x), np.kron(x, np.ones((1, 2, 2, 1))))
    assert_array_equal(resampling.fold(x, 2)[1, 1, 2], x[1, 2:4, 4:6].ravel())
    assert_array_equal(resampling.unfold(resampling.fold(x, 2), 2), x)


def test_the_local_mean_matches_scipy():
    x = np.random.default_rng(0).normal(size=(2, 5, 6, 3))
    kernel = np.outer([1, 2, 1], [1, 2, 1])[None, :, :, None] / 16
    assert_allclose(local_mean(x), ndimage.correlate(x, kernel, mode="nearest"), atol=1e-6)


def test_group_norm_is_flaxs():
    rng = np.random.default_rng(0)
    x = rng.normal(1, 2, (3, 5, 6, 12))
    variables = {"params": {"scale": rng.normal(size=12), "bias": rng.normal(size=12)}}
    expected = nn.GroupNorm(3, epsilon=1e-5).apply(variables, x)
    assert_allclose(GroupNorm(3).apply(variables, jnp.asarray(x)), expected, atol=1e-5)


@pytest.mark.parametrize("positions", [16, 300], ids=["at once", "in blocks"])
@jax.default_matmul_precision("highest")
def test_attention_and_its_gradient_are_jaxs(positions):
    def expected(params, x):
        h = nn.GroupNorm(32, epsilon=1e-5).apply({"params": params["GroupNorm_0"]}, x)
        qkv = (h @ params["Dense_0"]["kernel"]).reshape(2, positions, 3, 2, 64)
        return x + jax.nn.dot_product_attention(*jnp.unstack(qkv, axis=2)).reshape(x.shape)

    @jax.jit
    def both(x):
        params = Attention().init(KEY, x)["params"]
        params["Dense_1"]["kernel"] = jnp.eye(128)
        ways = lambda x: Attention().apply({"params": params}, x), lambda x: expected(params, x)
        return [jnp.stack([y, *back(x)]) for y, back in (jax.vjp(way, x) for way in ways)]

    assert_allclose(*both(np.random.default_rng(0).normal(size=(2, positions, 128))), atol=1e-5)
