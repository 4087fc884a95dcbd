"""SCSI behind a channel that samples k-space: its network, its masks, and the command line."""

import dataclasses

import flax.linen as nn
import h5py
import jax
import jax.numpy as jnp
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.encoding import Scan
from scsi_jax.core import Transport
from scsi_jax.core.transport import solve
from scsi_jax.experiments.baselines.ssdu import parted, train_ssdu
from scsi_jax.experiments.baselines.total_variation import total_variation
from scsi_jax.main import main
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.recipe import ScheduleRecipe
from scsi_jax.methods.scsi.training.resampling import coupled, jittered
from scsi_jax.methods.scsi.unrolling import for_masks
from scsi_jax.networks.unrolled import unrolled

KEY, SIDE = jax.random.key(0), 24
CHANNEL = channels.chain(channels.fourier_mask(3, centre=0.2), channels.gaussian_noise(0.01))
SMALL = {"network.stages": 2, "network.width": 16, "transport.steps": 2, "schedule.shrink": 0.0}


def boxes(count, seed=0):
    """A bright box on black, with a phase of its own."""
    rng, places = np.random.default_rng(seed), np.arange(SIDE)
    low, high = rng.integers(2, 9, (2, count, 1)), rng.integers(13, 22, (2, count, 1))
    down, across = (low <= places) & (places < high)
    return down[:, :, None] * across[:, None] * np.exp(7j * rng.random((count, 1, 1)))


@pytest.mark.brief
def test_untrained_stages_give_the_posterior_of_a_gaussian_law():
    def correction(x):
        return jnp.array([1.0, 0.0]).reshape(2, 1) * (0.5 - x)

    def drift(x, t):
        return unrolled(None, 0, correction, x, t, 0 * x, None, scale=1.0, noise=0.5)

    start = jnp.array([-1.0, 1.0]).reshape(2, 1, 1, 1) * jnp.ones((1, 2, 1))
    low, high = solve(KEY, Transport(steps=32), drift, start)[..., 0, :, 0]
    assert_allclose((high + low) / 2, [0.5 / 1.25, 0], atol=0.01)  # seen, and not seen
    assert_allclose((high - low) / 2, [np.sqrt(0.25 / 1.25), 1], atol=0.01)


@pytest.mark.brief
def test_a_new_mask_keeps_the_centre_and_the_density_and_shares_lines_with_the_old():
    _, masks = scsi.observe(KEY, channels.fourier_mask(4), np.ones((400, 8, 64)))
    old, keys = jnp.fft.ifftshift(masks, (1, 2)), jax.random.split(KEY, (2, 400))
    moved = jax.vmap(jittered)(keys[0], old)
    plans = (ScheduleRecipe(overlap=0.6, overlap_by_point=each) for each in (False, True))
    couple = jax.vmap(coupled, (0, 0, 0, None))
    new, points = (np.asarray(couple(keys[1], old, moved[::-1], plan)) for plan in plans)
    assert np.ptp(points, axis=1).any()
    assert points.mean() == pytest.approx(0.25, abs=0.01)
    assert_array_equal(moved.sum(axis=(1, 2)), old.sum(axis=(1, 2)))
    assert new[..., [-2, -1, 0, 1, 2]].all()
    assert not np.ptp(new, axis=1).any()
    assert new.mean() == pytest.approx(0.25, abs=0.01)
    shared = new[..., 8:-8][old[..., 8:-8] > 0].mean()
    assert shared == pytest.approx(0.6 + 0.4 * 11 / 59, abs=0.03)
    assert (moved[..., 8:-8] != old[..., 8:-8]).mean() > 0.2


@pytest.mark.brief
def test_total_variation_recovers_a_box_and_ssdu_parts_the_samples():
    x, mask = boxes(1)[0], np.random.default_rng(0).random((SIDE, SIDE)) < 0.3
    mask[0, 0] = True
    scan = Scan(
        jnp.asarray(mask * np.fft.fft2(x, norm="ortho"))[None], 1.0 * mask, np.ones((1, 1, 1))
    )
    assert_allclose(total_variation(scan, 1e-3, 3000), x, atol=0.02)
    given, scored = parted(KEY, scan, 0.4)
    assert_allclose(given.data + scored.data, scan.data)
    assert scored.mask.sum() / mask.sum() == pytest.approx(0.4, abs=0.1)


@pytest.mark.brief
def test_filled_frequencies_count_for_less_if_they_are_always_the_same():
    y = np.asarray(scsi.observe(KEY, CHANNEL, boxes(8)).y)
    for scans, is_less in ((y, False), ((y[0] != 0) * transform(boxes(8) + 1e-3 * y), True)):
        assert bool(for_masks(CHANNEL, read_problem(scans, CHANNEL).rows())) == is_less


@pytest.fixture(scope="module")
def trained():
    y = np.asarray(scsi.observe(KEY, CHANNEL, boxes(160)).y)
    model = scsi.fit(y, CHANNEL, steps=300, overrides=SMALL, symmetry="flip", progress=False)
    x = boxes(16, seed=1)
    return model, y, x, np.asarray(scsi.observe(jax.random.key(1), CHANNEL, x).y)


def transform(x, by=np.fft.fft2):
    return np.fft.fftshift(by(np.fft.ifftshift(x, (1, 2)), norm="ortho"), (1, 2))


@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
def test_it_learns_from_undersampled_scans_alone_and_keeps_to_the_data(trained, tmp_path):
    model, _, x, y = trained
    mean = model.posterior_mean(y)
    assert np.std(mean - x) < 0.6 * np.std(transform(y, np.fft.ifft2) - x)
    assert np.std((transform(mean) - y)[y != 0]) < 0.03
    model.save(tmp_path)
    f = scsi.load(tmp_path).functional(generator=False)
    assert_allclose(f.posterior_mean(f.params, 1j * y), 1j * mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
def test_ssdu_learns_with_the_same_network(trained):
    model, training, x, y = trained
    flow = dataclasses.replace(model.law.network.flow, symmetry=None)
    network = train_ssdu(flow, model.law.read(training), 600)
    mean = model.law.as_given(network.mean(model.law.read(y).all(), (0, 0)))
    assert np.std(mean - x) < 0.7 * np.std(transform(y, np.fft.ifft2) - x)


@pytest.mark.brief
@pytest.mark.filterwarnings("ignore")
def test_a_scan_of_several_coils_goes_through_the_command_line(tmp_path, tiny_budget, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, ramp = 1e-5 * boxes(12), np.linspace(0.2, 1.4, SIDE)
    maps = np.stack([np.cos(ramp), 1j * np.sin(ramp)])[:, None] * np.ones((12, 1, SIDE, 1))
    y = scsi.observe(KEY, channels.fourier_mask(1.5, centre=0.4), x, known=maps).y
    size = "<matrixSize><x>12</x><y>20</y></matrixSize>"
    size += "<fieldOfView_mm><x>6</x><y>40</y></fieldOfView_mm>"
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = y
        file["ismrmrd_header"] = f"<h><encoding><reconSpace>{size}</reconSpace></encoding></h>"
    train = "train --config=mri --config.data.observations=scan.h5 --config.network.stages=1"
    restore = "restore --input=scan.h5 --estimate=mean --output="
    for command in (train, restore + "x.h5", restore + "x.nii"):
        assert not main([*command.split(), "--workdir=run"])
    with h5py.File("x.h5") as file:
        assert np.std(abs(file["restored"][:]) - abs(x)) < 0.2 * np.std(abs(x))
        assert_array_equal(file["reconstruction"], abs(file["restored"][:, 6:18, 2:22]))
        f, y = scsi.load("run").functional(generator=False), np.moveaxis(y, 1, -1)
        found = f.posterior_mean(f.params, y, known=channels.estimate_coil_maps(y))
        assert_allclose(found, file["restored"], atol=1e-8)
    assert nibabel.load("x.nii").header.get_zooms()[:2] == (2, 0.5)
    assert (tmp_path / "run/pictures/restored.png").is_file()


class Smoother(nn.Module):
    @nn.compact
    def __call__(self, x, t, condition):
        return nn.Conv(2, (3, 3), kernel_init=nn.initializers.zeros)(x + condition)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("ignore")
def test_a_black_box_with_known_coils_trains_the_users_network(tmp_path, tiny_budget):
    def scanner(rng, x, known):
        lines = (rng.random(SIDE) < 0.8) | (abs(np.arange(SIDE) - SIDE // 2) < 4)
        return lines * transform(known * x), lines

    x, ramp = boxes(12), np.linspace(0.2, 1.4, SIDE)
    maps = np.stack([np.cos(ramp), 1j * np.sin(ramp)])[:, None] * np.ones((12, 1, SIDE, 1))
    y, lines = scsi.observe(KEY, channels.from_numpy(scanner), x, known=maps)
    method = scsi.methods.SCSI(network=Smoother(), overrides={"network.stages": 2})
    model = scsi.fit(y, scanner, lines, known=maps, signal_shape=x.shape[1:], method=method)
    mean = model.posterior_mean(y, lines, known=maps)
    assert np.std(mean - x) < 0.2 * np.std(x)
    model.save(tmp_path)
    for channel in (None, scanner):
        twin = scsi.load(tmp_path, channel, network=Smoother())
        assert_array_equal(twin.posterior_mean(y, lines, known=maps), mean)
    f = twin.functional(generator=False)
    assert_allclose(f.posterior_mean(f.params, y[0], lines[0], known=maps[0]), mean[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("ignore")
def test_a_law_of_complex_images_generates_and_goes_behind_k_space(
    tmp_path, tiny_budget, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    x = boxes(24)
    np.save("y.npy", scsi.observe(KEY, channels.gaussian_noise(0.02), x).y)
    for command in (
        "train --config=custom --config.data.observations=y.npy --config.channel.noise=0.02",
        "generate --count=3 --output=new.npy",
        "posterior --input=y.npy --count=2 --output=draws.npy",
    ):
        assert not main([*command.split(), "--workdir=run"])
    found = [np.load(f"{name}.npy") for name in ("new", "draws", "draws-mean", "draws-std")]
    assert [(a.dtype.kind, len(a)) for a in found] == [("c", 3), ("c", 2), ("c", 24), ("f", 24)]
    lines = np.tile(abs(np.arange(SIDE) - SIDE // 2) < 9, (24, 1))
    model = scsi.load("run").with_channel(channels.fourier_mask(mask=lines[0]))
    assert np.std(model.posterior_mean(lines[:, None] * transform(x)) - x) < 0.3 * np.std(x)


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.filterwarnings("ignore")
def test_real_images_make_an_experiment(tmp_path, tiny_budget, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", abs(boxes(40)))
    train = "train --config=mri --config.data.path=x.npy --config.channel.acceleration=2"
    for command in (train + " --config.network.stages=1", "evaluate"):
        assert not main([*command.split(), "--workdir=run"])
        assert "psnr" in capsys.readouterr().out
    assert not scsi.load("run").space.is_complex
