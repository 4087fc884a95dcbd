"""A sampler's training goes on from its work directory, after an interruption."""

import signal

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax.methods.scsi.sources import Given
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.observations.reading import read_examples
from scsi_jax.store.identity import as_json

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("tiny_budget")]

RNG = np.random.default_rng(0)
TABLE, IMAGES = RNG.normal(size=(200, 2)), RNG.random((64, 8, 8, 1))
NOISE = scsi.channels.gaussian_noise(0.5)


@pytest.fixture
def begun(monkeypatch):
    """``begun(call, step)`` stops a call after the one from that step, and lists later ones."""
    steps, stops, advance = [], [], Job.advance
    before = signal.signal(signal.SIGINT, signal.default_int_handler)

    def watched(self, state, step, count):
        steps.append(step)
        if stops == [step]:
            signal.raise_signal(signal.SIGINT)
        return advance(self, state, step, count)

    def interrupt(call, step):
        stops.append(step)
        with pytest.raises(KeyboardInterrupt):
            call()
        stops.clear(), steps.clear()
        return steps

    monkeypatch.setattr(Job, "advance", watched)
    yield interrupt
    signal.signal(signal.SIGINT, before)


def test_a_posterior_ends_as_an_unbroken_one_and_refuses_another(tmp_path, begun, tiny_budget):
    def train(x=TABLE, channel=NOISE, **more):
        return scsi.fit_posterior(x, channel, progress=False, **{"workdir": tmp_path} | more)

    tiny_budget["train.steps"] = 100
    steps = begun(train, 0)
    resumed = train()
    assert steps == [50]
    unbroken = train(workdir=None)
    jax.tree.map(assert_array_equal, resumed.law.network.params, unbroken.law.network.params)
    assert_array_equal(scsi.load(tmp_path).sample(TABLE[:2], 2), resumed.sample(TABLE[:2], 2))
    for other, words in (
        ({"x": TABLE[::-1]}, "other examples"),
        ({"channel": scsi.channels.gaussian_noise(0.4)}, "another channel"),
        ({"seed": 1}, "its seed is 0"),
    ):
        with pytest.raises(scsi.InputError, match=words):
            train(**other)


def test_a_generator_keeps_its_prototypes_if_its_examples_round_otherwise(tmp_path, begun):
    def train(x):
        plain = {"transport.damping": False, "transport.match_levels": False}
        return scsi.fit_generator(x, overrides=plain, progress=False, workdir=tmp_path).law

    steps = begun(lambda: train(IMAGES), 1)
    first = scsi.load(tmp_path).law.network.flow
    flow = train(IMAGES + 1e-4 * RNG.normal(size=IMAGES.shape)).network.flow
    assert steps == [2, 3]
    assert_array_equal(flow.prototypes.centres, first.prototypes.centres)
    assert_array_equal(flow.units, first.units)


@pytest.mark.usefixtures("no_report")
def test_the_generator_of_a_model_resumes_when_fit_is_called_again(tmp_path, begun, tiny_budget):
    def fitted():
        return scsi.fit(TABLE, NOISE, method="scsi", workdir=tmp_path, progress=False)

    tiny_budget["train.steps"] = 100
    model = fitted()
    steps = begun(lambda: model.generate(2), 0)
    assert fitted().generate(2).shape == (2, 2)
    assert steps == [50]


def test_examples_differ_by_one_row_a_shift_or_a_latent_and_not_by_rounding():
    def given(x, latents):
        return Given(read_examples(x, "The examples", latents))

    x, latents = [1e6, 0] + [1, 1e-3] * RNG.normal(size=(20_000, 2)), RNG.normal(size=20_000)
    earlier, changed = as_json(given(x, latents).record()), x.copy()
    changed[7, 1] += 3e-3
    assert not given(x + [1e-4, 1e-7] * RNG.normal(size=x.shape), latents).difference(earlier)
    for other in (changed, latents), (x + 0.5, latents), (x, -latents), (x, None), (x[1:], None):
        assert given(*other).difference(earlier) == "one on other examples"


def test_another_simulator_of_the_same_name_is_refused(tmp_path):
    def train(std):
        channel = scsi.channels.from_jax(lambda key, x: x + std * jax.random.normal(key, x.shape))
        return scsi.fit_posterior(TABLE, channel, progress=False, workdir=tmp_path)

    train(0.5)
    with pytest.raises(scsi.InputError, match="another simulator"):
        train(1.0)
