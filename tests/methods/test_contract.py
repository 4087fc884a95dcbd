"""What every method owes its user. The manual's own example stands for one from outside."""

import dataclasses
import pickle
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import scsi_jax as scsi
from scsi_jax.channels import registry
from scsi_jax.methods import SCSI, GaussianMixture, Patches

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
exec(re.search(r"## A method of your own.*?```python\n(.*?)```", PAGE, re.DOTALL)[1], OWN := {})
Kalman = OWN["EnsembleKalman"]

MEAN, STD, NOISE = 5.0, 2.0, 1.5
CHANNEL = scsi.channels.gaussian_noise(NOISE)
TINY = {"network.width": 16, "network.depth": 1, "train.optimizer": "adam", "train.batch_size": 64}
BAYES_STD = (STD**-2 + NOISE**-2) ** -0.5

pytestmark = pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")


class Case(NamedTuple):
    """A method with one setting that is not its default, and the same with another value."""

    method: Any
    other: Any
    shape: tuple[int, ...] = (2048, 1)


CASES = {
    "scsi": Case(SCSI(steps=600, overrides=TINY), SCSI(overrides=TINY | {"network.width": 4})),
    "mixture": Case(GaussianMixture(components=(1, 2)), GaussianMixture(components=(1, 3))),
    "patches": Case(
        Patches(image_scales=((8, 2, 64, 4),)), Patches(image_scales=((8, 2, 64, 8),)), (1, 64, 64)
    ),
    "outside": Case(Kalman(rounds=40), Kalman(rounds=41)),
}


def fit(case, y, **keywords):
    keywords = {"method": case.method, "bounds": (-50, 12), "progress": False} | keywords
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scsi_jax.report._pictures", lambda *_: None)
        return scsi.fit(y, CHANNEL, **keywords)


class Run(NamedTuple):
    case: Case
    x: np.ndarray
    y: np.ndarray
    model: scsi.Model
    folder: Path
    reports: list


@pytest.fixture(scope="module", params=CASES)
def run(request, tmp_path_factory):
    """Each value is Gaussian. Neighbouring pixels are alike, or they would pass for noise."""
    case, rng, reports = CASES[request.param], np.random.default_rng(0), []
    if len(case.shape) == 2:  # Evenly spread rows have no chance tail for a verdict to find.
        x, z = stats.norm.ppf(stats.qmc.Sobol(2, rng=rng).random(case.shape[0])).T[..., None]
    else:
        x, z = rng.normal(size=(2, *case.shape))
        x = ndimage.gaussian_filter(x, (0, 1, 1))
    x = MEAN + STD * (x - x.mean()) / x.std()
    y, folder = x + NOISE * z, tmp_path_factory.mktemp(request.param)
    return Run(case, x, y, fit(case, y, workdir=folder, callback=reports.append), folder, reports)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_it_restores_within_the_bounds(run):
    """Bayes' estimate from one value has 0.8 of the noise, and y itself has a spread of 2.5."""
    mean, sample = run.model.posterior_mean(run.y), run.model.restore(run.y)
    assert rms(mean - run.x) < 1.05 * BAYES_STD
    assert_allclose([sample.mean(), sample.std()], [MEAN, STD], atol=0.2)
    assert_array_equal(run.model.restore(run.y), sample)
    assert run.model.restore(run.y.astype(np.float32)).dtype == np.float32
    assert max(mean.max(), sample.max()) <= 12


def test_its_verdict_passes_its_own_rows_and_fails_others(run):
    assert run.model.verdict.consistent
    assert not run.model.check(MEAN + 0.2 * (run.y - MEAN)).consistent


def test_it_draws_and_generates_and_a_saved_model_does_the_same(run, tiny_budget, tmp_path):
    """A network's samplers are barely trained here, and so are those of a Gaussian."""
    tiny_budget["transport.steps"] = 16
    model, y = run.model, run.y[:256]
    draws, new = model.posterior(y, 4), model.generate(len(y))
    assert (draws.shape, new.shape) == ((4, *y.shape), y.shape)
    assert 0.7 < rms(draws.std(axis=0, ddof=1)) / rms(model.posterior_mean(y) - run.x[:256]) < 1.3
    assert not np.array_equal(model.posterior(y, 4, seed=1), draws)
    contrast = 0.8 if y.ndim > 2 else 1  # of a texture of averaged patches, as docs/frames.md says
    assert_allclose([new.mean(), new.std()], [MEAN, contrast * STD], atol=0.35)

    tiny_budget.clear()
    model.save(tmp_path)
    for twin in (scsi.load(tmp_path, method=run.case.other), pickle.loads(pickle.dumps(model))):
        assert (type(twin), repr(twin), twin.space) == (type(model), repr(model), model.space)
        assert twin.method == model.method != run.case.other
        assert_array_equal(twin.generate(len(y)), new)
    assert_array_equal(twin.posterior(y, 4), draws)
    assert_array_equal(twin.restore(y), model.restore(y))


def test_the_callback_is_last_told_of_the_finished_law(run):
    last = run.reports[-1]
    assert last.step == last.steps
    assert_allclose(last.model().posterior_mean(run.y), run.model.posterior_mean(run.y), atol=1e-4)


def test_an_interrupted_fit_ends_as_an_unbroken_one(run, tmp_path):
    def interrupt(progress):
        raise TimeoutError

    with pytest.raises(TimeoutError):
        fit(run.case, run.y, workdir=tmp_path, callback=interrupt)
    resumed = fit(run.case, run.y, workdir=tmp_path)
    assert_array_equal(resumed.posterior_mean(run.y), run.model.posterior_mean(run.y))
    assert resumed.verdict == run.model.verdict


def test_a_finished_folder_gives_its_model_and_refuses_another_run(run):
    if run.case.method.name != "scsi":  # whose checkpoint is read, since more steps may follow
        again = fit(run.case, run.y, workdir=run.folder, callback=pytest.fail)
        assert (again.method, again.verdict) == (run.model.method, run.model.verdict)
    another = "scsi" if run.case.method.name != "scsi" else "mixture"
    for y, method in ((run.y + 1, run.case.method), (run.y, run.case.other), (run.y, another)):
        with pytest.raises(scsi.InputError, match=re.escape(str(run.folder))):
            fit(run.case, y, workdir=run.folder, method=method)


Y = np.random.default_rng(0).normal(MEAN, 2.5, (500, 1))


def test_a_model_from_outside_asks_for_its_method(tmp_path):
    scsi.fit(Y, CHANNEL, method=Kalman(rounds=2)).save(tmp_path)
    for method in (None, "mixture"):
        with pytest.raises(scsi.InputError, match=r'"kalman".*scsi.load\(path, method=method\)'):
            scsi.load(tmp_path, method=method)


def test_a_method_may_hand_the_problem_on(tiny_budget, no_report, tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Clipped:
        name, law = "clipped", SCSI.law

        def fit(self, problem):
            return SCSI(overrides={"train.clip": 0.25}).fit(problem)

    scsi.fit(Y, CHANNEL, method=Clipped(), progress=False).save(tmp_path)
    used = scsi.load(tmp_path).method
    assert (used.overrides["train.clip"], used.reason) == (0.25, 'the method "clipped" used it')


def test_a_law_from_outside_never_replays_the_stream_that_made_the_data():
    def noise(self, n, seed, covariates=None):
        return np.random.default_rng(seed).normal(size=(n, 1))

    model = scsi.fit(
        Y,
        CHANNEL,
        method=variant(
            generate=noise, restore=lambda self, rows, seed: noise(self, len(rows.y), seed)
        ),
    )
    for x in (model.restore(Y), model.generate(len(Y))):
        assert abs(np.corrcoef(x.ravel(), Y.ravel())[0, 1]) < 4 / len(Y) ** 0.5


def test_a_channel_from_outside_is_told_what_to_mend(monkeypatch):
    def crosstalk(size):
        linear = scsi.channels.LinearGaussian(matrix=np.eye(size), std=1.0)
        return scsi.channels.from_numpy(
            lambda rng, x: rng.normal(x), structure=scsi.channels.Structure(linear=linear)
        )

    monkeypatch.setitem(registry.FACTORIES, "crosstalk", crosstalk)
    with pytest.raises(scsi.InputError, match="Call a factory"):
        scsi.fit(Y, scsi.channels.register(crosstalk))
    with pytest.raises(scsi.InputError, match=r"matrix of shape \(3, 3\), but y has 1"):
        scsi.fit(Y, crosstalk(3))


def variant(**members):
    law = type("Faulty", (Kalman.law,), members)
    return type("Variant", (Kalman,), {"law": law})(rounds=2)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (type("Taken", (Kalman,), {"name": "scsi"})(), '"scsi" is taken'),
        (type("Bare", (Kalman,), {"law": scsi.methods.Law})(), "no posterior and no generate"),
        (type("Lawless", (Kalman,), {"law": dict})(), "subclass of scsi.methods.Law"),
        (type("Empty", (Kalman,), {"fit": lambda *_: None})(), "returned a NoneType"),
        (variant(restore=lambda self, rows, seed: rows.y[:, 0]), "must return"),
        (variant(restore=lambda self, rows, seed: rows.y * np.nan), "restore returned NaN"),
        (variant(generate=lambda *_: None), "generate returned None"),
        (variant(state=lambda self: scsi.methods.Archive({}, {"x": self.x})), "fails on its own"),
        (type("Unset", (Kalman,), {"fit": lambda *_: object.__new__(Kalman.law)})(), "super"),
        (SimpleNamespace(name="bare", fit=print), "has no law"),
        (variant(state=lambda self: {"x": self.x}), "Return a scsi.methods.Archive"),
        (variant(state=lambda self: scsi.methods.Archive({}, {"x": [None]})), "x is no array"),
        (variant(state=lambda self: scsi.methods.Archive({"f": print}, {})), "JSON"),
    ],
)
def test_a_faulty_method_is_told_what_to_mend(method, message, tmp_path):
    def use():
        model = scsi.fit(Y, CHANNEL, method=method)
        model.restore(Y), model.generate(2)
        model.save(tmp_path)

    with pytest.raises(scsi.InputError, match=message):
        use()
