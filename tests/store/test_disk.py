"""What we keep on disk: whose it is, and what a full disk or a flipped bit does to it."""

import contextlib
import dataclasses
import errno
import functools
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_equal

import scsi_jax as scsi
from scsi_jax import report
from scsi_jax.channels import camera_noise, chain, from_numpy, gaussian_noise, random_mask
from scsi_jax.channels.camera import in_fractions
from scsi_jax.channels.identification.compatibility import same_channel
from scsi_jax.channels.registry import describe
from scsi_jax.experiments.comparisons import baselines
from scsi_jax.experiments.paper import reproduce
from scsi_jax.main import main
from scsi_jax.methods.mixture import method as mixture_route
from scsi_jax.methods.scsi.training.checkpoints import FolderRecorder
from scsi_jax.store import atomic, storage, workdir
from scsi_jax.store.workdir import remembered

RUNS = Path(__file__).parents[1] / "fixtures" / "format-3-runs"
Y = np.random.default_rng(0).normal(size=(200, 2))
TINY = {"train.batch_size": 16, "network.width": 4, "network.depth": 1}
TINY |= {"train.optimizer": "adam", "transport.steps": 1}

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]


def noise(rng, x, std=0.5):
    return x + std * rng.normal(size=x.shape)


STRONGER = functools.partial(noise, std=0.52)


def fit(folder, simulator=noise, **options):
    channel = from_numpy(simulator, batched=True)
    return scsi.fit(Y, channel, workdir=folder, max_simulations=5000, progress=False, **options)


def put(folder, *names):
    """Files of the user's own. Returns a function that says whether they are still there."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    return lambda: all((folder / name).read_text() == name for name in names)


def flips(file, count):
    """Flip one bit at a time: anywhere, and among the last bytes, where ZIP has its index."""
    sound, rng = file.read_bytes(), np.random.default_rng(0)
    places = [*rng.integers(len(sound), size=count), *-rng.integers(1, 600, size=count)]
    for place in places:
        damaged = bytearray(sound)
        damaged[place % len(sound)] ^= 1 << rng.integers(8)
        file.write_bytes(damaged)
        yield
    file.write_bytes(sound)


def shorten(monkeypatch):
    """A fit then simulates a little, and takes a law that is ready. Lists its simulations."""
    ready, made = scsi.load(RUNS / "mixture/saved"), []

    def estimate(simulations, problem, _):
        made.append(simulations.run(np.ones((5, 2))).rows.y)
        return type(ready.law)(problem.setup, ready.law.fitted, "", None, False), []

    monkeypatch.setattr(mixture_route, "estimate", estimate)
    monkeypatch.setattr(mixture_route, "_judge", lambda *_: ready.verdict)
    monkeypatch.setattr(report, "estimates", lambda *_: {})
    monkeypatch.setattr(scsi.plots, "examples", lambda *_, **__: Figure((0.1, 0.1)))
    return made


@pytest.fixture
def quick(monkeypatch):
    return shorten(monkeypatch)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        shorten(patch)
        fit(folder := tmp_path_factory.mktemp("finished"))
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def interrupted(folder, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(mixture_route, "_judge", stop)
        fit(folder)
    return next(folder.glob("simulations/*.npz"))


def test_the_same_simulator_under_another_name_finds_its_model(run, quick):
    fit(run, lambda rng, x: rng.normal(x, 0.5))
    assert not quick


def test_another_simulator_is_fitted_afresh_and_nothing_is_lost(run, finished, quick):
    are_there = put(run, "earlier/mine", "pictures/mine.png", "simulations/monday.csv")
    with pytest.warns(UserWarning, match="simulator has changed.*earlier-2"):
        fit(run, STRONGER)
    fit(run / "earlier-2")
    assert len(quick) == 1
    assert (run / "earlier-2/model.npz").read_bytes() == (finished / "model.npz").read_bytes()
    assert are_there()
    scsi.load(run, from_numpy(STRONGER, batched=True))
    with pytest.raises(scsi.InputError, match="not the channel that the model was fitted with"):
        scsi.load(run, from_numpy(noise, batched=True))


def test_a_mended_simulator_does_not_get_the_old_simulations(tmp_path, quick, monkeypatch):
    interrupted(tmp_path, monkeypatch)
    fit(tmp_path, STRONGER)
    np.testing.assert_allclose(quick[1] - 1, 1.04 * (quick[0] - 1))


def test_damaged_simulations_are_made_again(tmp_path, quick, monkeypatch):
    file = interrupted(tmp_path, monkeypatch)
    file.write_bytes(file.read_bytes()[:-30])
    fit(tmp_path)
    assert_equal(*quick)
    assert not file.parent.exists()


def test_a_folder_is_refused_for_other_settings_of_its_method(run, tmp_path, quick):
    fewer = scsi.methods.GaussianMixture(folds=3)
    with pytest.raises(scsi.InputError, match=r"mixture\.folds is left to the default, not 3"):
        fit(run, method=fewer)
    for _ in range(2):
        fit(tmp_path / "fewer", method=fewer)
    assert len(quick) == 1
    with pytest.raises(scsi.InputError, match=r"mixture\.folds is 3, not left to the default"):
        fit(tmp_path / "fewer", method="mixture")


def test_all_settings_of_a_method_from_outside_count_even_its_defaults(tmp_path, quick):
    def method(default):
        @dataclasses.dataclass(frozen=True)
        class Mine:
            name, law = "mine", scsi.methods.GaussianMixture.law
            share: float = default

            def fit(self, problem):
                return scsi.methods.GaussianMixture().fit(problem)

        return Mine()

    fit(tmp_path, method=method(0.5))
    with pytest.raises(scsi.InputError, match=r"mine\.share is 0\.5, not 0\.7"):
        fit(tmp_path, method=method(0.7))


def test_the_store_imports_no_method_and_the_experiments_no_run():
    for folder, other in (("store", "methods"), ("experiments", "runs")):
        files = (Path(scsi.__file__).parent / folder).rglob("*.py")
        assert not [file for file in files if f"scsi_jax.{other}" in file.read_text("utf-8")]


def test_a_network_belongs_to_its_simulator_too(tmp_path, quick, monkeypatch):
    monkeypatch.setattr("scsi_jax.fitting._judge", lambda *_: None)
    settings = {"std": 0.5}
    channel = from_numpy(lambda rng, x: noise(rng, x, **settings), batched=True)
    train = functools.partial(scsi.fit, Y[:12], channel, workdir=tmp_path, overrides=TINY)
    model = train(steps=2)
    are_there = put(tmp_path, "checkpoints/0/a", ".partial-x/model.npz", "pictures/check.png")
    settings["std"] = 0.6
    with pytest.raises(scsi.InputError, match="not the channel"):
        model.posterior(Y, 2)
    with pytest.warns(UserWarning, match="simulator has changed"):
        train(steps=1)
    assert [workdir.last_checkpoint(tmp_path / name) for name in ("", "earlier")] == [1, 2]
    train(steps=2)
    assert are_there()


@pytest.mark.parametrize(
    ("name", "other", "found"),
    [
        ("mixture", functools.partial(noise, std=0.8), "noise in column 1 was 0.5"),
        ("mixture", gaussian_noise(0.5), "that was your own code"),
        ("frames", gaussian_noise(0.052), "its std was 0.05, and this one's is 0.052"),
        ("restorer", random_mask(0.4), "its rate was 0.3"),
        ("restorer", chain(gaussian_noise(0.1), random_mask(0.3)), "that was random_mask"),
    ],
)
def test_a_model_without_a_fingerprint_goes_by_what_it_holds(name, other, found):
    with pytest.raises(scsi.InputError, match=found):
        scsi.load(RUNS / name / "saved", other)


def test_a_camera_is_given_in_counts_as_it_was_to_fit():
    camera = camera_noise(gain=2.0, read_std=3.0, offset=100.0)
    saved = describe(in_fractions(camera, 65535))
    assert describe(same_channel(camera, saved, None)) == saved


def test_a_users_files_outlive_a_fit(tmp_path, quick, monkeypatch):
    first = put(tmp_path, "simulations/monday.csv", f"simulations/{'a' * 24}.npz", "mixture/a")
    file = interrupted(tmp_path, monkeypatch)
    later = put(tmp_path, "pictures/restored.png", "metrics.json")
    with pytest.raises(scsi.InputError, match=r"metrics\.json was not written by scsi-jax"):
        fit(tmp_path)
    assert later()
    (tmp_path / "metrics.json").unlink()
    fit(tmp_path)
    assert first()
    assert (tmp_path / "pictures/restored.png").read_text() == "pictures/restored.png"
    assert len(list(file.parent.iterdir())) == 2


def test_save_replaces_only_a_model(finished, tmp_path):
    model = scsi.load(finished)
    model.save(tmp_path)
    model.save(tmp_path)
    np.savez(tmp_path / "model.npz", header="mine")
    with pytest.raises(scsi.InputError, match="is not replaced"):
        model.save(tmp_path)
    assert np.load(tmp_path / "model.npz")["header"] == "mine"


def test_files_that_the_user_never_named_are_replaced_only_if_ours(
    finished, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(scsi.plots, "posterior", lambda *_, **__: Figure((0.1, 0.1)))
    np.save("y.npy", Y[:3])
    words = ["posterior", f"--workdir={finished}", "--input=y.npy", "--output=d.npy", "--count=4"]
    assert main(words) == main([*words, "--seed=1"]) == 0
    are_there = put(tmp_path, "d-mean.npy", "figure-1.md")
    assert main(words) == 1
    assert "d-mean.npy was not written by scsi-jax" in capsys.readouterr().err
    with pytest.raises(scsi.InputError, match=r"figure-1\.md was not written"):
        reproduce("figure-1", "small", workdir=tmp_path)
    assert are_there()


@pytest.mark.parametrize("name", ["fsync", "mkdir"])
def test_a_full_disk_at_any_write_is_explained_and_the_rerun_finishes(
    name, tmp_path, quick, monkeypatch
):
    operation = getattr(os, name)

    def full(*arguments, **options):
        is_new = name != "mkdir" or not os.path.lexists(arguments[0])
        if is_new and next(writes) >= first:
            raise OSError(errno.ENOSPC, "No space left on device")
        return operation(*arguments, **options)

    for first in itertools.count():
        folder, writes = tmp_path / str(first), itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(os, name, full)
            try:
                fit(folder)
                break
            except OSError as error:
                found = error
        assert found.errno == errno.ENOSPC
        assert "No space left on device). Free some space" in str(found)
        assert "partial" not in str(found)
        assert not list(folder.rglob(".partial-*"))
        fit(folder)
        assert json.loads((folder / "metrics.json").read_text())["check"]
        assert (folder / "pictures/restored.png").is_file()
        assert not list(folder.glob("simulations/*"))
    assert first > 5


@contextlib.contextmanager
def files_end_at(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_log_is_not_left_with_half_a_record(tmp_path):
    atomic.append(file := tmp_path / "log", b"whole")
    with pytest.raises(OSError, match="Free some space"), files_end_at(8):
        atomic.append(file, b"too long")
    assert file.read_bytes() == b"whole"


@pytest.mark.parametrize("suffix", ["npy", "csv", "h5"])
def test_an_output_that_finds_no_room_leaves_nothing(suffix, tmp_path):
    pytest.importorskip("h5py")
    with pytest.raises(OSError, match="has room") as caught, files_end_at(500):
        scsi.io.write(tmp_path / f"x.{suffix}", Y)
    assert isinstance(caught.value, scsi.InputError)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["mixture", "restorer"])
def test_a_flipped_bit_in_a_model_is_reported_or_harmless(name, tmp_path):
    def contents():
        with storage.opened(tmp_path) as archive:
            return archive

    file = Path(shutil.copy(RUNS / name / "saved/model.npz", tmp_path))
    sound = contents()
    for _ in flips(file, 150):
        with contextlib.suppress(scsi.InputError):
            assert_equal(contents(), sound)


def test_a_flipped_bit_in_another_file_is_reported_or_harmless(run):
    def record():
        found = workdir.read_record(run)
        return found._replace(simulator=hash(found.simulator))

    readers = {
        "config.json": record,
        "metrics.json": lambda: workdir.read_metrics(run),
        ".scsi-written": lambda: (workdir.ledger(run).listed(), workdir.read_metrics(run))[1],
        "a.json": lambda: remembered(run / "a.json", lambda: {"seconds": 1.2345})["seconds"],
        "a.npz": lambda: remembered(run / "a.npz", lambda: {"a": Y, "b": np.ones(2000)}),
    }
    for name, read in readers.items():
        sound = read()
        for _ in flips(run / name, 100):
            with contextlib.suppress(scsi.InputError):
                assert_equal(read(), sound)


def test_a_flipped_bit_in_a_checkpoints_notes_does_not_stop_the_run(tmp_path):
    run = shutil.copytree(RUNS / "restorer/run", tmp_path / "run")
    notes = run / "checkpoints/20/_CHECKPOINT_METADATA"
    notes.write_text(notes.read_text().replace("commit", "coimit"))
    FolderRecorder(run, 20, None, 1).close()
    assert workdir.checkpoints(run) == [20]


def test_a_baseline_is_not_reused_under_another_simulator(tmp_path):
    experiment = baselines.Experiment(tmp_path, None, None, Y, None)
    channels = (from_numpy(simulator) for simulator in (noise, noise, STRONGER))
    a, b, c = (baselines._folder(experiment, "oracle", channel=each) for each in channels)
    assert a == b != c


def test_the_remedy_for_a_damaged_model_works(run, quick):
    (run / "model.npz").write_bytes(b"PK")
    with pytest.raises(scsi.InputError, match="Or delete it"):
        fit(run)
    (run / "model.npz").unlink()
    assert fit(run).verdict
