"""On an accelerator only a convolutional network is trained in less than full precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scsi_jax as scsi
from benchmarks.described import A100, TPU, config_job, described
from scsi_jax.compiling import precise_on_accelerators, usual_precision
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
from scsi_jax.methods.scsi.recipe import TrainRecipe
from scsi_jax.methods.scsi.training import loop
from scsi_jax.methods.scsi.training.augmentation import with_spectrum
from scsi_jax.methods.scsi.training.optimizers import make_optimizer
from scsi_jax.methods.scsi.training.sharding import AXIS, state_shapes
from scsi_jax.spaces.bands import Bands

pytestmark = [pytest.mark.brief, pytest.mark.versions]


def precision():
    return jax.config.values["jax_default_matmul_precision"]


@pytest.mark.parametrize("name", ["muon", "soap"])
def test_each_product_of_an_orthogonalisation_is_precise(name):
    optimizer, weights = make_optimizer(TrainRecipe(optimizer=name)), jnp.ones((16, 32))
    state = jax.eval_shape(optimizer.init, weights)
    text = jax.jit(optimizer.update).lower(weights, state, weights).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
def test_a_methods_fit_and_its_laws_answers_are_precise():
    seen = {}

    class Plain(scsi.methods.Law):
        def posterior(self, rows, n, seed):
            seen["posterior"] = precision()
            return np.stack([rows.y] * n)

        def generate(self, n, seed, covariates):
            seen["generate"] = precision()
            return np.zeros((n, 1))

        state = from_state = None

    class Method:
        name, law = "plain", Plain

        def fit(self, problem):
            seen["fit"] = precision()
            return Plain(problem.setup)

    y = np.random.default_rng(0).normal(size=(8, 1))
    with described(A100):
        model = scsi.fit(y, scsi.channels.gaussian_noise(0.1), method=Method())
        model.generate(2), model.restore(y)
    assert seen == dict.fromkeys(("fit", "generate", "posterior"), "highest")


def test_a_networks_training_is_not(monkeypatch, tiny_budget):
    class Seen(Exception):
        pass

    def plan(*_):
        raise Seen(precision())

    monkeypatch.setattr(loop.memory, "plan", plan)
    y = np.random.default_rng(0).normal(size=(64, 1))
    with described(A100), pytest.raises(Seen, match="None"):
        scsi.fit(y, scsi.channels.gaussian_noise(0.1), method="scsi")


def products_in_a_step(job):
    text = job.compiled.lower(
        state_shapes(job.blank_state(), job.mesh), job.batches(0), 1
    ).as_text()
    return re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)


def test_but_a_dense_networks_step_is():
    with described(TPU):
        products = products_in_a_step(config_job("two_moons:small"))
    assert products
    assert all("HIGHEST" in product for product in products)


def test_and_so_is_the_filter_that_holds_a_spectrum():
    def filtered(x):
        powers = np.ones(Bands(x.shape[1:]).power(np.zeros((1, *x.shape[1:]))).shape[1:])
        augment = with_spectrum(lambda key, x: x, Spectrum(*[powers] * 4), x, 0.5)
        return augment(jax.random.key(0), x)

    with described(TPU):
        text = jax.jit(jax.vmap(filtered, axis_name=AXIS)).lower(np.ones((1, 2, 8, 8, 3))).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_a_generator_is_precise_only_while_it_runs_and_a_users_choice_holds():
    @precise_on_accelerators
    def stream():
        yield precision()
        with usual_precision():
            inner = precision()
        yield inner

    with described(A100):
        assert [(item, precision()) for item in stream()] == [("highest", None), (None, None)]
        with jax.default_matmul_precision("tensorfloat32"):
            assert list(stream()) == ["tensorfloat32"] * 2
