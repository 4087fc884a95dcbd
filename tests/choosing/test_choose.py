import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax.channels import gaussian_noise
from scsi_jax.channels.registry import describe
from scsi_jax.choosing import search as choosing
from scsi_jax.choosing.choice import pick
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.ranking import Ranking, Side

RNG = np.random.default_rng(0)
GAUSSIAN = RNG.normal(size=(2000, 1))
TWO_POINTS = RNG.choice([-1.0, 1.0], (2000, 1)) + RNG.normal(0, 0.4, (2000, 1))


def chosen(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", scsi.VerdictWarning)
        choice = scsi.choose(*arguments, progress=False, **keywords)
    return choice, " ".join(str(w.message) for w in caught if w.category is scsi.VerdictWarning)


@pytest.fixture
def exact(monkeypatch):
    """In place of each fit, rows of a standard normal law through the candidate's channel."""
    tried = []

    def trial(plan):
        tried.append(plan.value)
        model = scsi.Model(scsi.methods.Law(plan.problem.setup))
        real, x = plan.problem.split()[1].all(), np.random.default_rng(1).normal(size=(8000, 1))
        simulated = model.law.simulate(x, real, (0, 0))
        if simulated.y.std() > 100:
            raise scsi.InputError("That is far off.")
        return choosing._Trial(model, Side(real.y), Side(simulated.y), 1.0)

    monkeypatch.setattr(choosing, "_try", trial)
    return tried


def scaled(gain, offset=0.0):
    return scsi.channels.from_numpy(lambda rng, x: gain * x + offset, batched=True)


def test_a_gaussian_law_cannot_tell_any_noise_below_its_width():
    choice, warned = chosen(GAUSSIAN, gaussian_noise, [0.1, 0.5, 0.9, 1.5])
    assert (choice.plausible, choice.value) == ([0.1, 0.5, 0.9], 0.9)
    assert choice.is_bound
    assert not choice.decided
    assert "cannot tell 0.1, 0.5, 0.9 apart. They exclude 1.5." in warned
    assert warned in str(choice)
    assert choice.model.generate(4000).std() == pytest.approx(np.sqrt(1 - 0.9**2), abs=0.13)


def test_two_points_give_the_noise_as_a_limit_and_the_same_call_resumes(tmp_path, monkeypatch):
    first, _ = chosen(TWO_POINTS, gaussian_noise, [0.2, 0.4, 0.7], workdir=tmp_path)
    assert (first.value, first.plausible, first.is_bound) == (0.4, [0.2, 0.4], True)
    assert first.model.verdict.consistent
    restored = first.model.restore(TWO_POINTS)
    assert np.median(abs(abs(restored) - 1)) < 0.15
    assert_array_equal(scsi.load(tmp_path).restore(TWO_POINTS), restored)
    assert json.loads((tmp_path / "choice.json").read_text())["value"] == "0.4"

    monkeypatch.setattr("scsi_jax.fitting._learn", pytest.fail)
    again, _ = chosen(TWO_POINTS, gaussian_noise, [0.2, 0.4, 0.7], workdir=tmp_path)
    assert str(again) == str(first)
    with pytest.raises(scsi.InputError, match="on other data"):
        scsi.choose(GAUSSIAN, gaussian_noise, [0.3, 0.5], workdir=tmp_path)
    with pytest.raises(scsi.InputError, match="holds another run"):
        scsi.choose(GAUSSIAN, gaussian_noise, [0.3, 0.5], workdir=tmp_path / "candidates/0.4")


def test_noise_that_is_always_too_large_is_rejected_and_at_the_edge():
    choice, warned = chosen(GAUSSIAN, gaussian_noise, [1.5, 3, 6])
    assert choice.value == 1.5
    assert "Try lower ones too" in warned
    assert "Even 1.5 fails its check" in warned


def test_a_table_is_parted_with_all_its_facts():
    pandas = pytest.importorskip("pandas")
    n = np.arange(1.0, 101)
    y, c = pandas.DataFrame({"flux": n, "w": 2 * n}), pandas.DataFrame({"z": 3 * n})
    keywords = {"y": y, "channel": scsi.channels.error_bars(), "held_out": 0.25}
    keywords |= {"known": list(4 * n), "covariates": c, "weights": "w"}
    parted = choosing._without_held_out(choosing._plan(lambda _: keywords, 0))
    problem = choosing.read_problem(**parted)
    train, held = (rows.all() for rows in problem.split())
    assert (len(train.y), len(held.y)) == (75, 25)
    assert_array_equal(np.sort(np.r_[train.y, held.y].ravel()), n)
    assert [field.name for field in problem.schema.covariates] == ["z"]
    for rows in (train, held):
        facts = np.c_[rows.weight, rows.covariates, rows.known]
        assert_array_equal(facts, rows.y * [2, 3, 4])


def test_a_range_takes_nine_fits_and_closes_in(exact):
    choice, warned = chosen(1.3 * GAUSSIAN, scaled, between=(0.25, 4))
    assert exact[:5] == [0.25, 0.5, 1, 2, 4]
    assert len(set(exact)) == len(exact) == 9
    assert all(1 < value < 2 or 0.5 < value < 1 for value in exact[5:])
    assert choice.value == pytest.approx(1.3, rel=0.15)
    assert all(s.plausible for s in choice.scores if abs(s.value - 1.3) < 0.05)
    assert choice.decided
    assert not warned
    assert f"pick {choice.value:g}, and" in str(choice)


def test_a_range_that_misses_the_truth_says_so(exact):
    choice, warned = chosen(3 * GAUSSIAN, scaled, between=(0, 1))
    assert (choice.value, choice.decided) == (1, False)
    assert "Try higher ones too" in warned


def test_dicts_are_keywords_and_a_refused_fit_is_not_judged(exact):
    values = [{"gain": 1}, {"gain": 1, "offset": 1}, {"gain": 1000}]
    choice, warned = chosen(GAUSSIAN, scaled, values)
    assert choice.plausible == [choice.value] == values[:1]
    assert not choice.decided
    assert warned == "gain=1000 was not fitted, so it is not judged: That is far off."
    with pytest.raises(scsi.InputError, match="For the value 500: That is far off"):
        scsi.choose(GAUSSIAN, scaled, [500, 1000])


@pytest.mark.parametrize(
    ("plausible", "scatters", "expected"),
    [
        ([1, 1, 1, 0], [1, 2, 3, 4], (2, True)),
        ([0, 1, 1, 1], [1, 2, 3, 4], (1, False)),
        ([1, 1, 1, 0], [1, 1.02, 1.04, 1], (1, False)),
        ([0, 1, 1, 1], [4, 3, 2, 1], (1, True)),
    ],
)
def test_the_best_score_wins_unless_weaker_channels_fit_as_well(plausible, scatters, expected):
    ranking = Ranking(np.array([1, 0, 2, 3]), np.ones(4), np.array(plausible, bool))
    assert pick(ranking, scatters) == expected


def test_each_value_has_a_folder_of_its_own():
    kernels = np.ones((2, 3000))
    kernels[1, 1500] = 2
    values = [0.1, "0.1", "../a", "A", "a", {"a": 1}, {"a": "1/2"}, *kernels, np.sin, np.cos]
    names = [choosing.folder_name(value) for value in values]
    assert len({name.lower() for name in names}) == len(values)
    assert not any("/" in name or name.startswith(".") for name in names)


@pytest.mark.brief
def test_networks_are_compared_on_what_their_check_simulated(tiny_budget):
    y = np.random.default_rng(0).normal(0, 0.1, (64, 8, 8, 1))
    choice, _ = chosen(y, gaussian_noise, [0.02, 1.0])
    assert choice.plausible == [0.02]
    assert len(choice.model.law.last_comparison[0].y) == 16


def test_one_large_image_is_given_to_fit_whole_and_scored_on_its_patches(monkeypatch):
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(256) / 9)[None, :, None, None] * np.ones((1, 256, 256, 1))
    frame, patches = rng.normal(x, 0.1), x.reshape(16, 16, 16, 16).swapaxes(1, 2)
    patches = patches.reshape(-1, 16, 16, 1)
    real = Batch(rng.normal(patches, 0.1))

    def fit(y, channel, **_):
        """The law makes up for noise that is too weak."""
        assert y is frame
        std = describe(channel)[0]["arguments"]["std"]
        kept = np.sqrt(max(1 - (std / 0.1) ** 2, 0))
        restored = patches + kept * (real.y - patches)
        model = scsi.Model(scsi.methods.Law(choosing.read_problem(y, channel).setup))
        model.law.last_comparison = real, model.law.simulate(restored, real, (0, 0))
        return model

    monkeypatch.setattr(choosing, "fit", fit)
    choice, _ = chosen(frame, gaussian_noise, [0.05, 0.1, 0.12])
    assert (choice.value, choice.plausible) == (0.1, [0.05, 0.1])


def test_a_single_frame_is_taken_if_fit_would_cut_it_into_patches():
    def plan(side):
        y = np.random.default_rng(0).normal(size=(1, side, side))
        return choosing._plan(lambda v: {"y": y, "channel": gaussian_noise(v), "held_out": 0.25}, 1)

    assert choosing._without_held_out(plan(48))["y"].shape == (1, 48, 48)
    with pytest.raises(scsi.InputError, match="too few to choose by"):
        plan(47)


def raising(value):
    return gaussian_noise(1 / value)


def broken(value):
    return lambda rng, x: x + [0.0][value]


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((gaussian_noise, [0.1]), {}, "two or more"),
        ((gaussian_noise, "0.1,0.2"), {}, "two or more"),
        ((gaussian_noise, np.array([0.1, 0.2, 0.1])), {}, "0.1 twice"),
        ((gaussian_noise,), {}, "either values"),
        ((gaussian_noise, [1, 2]), {"between": (1, 2)}, "either values"),
        ((gaussian_noise,), {"between": (2, 1)}, "lower one first"),
        ((gaussian_noise,), {"between": (0, np.inf)}, "finite"),
        ((gaussian_noise(1), [1, 2]), {}, "family is a Channel"),
        ((gaussian_noise, [1, -2]), {}, "For the value -2: std is -2"),
        ((raising, [1, 0]), {}, "For the value 0: family raised ZeroDivisionError"),
        ((broken, [0, 1]), {}, "For the value 1: .* raised IndexError"),
        ((lambda value: value, [1, 2]), {}, "For the value 1: "),
        ((gaussian_noise, [1, 2]), {"step": 5}, "takes no step="),
        ((gaussian_noise, [1, 2]), {"held_out": None}, "nothing to choose by"),
        ((gaussian_noise, [1, 2]), {"held_out": 0.001}, "2 held-out observations are too few"),
    ],
)
def test_bad_input_fails_before_any_fit(arguments, keywords, message, monkeypatch, tmp_path):
    monkeypatch.setattr(choosing, "_try", pytest.fail)
    with pytest.raises(scsi.InputError, match=message):
        scsi.choose(GAUSSIAN, *arguments, **keywords, workdir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
