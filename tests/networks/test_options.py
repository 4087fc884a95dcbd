"""Precision and rematerialisation, against the same network without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scsi_jax.compiling import jit_once
from scsi_jax.networks.compact import CompactUNet
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.gated import GatedNet
from scsi_jax.networks.mlp import MLP
from scsi_jax.networks.unet import UNet

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
NETWORKS = {
    "mlp": MLP(2, width=32),
    "compact": CompactUNet(2, width=8),
    "gated": GatedNet(2, width=8, depth=2, patch=2),
    "unet": UNet(2, width=64, depth=0, multipliers=(1,), dropout=0.3, longest_period=1e4),
}


def inputs():
    rng = np.random.default_rng(0)
    x, vector = (rng.standard_normal(shape, np.float32) for shape in [(4, 4, 4, 2), (4, 3)])
    return x, rng.random(4, np.float32), Condition(None, vector)


def weights(network):
    rng, shapes = np.random.default_rng(0), jax.eval_shape(network.init, KEY, *inputs())
    return jax.tree.map(
        lambda a: rng.standard_normal(a.shape, a.dtype) / (2 * a.size / a.shape[-1]) ** 0.5, shapes
    )


def gradient(network):
    def loss(params):
        output = network.apply(params, *inputs(), True, rngs={"dropout": KEY})
        return jnp.mean(output**2), output

    return jax.grad(loss, has_aux=True)


@pytest.fixture(scope="module", params=NETWORKS.values(), ids=NETWORKS)
def reference(request):
    network = request.param
    params = weights(network)
    return network, params, jit_once(gradient(network))(params)


def error(found, expected):
    found, expected = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(t)]) for t in (found, expected)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        found = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        for inner in (value for value in found if hasattr(value, "eqns")):
            yield from equations(inner)


def test_bfloat16_stays_near_float32_and_returns_float32(reference):
    network, params, expected = reference
    found = jit_once(gradient(network.clone(dtype=jnp.bfloat16)))(params)
    assert {leaf.dtype for leaf in jax.tree.leaves(found)} == {np.dtype("float32")}
    for a, b in zip(found, expected, strict=True):
        assert 1e-4 < error(a, b) < 16 * 2**-8  # a few roundings to eight bits


def test_bfloat16_is_for_products_and_not_for_statistics_or_angles(reference):
    network, params, _ = reference
    jaxpr = jax.make_jaxpr(network.clone(dtype=jnp.bfloat16).apply)(params, *inputs())
    types = {}
    for equation in equations(jaxpr.jaxpr):
        types.setdefault(equation.primitive.name, set()).update(
            variable.aval.dtype.name for variable in equation.invars
        )
    assert "bfloat16" in types["dot_general"]
    if not isinstance(network, MLP):
        assert types["conv_general_dilated"] == {"bfloat16"}
    assert set().union(*(types.get(p, ()) for p in ("sin", "cos", "rsqrt", "exp"))) == {"float32"}


def test_remat_gives_the_same_gradient_from_fewer_stored_values(reference):
    network, params, expected = reference
    lean = network.clone(remat=True)
    assert error(jit_once(gradient(lean))(params), expected) < 1e-5  # so dropout is the same too

    def stored(network):
        pullback = jax.eval_shape(lambda p: jax.vjp(network.apply, p, *inputs())[1], params)
        return sum(a.size for a in jax.tree.leaves(pullback) if a.shape[:1] == (4,))

    assert stored(lean) < 0.75 * stored(network)
