import json
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from scsi_jax import plots
from scsi_jax.experiments import scores
from scsi_jax.experiments.comparisons import trainer as timing
from scsi_jax.experiments.paper import figures, generating, restoring
from scsi_jax.experiments.paper.index import ITEMS
from scsi_jax.experiments.paper.study import Task
from scsi_jax.methods.scsi.preparation import prepare_generator
from scsi_jax.observations.reading import read_examples
from scsi_jax.store.workdir import write_json

pytestmark = pytest.mark.brief


@pytest.fixture
def paper(image_folder, tmp_path, monkeypatch):
    """The words of a command on tiny data. Perceptual metrics compare the mean colours."""

    def metric(estimate, truth):
        return float(np.abs(estimate.mean(axis=(0, 1, 2)) - truth.mean(axis=(0, 1, 2))).sum())

    load = scores.load
    monkeypatch.setattr(scores, "load", lambda n, w: load(n, w) if n == "wasserstein" else metric)
    data = tmp_path / "data"
    (data / "quasars").mkdir(parents=True)
    image_folder.rename(data / "cifar10")
    np.save(data / "quasars" / "train.npy", 1 + np.random.default_rng(0).random((20, 64)))
    return "paper", "--size=small", f"--data={data}", f"--workdir={tmp_path / 'runs'}"


def rows_of(folder, name):
    return json.loads((folder / "runs" / f"{name}.json").read_text())["rows"]


@pytest.mark.slow
def test_methods_get_the_steps_that_fit_their_time_and_nothing_trains_twice(
    scsi, paper, tiny_budget, tmp_path, monkeypatch
):
    tiny_budget["train.steps"] = 12
    planned, steps = [], timing.Trainer.steps
    monkeypatch.setattr(
        timing.Trainer, "steps", lambda *a: planned.append((a[-1], steps(*a))) or planned[-1][1]
    )
    words = *paper, "--config.network.prototypes=2"
    result = scsi(*words, "table-2", "--only=scsi-*-50,ambient-*-50")
    assert result.status == 0, result.err
    ours, ambient, floor = rows = rows_of(tmp_path, "table-2-part")
    (pace,) = (tmp_path / "runs" / "paces").glob("ambient-*.json")
    fitting = round(ours["seconds"] / json.loads(pace.read_text())["seconds_per_step"])
    assert planned == [(ours["seconds"], max(1, fitting))]
    assert 0 < ambient["fd_resnet_to_test"] < 1
    clocks = [json.loads(f.read_text())["seconds"] for f in tmp_path.glob("**/[sg]*/clock.json")]
    assert len(clocks) == 2
    assert ours["seconds"] > sum(clocks)  # restoring counts too
    clean = np.load(tmp_path / "data" / "cifar10" / "train.npy").mean(axis=(1, 2)) / 255
    expected = np.abs(clean[-21:].mean(axis=0) - clean[:-21].mean(axis=0)).sum()
    assert floor["fd_resnet_to_training"] == pytest.approx(expected)

    monkeypatch.setattr(timing, "train", None)
    assert scsi(*words, "table-2", "--only=scsi-*-50,ambient-*-50").status == 0
    assert rows_of(tmp_path, "table-2-part") == rows
    assert scsi(*words, "figure-14").status == 0
    assert rows_of(tmp_path, "figure-14")[0]["seconds"] == ours["seconds"]


def test_a_resumed_training_keeps_its_steps_whatever_the_pace_is_then(tmp_path, monkeypatch):
    flow = prepare_generator(read_examples(np.eye(4), "x"), {}, 0)
    trainer, steps = timing.Trainer(tmp_path, 1.0), iter([70, 90])
    monkeypatch.setattr(timing.Trainer, "steps", lambda *_: next(steps))
    for _ in range(2):
        assert trainer.planned(tmp_path, "generator", flow, None, 5.0).recipe.train.steps == 70


def test_a_whole_training_corrects_the_pace_that_a_pilot_found(tmp_path, monkeypatch):
    flow = prepare_generator(read_examples(np.eye(4), "x"), {}, 0)
    trainer = timing.Trainer(tmp_path, 1.0)
    write_json(trainer._pace_file("generator", flow), {"seconds_per_step": 0.1})
    monkeypatch.setattr(
        timing.Trainer, "run", lambda _, f, job: timing.Trained(flow, {}, job.steps)
    )

    def job_of(flow):
        return SimpleNamespace(steps=flow.recipe.train.steps)

    jobs = [trainer.fit(tmp_path / name, "generator", flow, job_of, 60.0)[0] for name in "ab"]
    assert [job.steps for job in jobs] == [600, 60]


def test_every_item_is_written_and_items_share_their_cells(scsi, paper, tmp_path, monkeypatch):
    """Stand-ins take the place of training: each method adds an error of its own."""
    errors, made = {"scsi": 0.01, "dps": 0.1, "oracle": 0.001}, []
    restored, generated = restoring._judged, generating._judged

    def restore(study, task, cell, make):
        def stand_in():
            made.append(cell.name)
            write_json(cell / timing.CLOCK_FILE, {"losses": [[1, 0.5], [2, 0.4]]})
            truth = np.float32(task.clean.test[:16] / (255 if task.clean.test.ndim > 3 else 1))
            task.__dict__["_problem"] = SimpleNamespace(observations=seen(task.clean.train[:]))
            task.__dict__["_data"] = SimpleNamespace(test=SimpleNamespace(truth=truth))
            task.test.observations = seen(truth)
            sample = truth + errors[cell.name.partition("-")[0]]
            return {"sample": sample}, {"steps": 8, "seconds": 1.0, "verdict": None}

        return restored(study, task, cell, stand_in)

    def seen(y):
        return SimpleNamespace(all=lambda: SimpleNamespace(y=y))

    def generate(study, task, cell, make):
        flow = SimpleNamespace(recipe=timing.Recipe())
        samples = task.clean.train[:9] / 255
        return generated(study, task, cell, lambda: (timing.Trained(flow, {}, 1.0), samples, None))

    flow = SimpleNamespace(recipe=timing.Recipe(), init=lambda key: np.zeros(7))
    monkeypatch.setattr(Task, "flow", flow)
    monkeypatch.setattr(Task, "verdict", lambda task, x: None)
    monkeypatch.setattr(restoring, "_judged", restore)
    monkeypatch.setattr(generating, "_judged", generate)
    unchanged = SimpleNamespace(estimates=lambda observations, *_: observations.all().y)
    monkeypatch.setattr(figures, "load_model", lambda folder: SimpleNamespace(law=unchanged))
    monkeypatch.setattr(figures.gaussian_study, "run", lambda *_, **__: (None, {"slope": -2.0}))
    monkeypatch.setattr(plots, "examples", lambda panels: None)
    monkeypatch.setattr(plots, "save", lambda figure, path: Image.new("L", (1, 1)).save(path))

    result = scsi(*paper, "all", "--seconds=1", "--config.evaluate.count=16")
    assert result.status == 0, result.err
    for name in ITEMS:
        assert ITEMS[name].title in (tmp_path / "runs" / f"{name}.md").read_text()
        pictures = [tmp_path / "runs" / f"{name}{panel}.png" for panel in ("", "a")]
        is_drawn = name.startswith("figure") or name == "table-2"
        assert any(picture.is_file() for picture in pictures) == is_drawn
    assert len(made) == len(set(made))
    assert sum(name.startswith("scsi-blur-noise-0.1") for name in made) == 2  # the ODE and the SDE
    for row in rows_of(tmp_path, "table-1"):
        found = row["SCSI"], row["DPS *"], row["Oracle *"]
        assert found == pytest.approx([3 * error for error in errors.values()], rel=0.05)
    assert [row["sharpness"] for row in rows_of(tmp_path, "table-2")[:-1]] == pytest.approx(
        [1] * 13
    )
    jpeg = [row["method"] for row in rows_of(tmp_path, "table-6") if "JPEG" in row["channel"]]
    assert jpeg == ["SCSI", "Oracle *"]
    assert [row["quality"] for row in rows_of(tmp_path, "figure-17")] == pytest.approx(
        range(10, 101, 10), abs=1
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("table-7", "Choose from: table-1"),
        ("table-2 --size=tiny", "no size :tiny"),
        ("table-2 --seconds=0", "above zero"),
        ("table-2 --seconds=5 --config.train.steps=9", "Give one of them"),
        ("table-2 --config.channel.rate=0.1", "fix channel.rate"),
        ("table-2 --config.evaluate.em_rounds=0", "evaluate.em_rounds is 0"),
        ("table-2 --config.evaluate.metrics=lpips", "Add fd_resnet"),
        ("table-2 --only=mask", "Its rows are: scsi-mask-25"),
        ("figure-4 --only=scsi-*", "picks rows of table-2"),
        ("all --data=nowhere", "folder named cifar10"),
    ],
)
def test_bad_input_is_refused_before_anything_trains(refused, paper, tmp_path, words, message):
    assert message in refused(*paper, *words.split())
    assert not (tmp_path / "runs").exists()
