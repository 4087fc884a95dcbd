"""The size and the grade of a verdict, and the places that it names."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import Verdict, judge
from scsi_jax.observations.schema import Schema


def compare(y, z, paired=False, **schema):
    return judge(Batch(y), Batch(z), Schema(y.shape[1:], **schema), paired=paired, seed=0)


def shifted(rows, shift, seed=0, paired=False):
    rng = np.random.default_rng([4, seed])
    y, z = rng.normal(size=(rows, 2)), rng.normal(size=(rows if paired else 4 * rows, 2))
    return compare(y, z + np.array([0, shift]), paired, columns=("a", "b"))


def cohens_d(shift):
    """With the standard deviation of both samples together."""
    return shift / np.sqrt(1 + shift**2 / 4)


@pytest.mark.parametrize(("rows", "paired"), [(500, True), (500, False), (5000, False)])
def test_the_gap_of_a_shift_is_cohens_d_at_any_number_of_rows(rows, paired):
    verdict = shifted(rows, 0.5, paired=paired)
    assert verdict.gap_error == pytest.approx(np.sqrt((2 if paired else 1.25) / rows), rel=0.4)
    assert verdict.gap == pytest.approx(cohens_d(0.5), abs=3 * verdict.gap_error)


def test_the_largest_of_many_contrasts_gives_no_gap_by_luck():
    found = [shifted(200, 0, seed) for seed in range(20)]
    assert np.mean([each.gap for each in found]) < np.mean([each.gap_error for each in found])


def test_a_small_fault_is_close_however_sure_and_a_large_one_is_wrong():
    verdicts = [shifted(10_000, shift) for shift in (0, 0.07, 0.25)]
    assert [each.grade for each in verdicts] == ["consistent", "close", "wrong"]
    assert [each.consistent for each in verdicts] == [True, False, False]
    assert [str(each).split(" (gap")[0] for each in verdicts] == [
        "Consistent",
        "Close",
        "Not consistent",
    ]


def smooth(rng, shape, count=60):
    x = gaussian_filter(rng.normal(size=(count, *shape)), (0, *[2] * len(shape)), mode="wrap")
    return x / x.std()


@pytest.mark.parametrize(
    ("shape", "axes"), [((256,), "X"), ((16, 16), "YX"), ((64, 64), "YX"), ((8, 12, 12, 1), "ZYXC")]
)
def test_the_gap_of_wrong_noise_is_alike_for_any_shape_and_size(shape, axes):
    """The finest detail is noise. If that is 30% too wide, its power moves by about 0.3 std."""
    rng = np.random.default_rng(0)
    x = smooth(rng, shape)
    verdict = compare(rng.normal(x, 0.5), rng.normal(x, 0.65), True, axes=axes)
    assert verdict.grade == "wrong"
    assert 0.25 < verdict.gap < 0.4
    assert "detail" in verdict.differences[0].place
    assert verdict.differences[0].finding.endswith("too strong")


def test_coloured_specks_are_seen_in_counts():
    rng = np.random.default_rng(0)
    x = 30 * np.exp(0.3 * smooth(rng, (24, 24), 200))[..., None].repeat(3, axis=-1)
    specks = 25 * (rng.random(x.shape) < 0.004)
    assert compare(rng.poisson(x), rng.poisson(x), True).consistent
    verdict = compare(rng.poisson(x), rng.poisson(x + specks), True)
    assert any("too many specks" in each.finding for each in verdict.differences)


def test_the_wrong_columns_of_a_wide_table_are_named():
    rng = np.random.default_rng(0)
    y, z = rng.poisson(3, (2, 400, 100))
    z[:, 70], z[:, 8] = rng.poisson(5, 400), rng.poisson(1.5, 400)
    found = {each.finding for each in compare(y, z, True, axes="C").differences}
    assert {"column 71 is too high", "column 9 is too low"} <= found


def test_the_histograms_of_a_difference_are_those_of_its_column(tmp_path):
    verdict = shifted(2000, 1.0)
    column = next(each for each in verdict.differences if each.place == "column b")
    (edges,) = np.array(column.edges)
    means = np.array([column.real, column.simulated]) @ (edges[1:] + edges[:-1]) / 2
    assert means == pytest.approx([0, 1], abs=0.08)
    verdict.plot(tmp_path / "verdict.png")
    assert (tmp_path / "verdict.png").stat().st_size > 10_000


def test_a_verdict_survives_json_and_an_old_one_gets_its_grade():
    verdict = shifted(500, 1.0)
    assert (
        Verdict(**json.loads(json.dumps(dataclasses.asdict(verdict), allow_nan=False))) == verdict
    )
    old = [Verdict(consistent, 4, 3, 0.002, notes=["A note."]) for consistent in (True, False)]
    assert [(each.grade, each.gap) for each in old] == [("consistent", None), ("wrong", None)]
