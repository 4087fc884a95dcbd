"""A user's module and optimiser train, save, load, resume and shard, and a callback watches."""

import pickle
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import core
from scsi_jax.core import regression
from scsi_jax.methods import SCSI
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.networks.custom import Inputs, custom_network

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]
NOISE = scsi.channels.gaussian_noise(1.0)
Y = np.random.default_rng(0).normal(5, 2**0.5, (500, 1))
SMALL = {"train.batch_size": 64, "transport.steps": 2, "schedule.momentum": 0.3}
# Its state holds a random key, and it takes the loss.
OPTIMIZER = optax.chain(
    optax.add_noise(1e-6, 0.55, jax.random.key(0)),
    optax.adam(1e-2),
    optax.contrib.reduce_on_plateau(patience=1000),
)


def features(x, t, condition):
    """Their mean of 3 shows in the batch statistics."""
    return 3 + jnp.concatenate([x, t[:, None], *([] if condition is None else [condition])], -1)


class Linen(nn.Module):
    width: int = 16
    activation: object = nn.silu

    @nn.compact
    def __call__(self, x, t, condition, train):
        h = nn.BatchNorm(use_running_average=not train, momentum=0.9)(features(x, t, condition))
        h = nn.Dropout(0.05, deterministic=not train)(self.activation(nn.Dense(self.width)(h)))
        return nn.Dense(x.shape[-1])(h)


def nnx_module(seed=0):
    """After a release of JAX, Flax's NNX may not import until Flax follows. All else must work."""
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class NNX(nnx.Module):
        def __init__(self, seed):
            rngs = nnx.Rngs(seed)
            self.norm = nnx.BatchNorm(2, momentum=0.9, rngs=rngs)
            self.first, self.last = nnx.Linear(2, 16, rngs=rngs), nnx.Linear(16, 1, rngs=rngs)
            self.dropout = nnx.Dropout(0.05, rngs=rngs)
            self.order = nnx.Variable(jax.random.permutation(rngs(), 16))

        def __call__(self, x, t, condition):
            h = nnx.silu(self.first(self.norm(features(x, t, condition))))
            return self.last(self.dropout(h)[:, self.order[...]])

    return NNX(seed)


def fit(network, optimizer=OPTIMIZER, **keywords):
    method = SCSI(network=network, optimizer=optimizer, steps=280, overrides=SMALL)
    with pytest.MonkeyPatch.context() as patch:  # Both would compile programs of their own.
        patch.setattr("scsi_jax.fitting._judge", lambda *_: None)
        patch.setattr("scsi_jax.report._pictures", lambda *_: None)
        return scsi.fit(Y, NOISE, method=method, progress=False, **keywords)


def error(model):
    """``y`` itself has 0.5."""
    return np.mean((model.posterior_mean(Y) - (5 + Y) / 2) ** 2)


def saved(folder, ending):
    with np.load(folder / "model.npz") as arrays:
        return next(arrays[name] for name in arrays if name.endswith(ending))


def state_of(module):
    from flax import nnx

    return jax.tree.leaves(nnx.state(module, nnx.Not(nnx.RngKey))), repr(nnx.graphdef(module))


@pytest.mark.versions
def test_an_nnx_module_learns_is_left_alone_and_loads_into_a_fresh_one(tmp_path):
    module = nnx_module()
    before = state_of(module)
    (model := fit(module)).save(tmp_path)
    assert error(model) < 0.08
    assert_allclose(saved(tmp_path, "norm.mean"), [3, 3.55], atol=0.2)
    jax.tree.map(assert_array_equal, state_of(module), before)
    loaded = scsi.load(tmp_path, network=nnx_module(seed=1))
    assert_array_equal(loaded.posterior_mean(Y), model.posterior_mean(Y))
    assert "network: NNX" in repr(pickle.loads(pickle.dumps(model)))


@pytest.mark.versions
def test_a_linen_module_needs_no_nnx(monkeypatch):
    monkeypatch.setitem(sys.modules, "flax.nnx", None)  # Importing it now fails.
    assert custom_network(Linen()).name == "Linen"
    with pytest.raises(scsi.InputError, match="Flax Linen or NNX"):
        custom_network(len)


@pytest.mark.parametrize("module", [Linen, nnx_module])
def test_dropout_and_batch_statistics_act_in_training_alone(module):
    network, keys = custom_network(module()), jax.random.split(jax.random.key(0))
    inputs = Inputs(np.linspace(-1, 1, 64, dtype="f")[:, None], np.ones(64, "f"), None)
    variables, run = jax.jit(network.init)(keys[0], inputs), jax.jit(network.apply)
    (first, changed), (second, _) = (run(*variables, inputs, key) for key in keys)
    assert np.any(first != second)
    assert any(np.allclose(a, [0.3, 0.4]) for a in jax.tree.leaves(changed) if a.shape == (2,))
    whole, same = run(*variables, inputs, None)
    jax.tree.map(assert_array_equal, same, variables[1])
    moved = inputs._replace(x=np.r_[inputs.x[:1], 9 + inputs.x[1:]])
    assert run(*variables, moved, None)[0][0] == whole[0]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A model that was watched, a folder that was stopped and resumed, and what was seen."""
    folder, seen = tmp_path_factory.mktemp("linen"), []
    with pytest.raises(ZeroDivisionError):
        fit(Linen(), workdir=folder, callback=lambda progress: 1 / (progress.step - 100))
    assert (folder / "checkpoints" / "100").is_dir()
    fit(Linen(), workdir=folder)
    model = fit(Linen(), callback=lambda progress: seen.append((progress, error(progress.model()))))
    return model, folder, seen


def test_a_linen_module_learns_the_same_whether_watched_or_resumed(run):
    model, folder, _ = run
    loaded = scsi.load(folder, network=Linen())
    assert error(model) < 0.08
    assert_allclose(saved(folder, "BatchNorm_0/mean"), [3, 3.55], atol=0.2)
    assert_array_equal(loaded.posterior_mean(Y), model.posterior_mean(Y))
    assert "network: Linen" in repr(loaded)
    assert (model.method.network, model.method.optimizer) == (Linen(), OPTIMIZER)
    assert (model.method.steps, model.method.overrides["train.ema_decay"]) == (280, 0.999)
    assert loaded.method.overrides == model.method.overrides
    assert not {"network.width", "train.learning_rate"} & model.method.overrides.keys()


def test_a_callback_sees_the_model_improve_and_may_keep_what_it_saw(run):
    model, _, seen = run
    steps = [*range(50, 280, 50), 280]
    assert [(progress.step, progress.steps) for progress, _ in seen] == [(n, 280) for n in steps]
    assert all(0.1 < progress.loss < 2 for progress, _ in seen)
    assert error(seen[0][0].model()) == seen[0][1] != seen[-1][1] == error(model)


def test_the_samplers_are_built_in(run, tiny_budget):
    tiny_budget["transport.steps"] = 8
    model = scsi.load(run[1], network=Linen())
    assert_allclose([model.generate(500).mean(), model.generate(500).std()], [5, 1], atol=0.25)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (None, r"your own network, Linen.*network=net"),
        (Linen(width=8), "other names or shapes"),
        (Linen(activation=jnp.tanh), "computes something else"),
    ],
)
def test_loading_needs_the_same_architecture(run, network, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.load(run[1], network=network)


@pytest.mark.parametrize(
    ("network", "optimizer", "message"),
    [
        (None, OPTIMIZER, "another network: it was your own"),
        (Linen(activation=jnp.tanh), OPTIMIZER, "another network: it computes"),
        (Linen(), optax.chain(OPTIMIZER), "another optimizer: its arrays"),
    ],
)
def test_a_folder_refuses_other_code(run, network, optimizer, message):
    with pytest.raises(scsi.InputError, match=message):
        fit(network, optimizer, workdir=run[1])


def test_a_folder_refuses_to_leave_the_method_open(run):
    with pytest.raises(scsi.InputError, match='method "scsi", not "auto"'):
        scsi.fit(Y, NOISE, workdir=run[1])


def test_an_optimiser_is_told_by_its_rate_and_takes_the_place_of_the_recipes():
    def job(optimizer):
        overrides = {"network.width": 4, "network.depth": 1, **SMALL}
        return plan(read_problem(Y, NOISE, overrides=overrides, optimizer=optimizer))

    frozen, moving = job(optax.sgd(0.0)), job(optax.sgd(0.1))
    assert moving.custom["optimizer"].difference(frozen.custom["optimizer"])
    state = frozen.initial_state()
    before = jax.tree.map(np.array, state.params)
    jax.tree.map(assert_array_equal, frozen.advance(state, 0, 2)[0].params, before)


@pytest.mark.parametrize("microbatches", [1, 2])
def test_statistics_are_averaged_over_devices_and_spared_by_the_optimiser(microbatches):
    def stateful_apply(params, x, t, condition, key):
        return params["slope"] * x, {"mean": condition.mean()}

    options = {"axis_name": "devices", "microbatches": microbatches}
    model = core.Regression(None, optax.adamw(0.1), stateful_apply=stateful_apply, **options)
    state = regression.init(model, {"slope": jnp.ones(()), "statistics": {"mean": jnp.zeros(())}})
    x = jnp.arange(8.0).reshape(2, 4, 1)

    def step(x):
        return regression.update(jax.random.key(0), model, state, regression.Pairs(x, -x, x))[0]

    params = jax.jit(jax.vmap(step, axis_name="devices"))(x).params
    assert_array_equal(params["statistics"]["mean"], [3.5, 3.5])
    assert_allclose(params["slope"], 0.9, atol=1e-3)


class Spy(nn.Module):
    @nn.compact
    def __call__(self, x, t, condition):
        SEEN.add((x.shape[1:], None if condition is None else condition.shape[1:]))
        return self.param("slope", nn.initializers.zeros, ()) * x


SEEN = set()
MASK = scsi.channels.random_mask(0.2)


@pytest.mark.parametrize(
    ("shape", "channel", "keywords", "conditions"),
    [
        ((3,), MASK, {"covariates": Y[:64]}, (4,)),
        ((3,), NOISE, {"signal_shape": (3,)}, (3,)),
        ((8, 8, 1), MASK, {"covariates": Y[:64]}, (8, 8, 2)),
    ],
)
def test_the_condition_is_one_array(shape, channel, keywords, conditions):
    y = np.random.default_rng(0).normal(size=(64, *shape))
    y[np.random.default_rng(1).random(y.shape) < 0.2 * (channel is MASK)] = np.nan
    SEEN.clear()
    plan(read_problem(y, channel, network=custom_network(Spy()), **keywords))
    assert {(shape, conditions)} == SEEN


class Wide(nn.Module):
    @nn.compact
    def __call__(self, x, t, condition):
        return nn.Dense(2)(x)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"network": Linen}, "the class Linen"),
        ({"network": nn.Dense(1)}, r"fails as net\(x, t, condition\), with x of shape \(3, 1\)"),
        ({"network": Wide()}, r"returns \(3, 2\)"),
        ({"network": Linen(), "overrides": {"network.width": 8}}, "no effect on your own network"),
        ({"optimizer": optax.adam}, "Give an Optax transformation"),
        ({"optimizer": optax.lbfgs()}, "no line search"),
        ({"optimizer": OPTIMIZER, "overrides": {"train.clip": 2}}, "your own optimizer"),
    ],
)
def test_bad_input(keywords, message, tmp_path):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(Y, NOISE, method=SCSI(**keywords), workdir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_error_of_a_network_says_what_its_condition_holds():
    with pytest.raises(scsi.InputError, match=r"\(3, 1\) \(from y, since the training is lifted\)"):
        scsi.fit(Y, NOISE, method=SCSI(network=nn.Dense(1)), signal_shape=(1,))
