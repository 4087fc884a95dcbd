"""From tables as people hold them to codes, and back."""

import numpy as np
import pandas as pd
import pytest

import scsi_jax as scsi
from scsi_jax.config.categories import parse_categories
from scsi_jax.methods.problem import read_problem
from scsi_jax.observations.reading import read_like
from scsi_jax.spaces.labels import labelled

pytestmark = pytest.mark.brief

SIZES = pd.CategoricalDtype(["small", "medium", "large"], ordered=True)
FRAME = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d"],
        "pet": ["none", "dog", None, "cat"],
        "size": pd.Series(["large", "small", "small", None], dtype=SIZES),
        "votes": [True, False, True, True],
        "mood": [1, 5, 3, 5],
        "age": [31.5, 20.0, np.nan, 64.25],
    }
)
CODES = [[2, 2, 1, 0, 31.5], [1, 0, 0, 4, 20], [np.nan, 0, 1, 2, np.nan], [0, np.nan, 1, 4, 64.25]]


def read(y, categories):
    return read_problem(y, scsi.channels.randomised_response(0.1), categories=categories)


def test_a_frame_becomes_codes_and_comes_back_as_it_was():
    problem = read(FRAME, {"mood": range(1, 6)})
    labels = ("cat", "dog", "none"), tuple(SIZES.categories), (False, True), (1, 2, 3, 4, 5), None
    assert problem.space.categories.labels == labels
    np.testing.assert_array_equal(problem.observations.all().y, CODES)

    moved = FRAME.iloc[:2, ::-1].assign(note=["late", "fine"])
    found = read_like(problem.schema, moved)
    np.testing.assert_array_equal(found.all().y, CODES[:2])
    back = labelled(found.table, problem.space.categories).like(np.array(CODES[:2]))
    pd.testing.assert_frame_equal(back, moved)


def test_a_file_of_words_is_read_and_written(tmp_path):
    (tmp_path / "y.csv").write_text("pet,smokes\nnone,yes\ndog,no\nNA,no\ncat,yes\n")
    with pytest.raises(scsi.InputError, match="If they are categories"):
        scsi.read(tmp_path / "y.csv")
    rows = read(tmp_path / "y.csv", "auto").observations
    np.testing.assert_array_equal(rows.all().y, [[2, 1], [1, 0], [np.nan, 0], [0, 1]])
    scsi.write(tmp_path / "x.csv", np.eye(4, 2), labelled(rows.table, rows.schema.categories))
    assert (tmp_path / "x.csv").read_text() == "pet,smokes\ndog,no\ncat,yes\ncat,no\ncat,no\n"


@pytest.mark.parametrize("head", ["Survey,\npet,smokes", "pet,smokes\nWhich pet?,Do you smoke?"])
def test_a_title_or_the_questions_are_no_answers(tmp_path, head):
    (tmp_path / "y.csv").write_text(head + "\ndog,no\ncat,yes" * 3)
    with pytest.warns(UserWarning, match="skipped line"):
        table = scsi.read(tmp_path / "y.csv", labels=True)
    assert table.columns == ("pet", "smokes")
    assert table["pet"].tolist() == ["dog", "cat"] * 3


@pytest.mark.parametrize(
    ("y", "categories", "labels", "codes"),
    [
        (np.array([list("GA"), list("TC")]), 4, [tuple("ACGT")], [[2, 0], [3, 1]]),
        (np.array([list("GA"), ["T", ""]]), list("TGCA"), [tuple("TGCA")], [[1, 3], [0, np.nan]]),
        (np.array([[-1, 1], [1, 1]]), "auto", [(-1, 1)], [[0, 1], [1, 1]]),
        (np.eye(2, 64, dtype=np.uint8), 2, [(0, 1)], np.eye(2, 64)),
        (np.array([[1, 0.5], [0, 7]]), [2, None], [(0, 1), None], [[1, 0.5], [0, 7]]),
        (
            np.array([["b", 0.5], ["a", 7.0]], object),
            "auto",
            [("a", "b"), None],
            [[1, 0.5], [0, 7]],
        ),
        ({"p": ["no", "no"], "q": ["yes", "no"]}, 2, [("no", "yes")], [[0, 1], [0, 0]]),
        (pd.DataFrame({"p": pd.Categorical([9, 3], [9, 6, 3])}), "auto", [(9, 6, 3)], [[0], [2]]),
    ],
)
def test_forms(y, categories, labels, codes):
    problem = read(y, categories)
    assert list(problem.space.categories.labels) == labels
    np.testing.assert_array_equal(problem.observations.all().y, codes)


@pytest.mark.parametrize(
    ("y", "categories", "message"),
    [
        (FRAME, {"pet": ["cat", "dog"]}, "example 0, column pet: unknown label 'none'"),
        (FRAME, {"mood": range(1, 5)}, "example 1, column mood: unknown label 5"),
        (FRAME, {"pet": 2}, "pet has 3 labels"),
        (FRAME, {"colour": 2}, "names colour"),
        (FRAME, [2, 3], "2 entries, but x has 5"),
        ({"town": [f"t{i}" for i in range(200)] * 3}, "auto", "200 categories in .*town"),
        (np.zeros((3, 2)), 1000, "1,000 categories"),
        (np.zeros((3, 2)), 2.5, "Give their number"),
        (np.zeros((3, 2)), True, "Give their number"),
        (np.zeros((3, 2)), ["a", "a"], "each once"),
        (np.full((3, 2), 0.5), "auto", "no column is in categories"),
    ],
)
def test_refusals(y, categories, message):
    with pytest.raises(scsi.InputError, match=message):
        read(y, categories)


def test_the_key_of_a_config():
    texts = "", "3", "auto", "no/yes", "1:5", "2,0", "-1/1", "a=x/y, b=4"
    wanted = (
        None,
        3,
        "auto",
        [["no", "yes"]],
        range(1, 6),
        [2, 0],
        [[-1, 1]],
        {"a": ["x", "y"], "b": 4},
    )
    assert tuple(map(parse_categories, texts)) == wanted


def test_distinct_words_are_ids_and_the_codes_of_the_others_are_shown(tmp_path):
    rows = "".join(f"R{i},{['some', 'None', 'lots'][i % 3]}\n" for i in range(150))
    (path := tmp_path / "y.csv").write_text(f"respondent,exercise\n{rows}")
    table = scsi.read(path, labels=True)
    assert list(table.columns) == ["exercise"]
    assert "0=None, 1=lots, 2=some" in scsi.describe(table)
    assert "respondent" in " ".join(table.notes)
    assert "respondent" not in " ".join(scsi.read(path, labels=True, id_columns="respondent").notes)


@pytest.mark.parametrize("other", ["Café", "café.", "cafe\u0301"])
def test_another_spelling_of_a_label_gets_a_warning(tmp_path, other):
    rows = "".join(f"{drink},no\n" for drink in ["café", "tea"] * 5 + [other])
    (path := tmp_path / "y.csv").write_text(f"drink,smokes\n{rows}", encoding="utf-8")
    with pytest.warns(UserWarning, match="column drink: .* separate categories"):
        assert np.asarray(scsi.read(path, labels=True))[:, 0].max() == 2
