"""Images through a black box, the spectrum that holds their texture, and divergence."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.prober import Prober
from scsi_jax.diagnostics.metrics import power_by_octave
from scsi_jax.diagnostics.verdict import Verdict
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.identifying import with_structure
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import _damping
from scsi_jax.methods.scsi.training.divergence import find_divergence
from scsi_jax.spaces.bands import Bands

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]

FREQUENCY = np.hypot(*np.indices((40, 40))) / 80
AMPLITUDE = 0.005 * (FREQUENCY**2 + 0.02**2) ** -0.75  # the power falls as the frequency's cube
WHITE = np.random.default_rng(0).normal(size=(1100, 40, 40))
X = 0.5 + fft.idctn(AMPLITUDE * WHITE, axes=(1, 2), norm="ortho")[:, 8:32, 8:32, None]
KEPT = np.random.default_rng(1).random(X.shape) < 0.5
TINY = {"network.width": 4, "network.depth": 1, "train.optimizer": "adam", "transport.steps": 1}
BLUR = c.chain(c.gaussian_blur(1.0), c.gaussian_noise(0.005))


def kept(rng):
    return rng.random(X.shape[1:]) < 0.5


def returned(rng, x):
    mask = kept(rng)
    return x * mask, mask * 1.0


def with_dark_border(rng, x):
    return rng.normal(ndimage.gaussian_filter(x, (0.7, 0.7, 0), mode="constant"), 0.02)


HIDING = {
    "returned": (returned, 0, {"latents": KEPT * 1.0}),
    "nan": (lambda rng, x: np.where(kept(rng), x, np.nan), np.nan, {}),
    "constant": (lambda rng, x: np.where(kept(rng), x, -999), -999, {}),
    "known": (lambda rng, x, known: x * known, 0, {"known": KEPT}),
}


def hidden(name, count):
    function, value, facts = HIDING[name]
    rows = {"y": np.where(KEPT, X, value)} | facts
    return function, {key: values[:count] for key, values in rows.items()}


def planned(channel, count=1100):
    y, latents = scsi.observe(jax.random.key(0), channel, X[:count])
    return plan(read_problem(y, channel, latents=latents, overrides={"train.steps": 10}))


@pytest.mark.parametrize("name", HIDING)
def test_a_black_box_is_planned_as_the_built_in_mask_is(name):
    function, rows = hidden(name, 200)
    problem = with_structure(read_problem(channel=function, **rows))
    assert_array_equal(problem.observations.all().mask, KEPT[:200])
    ours = plan(problem).flow
    twin = plan(read_problem(np.where(KEPT, X, np.nan)[:200], c.random_mask(0.5))).flow
    assert ours.is_exact
    assert ours.recipe == twin.recipe.override({"start.identify": True})
    assert_allclose(ours.units, twin.units)


@pytest.mark.parametrize("name", ["returned", "nan"])
def test_an_identified_model_keeps_what_was_seen_and_opens_with_or_without_its_code(name, tmp_path):
    function, rows = hidden(name, 64)
    model = scsi.fit(channel=function, **rows, steps=2, overrides=TINY, progress=False)
    x = model.restore(**rows)
    assert_allclose(x[KEPT[:64]], X[:64][KEPT[:64]], atol=1e-6)
    assert np.std(x - X[:64]) < 0.5 * X.std()
    model.save(tmp_path)
    assert_array_equal(scsi.load(tmp_path).restore(**rows), x)
    for again in (scsi.load(tmp_path, function), pickle.loads(pickle.dumps(model))):
        assert again.check(*rows.values()).score == pytest.approx(model.verdict.score)
    pure = model.functional(generator=False)
    found = jax.jit(pure.posterior_mean)(pure.params, **rows)
    assert_allclose(found, model.posterior_mean(**rows), atol=1e-4)


def test_holes_are_found_and_saved_with_the_channels_first(unchecked_fit, tmp_path):
    def function(rng, x):
        return np.where(rng.random(x.shape) < 0.5, x, np.nan)

    x = np.moveaxis(X[:64], -1, 1)
    y = function(np.random.default_rng(0), x)
    unchecked_fit(y, function, axes="CYX", steps=0, overrides=TINY).save(tmp_path)
    assert scsi.load(tmp_path, function).law.network.flow.is_exact
    assert np.std(scsi.load(tmp_path).posterior_mean(y) - x) < 0.3 * x.std()


def test_a_run_that_was_begun_without_identifying_goes_on_so(unchecked_fit, tmp_path):
    function, rows = hidden("returned", 64)
    settings = {"channel": function, "overrides": TINY, "workdir": tmp_path, **rows}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scsi_jax.fitting.with_structure", lambda problem: problem)
        unchecked_fit(steps=1, **settings)
    assert not unchecked_fit(steps=2, **settings).law.schema.masked


def test_holes_that_cannot_be_told_from_a_black_background_get_a_warning():
    y = (X[:64] - 0.5).clip(0) * KEPT[:64]
    with pytest.warns(UserWarning, match="write NaN there"):
        problem = with_structure(read_problem(y, lambda rng, x: x * kept(rng)))
    assert not problem.schema.masked


def test_gaps_in_y_are_still_refused_if_the_simulator_makes_none():
    with pytest.raises(scsi.InputError, match="Missing values need a channel"):
        read_problem(np.where(KEPT, X, np.nan), lambda rng, x: rng.normal(x, 0.1))


def test_a_table_may_mark_its_gaps_with_nan_too():
    def function(rng, x):
        return np.where(rng.random(x.shape) < 0.2, np.nan, rng.normal(x, 0.5))

    rng = np.random.default_rng(0)
    problem = read_problem(y := function(rng, rng.normal(size=(500, 2))), function)
    assert_array_equal(problem.observations.all().mask, ~np.isnan(y))
    assert Prober(problem.channel)(np.zeros((1000, 2))).mask.mean() == pytest.approx(0.8, abs=0.03)


def test_bands_measure_and_change_the_power_that_the_transform_shows():
    bands, x = Bands((24, 32, 3)), np.random.default_rng(0).normal(size=(500, 24, 32, 3))
    is_used = bands.sizes > 20
    assert_allclose(bands.power(x).mean(axis=0)[:, is_used].T / [1 / 3, 2 / 3], 1, atol=0.12)
    grey = bands.scaled(x, np.array([0, -30.0])[:, None, None] * np.ones(bands.sizes.shape))
    level = x.mean(axis=(1, 2), keepdims=True)
    assert_allclose(grey - level, (x - level).mean(axis=-1, keepdims=True) + 0 * x, atol=1e-4)


@pytest.mark.parametrize(
    "channel",
    [BLUR, c.from_numpy(with_dark_border), c.poisson_noise(100.0), c.random_mask(0.5)],
    ids=["blur", "dark border", "photons", "mask"],
)
def test_the_spectrum_is_that_of_the_clean_images(channel):
    flow = planned(channel).flow
    keys = jax.random.split(jax.random.key(0), 500)
    fields = jax.vmap(lambda key: flow.spectrum.field(key, flow.shape))(keys)
    finest, second, _ = power_by_octave(0.5 + flow.units.scale * np.asarray(fields), X[:500])
    assert 0.8 < finest < 1.25
    assert second == pytest.approx(1, abs=0.25)


def test_a_known_mask_is_not_simulated_on_its_own_example():
    function, rows = hidden("known", 1100)
    job = plan(with_structure(read_problem(channel=function, **rows)))
    twin = planned(c.random_mask(0.5)).flow
    assert_allclose(job.flow.spectrum.power[0, :-2], twin.spectrum.power[0, :-2], rtol=0.2)
    real = job.data.take(np.arange(8))
    again = Network(job.flow, None).simulate(X[:8], real, (0, 0))
    assert_array_equal(again.mask, again.known)
    assert np.mean(again.mask == real.mask) == pytest.approx(0.5, abs=0.05)


def test_a_pool_with_grain_or_without_detail_is_held_to_the_spectrum():
    flow = planned(c.gaussian_noise(0.1)).flow
    grainy = X[:200] + 0.05 * WHITE[200:400, :24, :24, None]
    smooth = ndimage.gaussian_filter(X[:200], (0, 0.6, 0.6, 0))
    for pool in (grainy, smooth):
        assert abs(np.log(power_by_octave(pool, X[:200])[0])) > 0.9
        x = flow.units.standardise(pool)
        for i in range(4):
            present = Bands(flow.shape).power(x).mean(axis=0)
            x = np.asarray(flow.spectrum.held(jax.random.key(i), x, present, progress=0))
        assert 0.8 < power_by_octave(flow.units.unstandardise(x), X[:200])[0] < 1.25


def test_grain_is_damped_and_samples_without_any_are_left_alone():
    job = planned(c.gaussian_noise(0.1), 1000)
    flow, clean = job.flow, X[:512]

    def damped(x):
        network = SimpleNamespace(flow=flow, block_size=lambda _: len(x), sample=lambda *_: x)
        network.mean = lambda *_: np.zeros(x.shape)
        network.is_open = lambda _: np.ones(x.shape, bool)
        damping = _damping(network, job.data.spread(len(x)), are_examples=False)
        return power_by_octave(Bands(flow.shape).scaled(x, damping), clean)

    grainy = clean + 0.025 * WHITE[512:1024, :24, :24, None]
    assert 0.8 < damped(grainy)[0] < 1.25 < 1.7 < power_by_octave(grainy, clean)[0]
    assert_allclose(damped(clean)[1:], 1, atol=0.03)


@pytest.mark.parametrize(
    ("channel", "count"), [(c.from_jax(lambda key, x: (x * 8).round() / 8), 1000), (BLUR, 100)]
)
def test_there_is_no_spectrum_behind_a_rough_channel_or_from_few_images(channel, count):
    assert planned(channel, count).flow.spectrum is None


@pytest.mark.parametrize(
    ("scores", "step"),
    [
        ((9, 2, 3, 4), None),  # rejected, but hardly worse
        ((2, 3, 7, 20), 2),
        ((30, 9, 10, 40), 3),
        ((30, 25, 20, 22), None),  # poor throughout
    ],
)
def test_the_latest_good_weights_are_kept_if_the_last_are_far_worse(scores, step):
    def judge(index):
        return Verdict(scores[index - 1] <= 3.5, scores[index - 1], 3.5, 0.5)

    found = find_divergence(SimpleNamespace(steps=[1, 2, 3], at=lambda step, _: step), 4, judge)
    assert (found and found.step) == step


@pytest.mark.parametrize(("late", "words"), [(-0.3, "at the end"), (np.inf, "met NaN")])
def test_a_training_that_goes_astray_gives_its_earlier_weights_and_says_so(late, words):
    y = np.random.default_rng(0).normal(0, 2**0.5, (1000, 2))
    ruinous = optax.chain(
        optax.adam(0.01), optax.scale_by_schedule(lambda step: jnp.where(step > 260, late, 1))
    )
    settings = {"network.width": 16, "network.depth": 1, "train.batch_size": 64}
    settings |= {"train.keep_best": True, "train.first_check": 250}
    method = scsi.methods.SCSI(optimizer=ruinous, steps=350, overrides=settings)
    with pytest.warns(scsi.VerdictWarning, match=f"diverged.* at step 250, .*{words}"):
        model = scsi.fit(y, c.gaussian_noise(1.0), method=method, progress=False)
    assert model.restore(y).std() == pytest.approx(1, abs=0.15)
    assert " 250 steps" in repr(model)
