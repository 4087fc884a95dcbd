"""The first cause that a verdict names, for laws whose posteriors are known."""

import numpy as np
import pytest
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax.diagnostics import causes
from scsi_jax.methods import Archive, Law
from scsi_jax.spaces.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")


class Atoms(Law):
    """Weights on a grid of one column, under Gaussian noise."""

    def __init__(self, setup, grid, weight, std, steps):
        super().__init__(setup)
        self.grid, self.weight, self.std, self.steps = grid, weight, std, steps

    def chances(self, y):
        log = -0.5 * ((y[:, :, None] - self.grid) ** 2).sum(axis=1) / self.std**2
        odds = np.exp(log - log.max(axis=1, keepdims=True)) * self.weight + 1e-300
        return odds / odds.sum(axis=1, keepdims=True)

    def posterior(self, rows, n, seed):
        u = np.random.default_rng(seed).random((n, len(rows.y), 1))
        return self.grid[(self.chances(rows.y).cumsum(axis=1)[:, :-1] < u).sum(axis=2), None]

    def state(self):
        return Archive({}, {})

    generate = from_state = None  # A verdict needs neither.


class EM:
    """So many steps of EM, from a flat law over the bounds."""

    name, law = "em", Atoms

    def __init__(self, std, steps):
        self.std, self.steps = std, steps

    def fit(self, problem):
        grid = np.linspace(*np.ravel(problem.bounds), 60)
        law, y = Atoms(problem.setup, grid, np.ones(60), self.std, self.steps), problem.rows().y
        for _ in range(self.steps - 1):
            law.weight = law.chances(y).mean(axis=0)
        return law


def fit(y, std, steps=60, bounds=(-5, 5)):
    def simulate(rng, x):
        return rng.normal(x.repeat(y.shape[1], axis=1), std)

    channel = scsi.channels.from_numpy(simulate, batched=True)
    return scsi.fit(y, channel, bounds=bounds, signal_shape=(1,), method=EM(std, steps))


def observed(std=0.5, width=1.0, columns=1, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(0, width, (3000, 1)), std, (3000, columns))


def test_a_good_fit_has_no_cause_and_leaves_nothing_undecided():
    verdict = fit(observed(), 0.5).verdict
    assert (verdict.grade, verdict.causes, verdict.undecided) == ("consistent", (), ())


@pytest.mark.parametrize(
    ("cause", "y", "settings", "remedy"),
    [
        ("too much noise", observed(), {"std": 1.6}, "Lower its noise"),
        ("too little noise", observed(columns=2), {"std": 0.3}, "Raise its noise"),
        ("too little training", observed(1.0), {"std": 1.0, "steps": 1}, ""),
        ("bounds that cut", observed(), {"std": 0.5, "bounds": (-5, 0.4)}, "the bound 0.4"),
    ],
)
def test_the_true_cause_is_named_first_with_its_remedy(cause, y, settings, remedy):
    verdict = fit(y, **settings).verdict
    assert (verdict.grade, verdict.causes[0]) == ("wrong", cause)
    assert remedy in verdict.advice.split("Or else")[0]


def test_wild_rows_are_named_by_their_places_among_the_rows_given():
    y, wild = observed(), np.arange(7, 3000, 50)
    y[wild, 0] = np.resize([-11, 9, 13, -15], len(wild))
    y[3] = 1e9  # This one is left out before the check, and must not shift the others' numbers.
    with pytest.warns(UserWarning, match="Row 3 lies far"):
        verdict = fit(y, 0.5, bounds=(-4, 4)).verdict
    assert (verdict.grade, verdict.causes[0]) == ("wrong", "wild rows")
    assert verdict.wild_rows == tuple(wild)


def test_noisier_rows_are_not_blamed_on_a_training_that_has_passed():
    verdict = fit(observed(0.3, 0.3), 0.3, bounds=(-3, 3)).check(observed(0.9, 0.3, seed=1))
    assert verdict.causes[0] == "too little noise"


def test_a_grey_picture_is_not_wild_beside_grainy_ones_but_a_blank_or_a_noisy_one_is():
    rng, space = np.random.default_rng(0), Space((12, 12, 3))
    x = ndimage.gaussian_filter(rng.normal(size=(300, 12, 12, 3)), (0, 2, 2, 1))
    x[:8] = x[:8].mean(axis=-1, keepdims=True)
    real, simulated = x.copy(), rng.normal(x, 0.01)
    real[8:10], real[10:12] = 0, rng.normal(0, 0.1, (2, 12, 12, 3))
    found = np.flatnonzero(causes._wild(real, simulated, space))
    assert found.tolist() == [8, 9, 10, 11]
