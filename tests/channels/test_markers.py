"""Which repeated values of rows and lines are gaps, against how their simulators were written."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels as c

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::UserWarning")]

RNG = np.random.default_rng(0)
X = 2 + RNG.normal(size=(1500, 1)) + 0.3 * RNG.normal(size=(1500, 6))
MIXING = RNG.normal(size=(6, 9))


@pytest.fixture
def random():
    """Each test's own, so that its data do not depend on which tests ran before it."""
    return np.random.default_rng(1)


def lost(rng, y, marker=-999.0, share=0.3):
    return np.where(rng.random(y.shape) < share, marker, y)


def returned(rng, x):
    mask = rng.random(x.shape) < 0.7
    return rng.poisson(np.exp(x - 2)) * mask, mask


def flagged(rng, x):
    y = rng.normal(x, 0.5)
    return np.where(y > 1.5, y, 0), y > 1.5


def two_noises(rng, x):
    std = rng.choice([0.1, 3], x.shape)
    return rng.normal(x, std), std


def marker_of(simulate, x=X, **options):
    return c.identify(
        c.from_numpy(simulate, batched=True), x, max_simulations=2000, **options
    ).marker


@pytest.mark.parametrize(
    ("simulate", "marker"),
    [
        (lambda rng, x: lost(rng, rng.normal(x, 0.5), 0), c.Marker(0)),
        (lambda rng, x: lost(rng, rng.normal(x, 0.5), share=0.004), c.Marker(-999)),
        (lambda rng, x: lost(rng, rng.poisson(np.exp(x - 2)), -1, 0.1), c.Marker(-1)),
        (lambda rng, x: lost(rng, np.tanh(x @ MIXING / 5), 99), c.Marker(99)),
        (returned, c.Marker(0, "latent")),
    ],
    ids=["zeros", "rare", "among counts", "of another shape", "returned"],
)
def test_a_value_that_says_nothing_of_the_signal_marks_a_gap(simulate, marker):
    assert marker_of(simulate) == marker


@pytest.mark.parametrize(("value", "marker"), [(0, None), (-999, c.Marker(1, "known"))])
def test_gaps_that_known_facts_show_need_a_marker_only_for_a_far_value(random, value, marker):
    def simulate(rng, x, known):
        return np.where(known, value, rng.normal(x, 0.5))

    assert marker_of(simulate, known=random.random(X.shape) < 0.3) == marker


def test_the_gaps_of_a_line_are_found(random):
    lines = random.normal(size=(100, 80)).cumsum(axis=1)
    assert marker_of(lambda rng, x: lost(rng, rng.normal(x, 0.5)), lines) == c.Marker(-999)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, x: rng.poisson(np.exp(x - 2)),
        lambda rng, x: rng.poisson(0.05 * np.exp(x / 2)),
        lambda rng, x: lost(rng, rng.poisson(np.exp(x - 2)), 0),
        lambda rng, x: np.round(rng.normal(x, 0.5)),
        lambda rng, x: np.minimum(rng.normal(x, 0.5), 4.5),
        lambda rng, x: np.maximum(rng.normal((x - 2) @ MIXING, 0.5), 0),
        lambda rng, x: 1.0 * (rng.normal(x, 2) > 2),
        lambda rng, x: rng.normal(x, 0.5) * [0, 1, 1, 1, 1, 1],
        flagged,
        two_noises,
    ],
    ids=[
        "counts",
        "faint",
        "dropouts",
        "rounded",
        "saturated",
        "rectified",
        "bits",
        "dead",
        "censored",
        "noises",
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_value_that_depends_on_the_signal_marks_none(simulate, seed):
    assert marker_of(simulate, seed=seed) is None


def exact_means(y, is_seen, std=0.5):
    """Those of the posterior under the Gaussian law of `X`."""
    covariance = 1 + 0.3**2 * np.eye(6)
    among = covariance + np.where(is_seen, std**2, 1e12)[:, None] * np.eye(6)
    return 2 + np.linalg.solve(among, np.where(is_seen, y - 2, 0)[..., None])[..., 0] @ covariance


def coded(rng, x):
    """So few rows hold the code that they would be left out as outliers."""
    return lost(rng, rng.normal(x, 0.5), share=0.005)


def test_a_fit_takes_a_code_as_it_takes_nan_and_a_saved_model_does_too(tmp_path):
    y, channel = coded(np.random.default_rng(1), X), c.from_numpy(coded, batched=True)
    model = scsi.fit(y, channel, progress=False)
    assert model.verdict.consistent
    found = model.posterior_mean(y)
    assert_allclose(found, exact_means(y, y != -999), atol=0.2)
    assert_array_equal(model.posterior_mean(np.where(y == -999, np.nan, y)), found)
    model.save(tmp_path / "model")
    for again in scsi.load(tmp_path / "model", channel=channel), pickle.loads(pickle.dumps(model)):
        assert_allclose(again.posterior_mean(y), found)
        assert again.check(y).consistent


@pytest.mark.parametrize("marker", [None, c.Marker(-999)])
def test_a_run_resumes_with_the_marker_that_it_was_begun_with(
    marker, tmp_path, tiny_budget, no_report, monkeypatch
):
    """Earlier releases found none."""
    y, channel = coded(np.random.default_rng(1), X), c.from_numpy(coded, batched=True)
    with monkeypatch.context() as patch:
        if marker is None:
            patch.setattr("scsi_jax.fitting.with_gaps", lambda problem, _: problem)
        scsi.fit(y, channel, steps=4, workdir=tmp_path, progress=False)
    tiny_budget["train.steps"] = 8
    model = scsi.fit(y, channel, steps=8, workdir=tmp_path, progress=False)
    assert (model.law.steps, model.law.schema.marker) == (8, marker)


def rolled(rng, x):
    y = np.stack([np.roll(row, rng.integers(len(row))) for row in x])
    return lost(rng, rng.normal(y, 0.1), share=0.1)


def test_gaps_stay_marked_where_the_pose_is_hidden(random, tmp_path, tiny_budget, no_report):
    place = np.arange(16)
    x = random.uniform(1, 2, (90, 1)) * (np.exp(-((place - 4) ** 2) / 4) + 0.5 * (place == 9))
    y, channel = rolled(random, x), c.from_numpy(rolled, batched=True)
    model = scsi.fit(y, channel, symmetry="shift", progress=False)
    model.save(tmp_path / "model")
    for each in model, scsi.load(tmp_path / "model", channel=channel):
        assert each.law.setup.symmetry.aligns
        assert each.law.channel.structure.marker == c.Marker(-999)
        assert abs(each.restore(y)).max() < 10
    behind = model.with_channel(channel, progress=False)
    assert behind.law.setup.symmetry.aligns
    assert not model.with_channel(c.gaussian_noise(0.1), progress=False).law.setup.symmetry.aligns


@pytest.mark.parametrize("marker", [-999.0, np.nan])
def test_a_law_goes_behind_a_new_simulator_that_hides_values(random, marker, tmp_path, tiny_budget):
    def hiding(rng, x):
        return lost(rng, rng.normal(x, 0.5), marker)

    channel, y = c.from_numpy(hiding, batched=True), hiding(random, X)
    mixture = scsi.fit(random.normal(X, 0.2), c.gaussian_noise(0.2), progress=False)
    network = scsi.fit_posterior(X, channel, progress=False)
    models = mixture.with_channel(channel), network, network.with_channel(channel, progress=False)
    is_seen = y > -999
    least = np.mean((exact_means(y, is_seen) - X) ** 2)
    untrained = np.mean((np.where(is_seen, y, 2) - X) ** 2)
    for i, (model, most) in enumerate(zip(models, (least, untrained, untrained), strict=True)):
        model.save(tmp_path / str(i))
        loaded = scsi.load(tmp_path / str(i), channel=channel)
        assert np.mean((loaded.posterior_mean(y) - X) ** 2) < 1.1 * most


def test_gaps_behind_a_new_simulator_may_have_their_channels_first(random, tiny_budget, no_report):
    def hiding(rng, x):
        assert x.shape == (2, 8, 9)
        return lost(rng, x, np.nan)

    x = random.normal(size=(64, 2, 8, 9))
    model = scsi.fit(x, c.gaussian_noise(0.1), axes="CYX", progress=False)
    found = model.with_channel(hiding, progress=False).posterior_mean(y := lost(random, x, np.nan))
    assert np.corrcoef(found[~np.isnan(y)], x[~np.isnan(y)])[0, 1] > 0.8


def test_a_few_dead_pixels_of_a_frame_are_gaps_and_no_outliers(random, tiny_budget, no_report):
    def camera(rng, x):
        return lost(rng, rng.normal(x, 0.1), share=0.02)

    x = np.sin(np.add.outer(np.arange(64) / 5, np.arange(64) / 9))[None]
    model = scsi.fit(y := camera(random, x), camera, progress=False)
    assert np.mean((model.posterior_mean(y) - x) ** 2) < 2 * 0.1**2
