"""Whatever a message names exists: flags, keys, keywords, functions, verbs, extras and pages."""

import ast
import functools
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import scsi_jax as scsi
from scsi_jax.diagnostics.verdict import facts
from scsi_jax.main import main
from scsi_jax.methods.problem import read_problem

ROOT = Path(__file__).parents[1]
NOISE = scsi.channels.gaussian_noise(0.5)
PUBLIC = (ROOT / "tests" / "interface.txt").read_text("utf-8")
KEYS = set(re.findall(r"^--config\.(\S+)", PUBLIC, re.MULTILINE))
VERB_FLAGS = set(re.findall(r"^scsi (\w+) (--\w+)", PUBLIC, re.MULTILINE))
FLAGS = {flag for _, flag in VERB_FLAGS} | {"--help", "--version"}
CALLS = re.findall(r"^scsi_jax\.(?:[a-z_]+|channels\.\w+|Model\.\w+)(\(.*)", PUBLIC, re.MULTILINE)
KEYWORDS = set(re.findall(r"(?:\(|, )(\w+)(?=[=,)])", "".join(CALLS)))
METHODS = set(re.findall(r"\.(\w+)\(", PUBLIC))
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"][
    "optional-dependencies"
]
GROUPS = "|".join({key.partition(".")[0] for key in KEYS if "." in key})
EXAMPLES = {"z", "flux", "colour", "dtype"}  # columns in examples, and a keyword of NumPy
# Only the command line gets here, or to these two: a cluster's flags, and the name of a config.
COMMAND_LINE = "main.py", "cli/", "runs/", "experiments/", "config/"
COMMAND_LINE += "store/hosts.py", "methods/scsi/training/forecast.py"


def text_of(node):
    """With ``{}`` for each value of an f-string."""
    if isinstance(node, ast.JoinedStr):
        return "".join(
            getattr(part, "value", "") if isinstance(part, ast.Constant) else "{}"
            for part in node.values
        )
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


@functools.cache
def trees():
    files = sorted((ROOT / "scsi_jax").rglob("*.py"))
    return {f.relative_to(ROOT / "scsi_jax").as_posix(): ast.parse(f.read_bytes()) for f in files}


def strings(node):
    """All but docstrings, each with its line."""
    if (text := text_of(node)) is not None:
        yield node.lineno, text
        for part in getattr(node, "values", ()):
            yield from strings(part) if isinstance(part, ast.FormattedValue) else ()
    elif not (isinstance(node, ast.Expr) and text_of(node.value)):
        for child in ast.iter_child_nodes(node):
            yield from strings(child)


def sentences():
    found = ((file, *each) for file, tree in trees().items() for each in strings(tree))
    return [(file, line, text) for file, line, text in found if len(text.split()) > 2]


def is_public(name):
    return re.search(rf"^scsi_jax\.{name}\b", PUBLIC, re.MULTILINE)


NAMED = {
    "flag": (r"(?<![\w-])(--[a-z]\w*)", lambda flag: flag in FLAGS),
    "flag of a verb": (
        r"\bscsi (\w+ --\w+)",
        lambda words: tuple(words.split()) in VERB_FLAGS or words.endswith("--help"),
    ),
    "verb": (r"\bscsi ([a-z]+)", lambda verb: verb in {verb for verb, _ in VERB_FLAGS}),
    "config": (r"--config=([a-z_]+)", lambda name: f"--config={name}\n" in PUBLIC),
    "flag of a key": (r"--config\.([a-z_.]*[a-z])(?![\w.]*\{)", lambda key: key in KEYS),
    "key": (
        rf"(?<![\w./])((?:{GROUPS})\.(?!npy)[a-z_0-9]+)(?![\w{{])",
        lambda key: key in KEYS,
    ),
    "keyword": (r"(?<![\w.=}:%-])([a-z_]+)=(?!=)", lambda word: word in KEYWORDS | EXAMPLES),
    "name": (r"\bscsi\.([\w.]*\w)", is_public),
    "channel": (r"(?<![\w.])(channels\.\w+)", is_public),
    "channel's name": (r"channel\.name=(\w+)", lambda name: is_public(f"channels.{name}")),
    "function": (
        r"(?<![\w.}])([a-z]+_[a-z_]+)\(",
        lambda name: name in METHODS | {"get_config", "load_simulator"},
    ),
    "extra": (r'"\.\[(\w+)\]"', lambda name: name in EXTRAS),
    "page": (r"\b(docs/[\w-]+\.md)", lambda page: (ROOT / page).is_file()),
}


def missing(kind, text):
    pattern, exists = NAMED[kind]
    return [name for name in re.findall(pattern, text) if not exists(name)]


@pytest.mark.parametrize("kind", NAMED)
def test_what_a_message_names_exists(kind):
    found = [(file, line, missing(kind, text)) for file, line, text in sentences()]
    assert not [each for each in found if each[-1]]


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("flag", "Give --work_dir."),
        ("flag of a verb", "Run scsi restore --count=3."),
        ("verb", "Run scsi sample."),
        ("config", "Add --config=moons."),
        ("flag of a key", "As in bounds=(0, 500) or --config.data.bounds."),
        ("key", "Lower train.rate."),
        ("keyword", "Give box=(0, 1)."),
        ("name", "Use scsi.channels.noise."),
        ("channel", "Use channels.noise."),
        ("channel's name", "Set channel.name=noise."),
        ("function", "Use white_noise(0.5)."),
        ("extra", 'pip install ".[plots]"'),
        ("page", "See docs/masks.md."),
    ],
)
def test_a_wrong_name_would_be_found(kind, text):
    assert missing(kind, text)


def test_each_extra_and_each_option_that_is_filled_in_exists():
    calls = [n for tree in trees().values() for n in ast.walk(tree) if isinstance(n, ast.Call)]

    def given(function, place):
        own = (call for call in calls if getattr(call.func, "id", "") == function)
        return {text_of(call.args[place]) for call in own} - {None}

    assert set() < given("import_extra", 1) <= set(EXTRAS)
    assert set() < {f"data.{name}" for name in given("setting", 0)} <= KEYS
    assert {("restore", f"--{name}") for name in given("setting", 0)} <= VERB_FLAGS


def test_a_python_caller_is_never_told_only_of_a_flag():
    in_python = re.compile(r"(?<![\w.-])\w+=|Python|scsi\.\w|scsi train\b")
    assert not [
        (file, line)
        for file, line, text in sentences()
        if not file.startswith(COMMAND_LINE)
        and re.search(r"--[a-z]|\bscsi [a-z]", text)
        and not in_python.search(text)
    ]


def facts_of(y, channel, **keywords):
    problem = read_problem(y, channel, **keywords)
    batch = problem.observations.all()
    return facts(batch, problem.schema)[1]


def test_facts_are_named_as_a_user_would():
    y, std = np.random.default_rng(0).uniform(1, 2, (2, 20, 2))
    table, bars = {"g": y[:, 0], "r": y[:, 1]}, scsi.channels.error_bars()
    assert facts_of(table, bars, known=std) == ["the error bar of g", "the error bar of r"]
    names = facts_of(y, bars, known={"minus": std, "plus": std})
    assert names[1::2] == ["the lower error bar of column 2", "the upper error bar of column 2"]
    names = facts_of(table, bars, known=std[..., None] * np.eye(2))
    assert names[:2] == ["the error variance of g", "the error covariance of g and r"]
    names = facts_of(y, lambda rng, x, known: (x, {"dose": x}), known=std, latents=std)
    assert names[1::2] == ["column 2 of dose", "column 2 of known"]


def undetected(rng, x):
    return x + rng.normal(size=x.shape) if rng.random() < 0.5 else None


@pytest.mark.parametrize(
    ("shape", "channel", "keywords", "words"),
    [
        ((8, 2), undetected, {}, "10 rows or more.*cannot be done"),
        ((20, 40), NOISE, {"replicas": 20}, '32 columns.*method="mixture"'),
        ((20, 2), lambda rng, x: None, {"bounds": (0, 1)}, "narrow the bounds"),
        ((20, 4), NOISE, {"overrides": {"train.crop": 8}}, "Leave it out"),
        ((1, 40, 40), NOISE, {}, "48 pixels a side"),
    ],
)
def test_a_remedy_is_not_what_was_already_done(shape, channel, keywords, words):
    with pytest.raises(scsi.InputError, match=words):
        scsi.fit(np.random.default_rng(0).normal(size=shape), channel, **keywords)


def test_train_sends_generate_no_config_that_it_would_send_back(capsys):
    assert main(["train", "--config=two_moons", "--config.transport.interpolant=edm"]) == 1
    assert "scsi generate --config=edm." in capsys.readouterr().err
