"""Fits of values in categories, against posteriors that are known exactly."""

import dataclasses
import pickle

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import scsi_jax as scsi
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.categorical import preparation
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.networks.custom import custom_network

MATRIX = np.array([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.1, 0.1, 0.8]])
LAW = np.array([[0.4, 0.02, 0.02], [0.02, 0.2, 0.02], [0.02, 0.05, 0.25]])
QUICK = {"train.batch_size": 256, "network.width": 32, "network.depth": 1}


def confuse(rng, x):
    """Indexing fails unless it is given integers."""
    return (MATRIX[x].cumsum(axis=-1) < rng.random((*x.shape, 1))).sum(axis=-1)


def flow_of(y, simulate, categories, **more):
    channel = scsi.channels.from_numpy(simulate, batched=True)
    problem = read_problem(y, channel, categories=categories, **more)
    return preparation.flow_of(problem, {}, 0)[0]


@pytest.fixture(scope="module")
def fitted():
    rng, steps = np.random.default_rng(0), []
    y = confuse(rng, np.stack(np.divmod(rng.choice(9, 8000, p=LAW.ravel()), 3), axis=1))
    channel = scsi.channels.from_numpy(confuse, batched=True)
    options = {"overrides": QUICK, "callback": lambda progress: steps.append(progress.step)}
    model = scsi.fit(y, channel, categories=3, steps=2000, progress=False, **options)
    assert steps[-1] == 2000
    return model, y


def test_the_answers_follow_the_exact_posterior(fitted):
    model, rows = fitted[0], np.array([[0, 1], [2, 0], [1, np.nan]])
    likelihood = np.where(np.isnan(rows)[..., None], 1, MATRIX.T[np.nan_to_num(rows).astype(int)])
    joint = LAW * likelihood[:, 0, :, None] * likelihood[:, 1, None]
    joint /= joint.sum(axis=(1, 2), keepdims=True)
    exact = np.stack([joint.sum(axis=2), joint.sum(axis=1)], axis=1)
    assert abs(softmax(np.log(likelihood + 1e-30), axis=-1) - exact).max() > 0.3
    np.testing.assert_allclose(found := model.probabilities(rows), exact, atol=0.08)
    np.testing.assert_allclose(mean := model.posterior_mean(rows), found @ np.arange(3), atol=1e-5)
    np.testing.assert_allclose(
        model.posterior_std(rows) ** 2, found @ [0, 1, 4] - mean**2, atol=1e-4
    )
    draws = model.posterior(rows, 1365)
    assert draws.dtype.kind == "i"
    shares = np.mean((draws @ [3, 1])[..., None] == np.arange(9), axis=0)
    np.testing.assert_allclose(shares, joint.reshape(3, 9), atol=0.1)
    assert model.verdict.consistent
    assert model.method.name == "scsi"


def test_it_generates_the_law_and_gives_its_density(fitted):
    model, states = fitted[0], np.stack(np.divmod(np.arange(9), 3), axis=1)
    shares = np.bincount(model.generate(20_000) @ [3, 1]) / 20_000
    np.testing.assert_allclose(shares, LAW.ravel(), atol=0.03)
    np.testing.assert_allclose(np.exp(model.log_density(states)), shares, atol=0.02)
    assert model.log_density(np.array([[0.5, 1], [3, 0]])).tolist() == [-np.inf] * 2


def test_it_is_saved_pickled_and_made_pure(fitted, tmp_path):
    model, y = fitted[0], fitted[1][:4]
    model.save(tmp_path)
    for twin in (scsi.load(tmp_path), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.probabilities(y), model.probabilities(y))
    assert scsi.load(tmp_path, scsi.channels.from_numpy(confuse, batched=True)).space == model.space
    f, key = model.functional(), jax.random.key(0)
    found = jax.jit(f.probabilities)(f.params, np.uint8(y))
    np.testing.assert_allclose(found, model.probabilities(y), atol=1e-5)
    np.testing.assert_allclose(f.posterior_mean(f.params, y), model.posterior_mean(y), atol=1e-5)
    assert f.restore(f.params, key, y).dtype.kind == f.sample(f.params, key, 2).dtype.kind == "i"
    with pytest.raises(scsi.InputError, match=r"example 0, index \[1\]: unknown label -1"):
        model.restore(np.array([[0, -1]]))


@pytest.mark.parametrize("name", ["chances.npy", "chances.csv"])
def test_probabilities_are_written_a_block_at_a_time(fitted, tmp_path, monkeypatch, name):
    model, y = fitted[0], fitted[1][:10]
    expected, reads, read = model.probabilities(y), [], model.law.read
    monkeypatch.setattr(model.law, "read", lambda *given: reads.append(1) or read(*given))
    monkeypatch.setattr(model.law, "block_size", lambda count: 4)
    monkeypatch.setattr("scsi_jax.model.gather", None)
    if name.endswith(".npy"):
        model.restore_to(tmp_path / name, y, estimate="probabilities")
        found = np.load(tmp_path / name)
    else:
        model.restore_to(
            tmp_path / name, pd.DataFrame(y, columns=["a", "b"]), estimate="probabilities"
        )
        found = pd.read_csv(tmp_path / name).to_numpy().reshape(10, 2, 3)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert len(reads) == 1


@pytest.mark.slow
def test_the_law_holds_behind_another_channel(fitted):
    model = fitted[0].with_channel(scsi.channels.erasure(0.5), steps=300, progress=False)
    found = model.probabilities(np.array([[0, np.nan]]))[0]
    np.testing.assert_allclose(found, [[1, 0, 0], LAW[0] / LAW[0].sum()], atol=0.08)


@pytest.mark.slow
def test_counts_of_reads_with_known_depths_and_a_covariate():
    rng, rates = np.random.default_rng(0), np.array([0.02, 0.5, 0.98])

    def sequence(rng, x, depth):
        reads = rng.binomial(depth, rates[x])
        return np.stack([reads, depth - reads], axis=-1)

    group, depth = rng.integers(2, size=(3000, 1)), rng.poisson(3, (3000, 2))
    y = sequence(rng, rng.binomial(2, 0.1 + 0.6 * group, depth.shape), depth)
    channel, facts = (
        scsi.channels.from_numpy(sequence, batched=True),
        {"known": depth, "covariates": group},
    )
    model = scsi.fit(
        y,
        channel,
        steps=800,
        categories=3,
        signal_shape=2,
        overrides=QUICK,
        progress=False,
        **facts,
    )
    prior = stats.binom.pmf(np.arange(3), 2, 0.1 + 0.6 * group[..., None])
    exact = prior * stats.binom.pmf(y[..., :1], depth[..., None], rates)
    assert abs(model.probabilities(y, **facts) - exact / exact.sum(-1, keepdims=True)).mean() < 0.02
    assert model.generate(2000, covariates=1).mean() == pytest.approx(1.4, abs=0.1)


class Pairwise(nn.Module):
    """A Potts model, whose weights start at zero and are applied as a product and a sum."""

    @nn.compact
    def __call__(self, x, t, condition):
        flat = x.reshape(len(x), -1)
        weights = self.param("weights", nn.initializers.zeros, (flat.shape[1],) * 2)
        hidden = nn.gelu(nn.Dense(32)(jnp.concatenate([flat, condition], axis=1)))
        rest = nn.Dense(flat.shape[1], kernel_init=nn.initializers.zeros)(hidden)
        return ((flat[..., None] * weights).sum(axis=1) + rest).reshape(x.shape)


@pytest.mark.brief
def test_your_own_network_learns_the_law_of_categories(fitted, tmp_path):
    y, channel = fitted[1], scsi.channels.confusion(MATRIX)
    method = scsi.methods.SCSI(network=Pairwise(), steps=800, overrides={"train.batch_size": 256})
    model = scsi.fit(y, channel, categories=3, method=method, progress=False)
    shares = np.bincount(model.generate(20_000) @ [3, 1]) / 20_000
    assert abs(np.outer(LAW.sum(axis=1), LAW.sum(axis=0)) - LAW).max() > 0.15
    np.testing.assert_allclose(shares, LAW.ravel(), atol=0.04)
    model.save(tmp_path)
    found = scsi.load(tmp_path, network=Pairwise()).probabilities(y[:4])
    np.testing.assert_array_equal(found, model.probabilities(y[:4]))


@pytest.mark.brief
@pytest.mark.parametrize(("shape", "axes"), [((8, 8), "YX"), ((8, 8, 2), "YXC")])
def test_your_own_network_gets_images_of_beliefs_and_what_is_hidden(shape, axes):
    class Local(nn.Module):
        @nn.compact
        def __call__(self, x, t, condition):
            assert (x.shape[1:], condition.shape[1:]) == ((*shape, 3), (8, 8, x[0].size // 192))
            return nn.Dense(3)(x)

    y = np.random.default_rng(0).integers(3, size=(32, *shape))
    problem = read_problem(y, scsi.channels.confusion(MATRIX), categories=3, axes=axes)
    job = plan(dataclasses.replace(problem, network=custom_network(Local())))
    assert job.custom["network"].name == "Local"


def test_a_frame_of_words_and_numbers_with_gaps(caplog):
    caplog.set_level("INFO", "scsi_jax")
    rng = np.random.default_rng(0)
    pet = rng.choice(2, 2000, p=[0.7, 0.3])
    weight, year = 10.0 * pet + rng.normal(size=2000), rng.uniform(1950, 2000, 2000)

    def instrument(key, x):
        flip, noise = jax.random.split(key)
        return (
            x.at[0]
            .set(abs(x[0] - jax.random.bernoulli(flip, 0.15)))
            .at[1]
            .add(2 * jax.random.normal(noise))
        )

    x = np.stack([pet, weight, year], axis=1)
    y = np.array(scsi.observe(jax.random.key(0), scsi.channels.from_jax(instrument), x).y, float)
    words = np.where(rng.random(2000) < 0.2, None, np.array(["cat", "dog"])[np.int64(y[:, 0])])
    frame = pd.DataFrame({"pet": pd.Categorical(words), "weight": y[:, 1], "year": year})
    with pytest.raises(scsi.InputError, match="some columns are real"):
        scsi.fit(frame, instrument, categories="auto", method=scsi.methods.SCSI(network=Pairwise()))
    steady = QUICK | {"schedule.turnover": 24}  # The width wanders with a smaller pool.
    model = scsi.fit(
        frame, instrument, categories="auto", steps=700, overrides=steady, progress=False
    )
    assert "The codes of pet: 0=cat, 1=dog." in caplog.text
    found = model.restore(frame, as_table=True)
    assert found.dtypes.pet == frame.dtypes.pet
    assert np.mean(found.pet.cat.codes != pet) < 0.05
    # It was seen as 2.2. So much noise leaves the cats' variance known, but not their quartiles.
    assert 0.7 < found.weight[(pet == 0) & (found.weight < 5)].std() < 1.4
    np.testing.assert_array_equal(found.year, year)
    assert (
        set(model.generate(50)[:, 0])
        == set(model.generate(50, as_table=True)["pet"])
        == {"cat", "dog"}
    )
    assert np.isnan(model.probabilities(frame[["year", "weight", "pet"]])[:, :2]).all()


def test_a_few_rows_are_not_learnt_by_heart_and_the_budget_holds():
    rng = np.random.default_rng(0)
    x = 1 * (rng.random((2200, 30)) < 0.3)
    y, channel = x ^ (rng.random(x.shape) < 0.1), scsi.channels.randomised_response(0.2)
    options = {"held_out": 0.25, "max_simulations": 40_000, "progress": False}
    model = scsi.fit(y[:200], channel, categories=2, steps=400, **options)
    exact = np.where(y[200:], 0.27 / 0.34, 0.03 / 0.66)
    assert abs(model.probabilities(y[200:])[..., 1] - exact).mean() < 0.05
    assert model.law.steps < 400
    assert model.simulations <= 40_000


def test_the_evidence_is_the_likelihood_and_the_start_has_the_shares():
    rng = np.random.default_rng(0)
    y = confuse(rng, rng.choice(3, (20_000, 2), p=[0.7, 0.2, 0.1]))
    evidence = flow_of(y, confuse, 3).evidence
    ratios = MATRIX.T / MATRIX.max(axis=0)[:, None]
    np.testing.assert_allclose(np.exp(evidence.table[0, :3]), ratios, atol=0.02)
    np.testing.assert_allclose(np.exp(evidence.log_shares), [[0.7, 0.2, 0.1]] * 2, atol=0.02)
    assert evidence.is_complete
    assert not evidence.is_blind.any()
    merged = flow_of(y % 2, lambda rng, x: np.minimum(x, [2, 1]), 3).evidence
    assert merged.is_blind.tolist() == [False, True]


def test_values_that_are_mixed_are_found_to_be():
    rng = np.random.default_rng(0)

    def echo(rng, x):
        return x + 0.5 * np.roll(x, 1, axis=-1) + 0.3 * rng.normal(size=x.shape)

    assert not flow_of(echo(rng, rng.integers(2, size=(100, 6))), echo, 2).evidence.is_complete


def test_a_chain_gets_filters_and_the_same_columns_shuffled_do_not():
    rng = np.random.default_rng(0)
    y = confuse(rng, np.cumsum(rng.random((500, 24)) < 0.2, axis=1) % 3)
    assert flow_of(y, confuse, 3).recipe.network.name == "gated"
    assert flow_of(y[:, rng.permutation(24)], confuse, 3).recipe.network.name == "mlp"
    assert flow_of(y, confuse, 3, axes="C").recipe.is_dense


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.array([[0, 1], [-1, 2]] * 20)}, "unknown label -1.*write NaN"),
        ({"method": "mixture"}, "learns real values"),
        ({"overrides": {"schedule.shrink": 0.1}}, "is for real values"),
        ({"categories": 4}, "has 3 rows, but x has 4"),
    ],
)
def test_refusals(options, message):
    usual = {"y": np.eye(40, 2), "channel": scsi.channels.confusion(MATRIX), "categories": 3}
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(**usual | options)
