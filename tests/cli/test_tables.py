"""Catalogues on their way through fit, the model's methods and the command line."""

import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.table import QTable
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax
from scsi_jax.methods.problem import read_problem
from scsi_jax.observations.reading import read_observations

TINY = {"train.steps": 20, "train.batch_size": 16, "network.width": 8, "network.depth": 1}
TINY |= {"train.optimizer": "adam", "transport.solver": "euler"}
FLAGS = [f"--config.{key}={value}" for key, value in TINY.items()]

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]


@pytest.fixture(scope="module")
def stars():
    flux, size = np.random.default_rng(0).normal([50, 3], 1, (120, 2)).T
    names = [f"NGC {i}" for i in range(120)]
    return QTable({"name": names, "flux": flux * u.mJy, "size": size * u.arcsec})


@pytest.fixture(scope="module")
def run(scsi, stars, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stars")
    stars.write(folder / "stars.vot", format="votable")
    patch = pytest.MonkeyPatch()
    patch.setattr("scsi_jax.report._pictures", lambda *_: None)
    result = scsi(
        *("train", "--config=custom", f"--workdir={folder / 'run'}", *FLAGS),
        f"--config.data.observations={folder / 'stars.vot'}",
        *("--config.channel.name=gaussian_noise", "--config.channel.std=0.5"),
    )
    patch.undo()
    assert result.status == 0, result.err
    return folder / "run"


@pytest.fixture(scope="module")
def model(run):
    return scsi_jax.load(run)


def test_columns_are_matched_by_name_and_units_are_converted(model, stars):
    expected = model.restore(stars)
    assert (type(expected), model.columns) == (np.ndarray, ("flux", "size"))
    other = QTable({"size": stars["size"], "name": stars["name"], "flux": stars["flux"].to(u.Jy)})
    assert_allclose(model.restore(other), expected[:, ::-1] / [1, 1000], rtol=1e-5)
    result = model.restore(other, as_table=True)
    assert (result.colnames, result["flux"].unit) == (other.colnames, u.Jy)
    assert_allclose(result["flux"].to_value(u.mJy), expected[:, 0], rtol=1e-5)
    other["flux"] = other["flux"].value * u.mag
    with pytest.raises(scsi_jax.InputError, match="flux is in mag"):
        model.restore(other)


def test_a_data_frame_comes_back_as_one(model, stars):
    expected = model.restore(stars)
    frame = stars.to_pandas().convert_dtypes()[["size", "flux", "name"]].assign(airmass=1.5)
    frame.index = frame.index[::-1] * 3
    restored = frame.assign(flux=expected[:, 0], size=expected[:, 1])
    pd.testing.assert_frame_equal(model.restore(frame, as_table=True), restored)
    result = model.restore(pl.from_pandas(frame), as_table=True)
    assert_array_equal(result["flux"], expected[:, 0])


@pytest.mark.parametrize("suffix", [".ecsv", ".parquet", ".xlsx", ".csv.gz"])
def test_the_command_restores_another_layout_to_any_format(
    scsi, run, model, stars, tmp_path, suffix
):
    rows = [f"{s.value}\t{name}\t{f.to_value(u.Jy)}" for name, f, s in stars]
    source, output = tmp_path / "new.tsv", tmp_path / f"out{suffix}"
    source.write_text("\n".join(["size\tname\tflux", "arcsec\t\tJy", "----\t----\t----", *rows]))
    result = scsi("restore", f"--workdir={run}", f"--input={source}", f"--output={output}")
    assert "converted from Jy to mJy" in result.err
    table = scsi_jax.read(output)
    assert (table.columns, table.units) == (("size", "flux"), ("arcsec", "Jy"))
    assert table["name"].tolist() == stars["name"].tolist()
    assert_allclose(table, model.restore(stars)[:, ::-1] / [1, 1000], rtol=1e-5)


def test_inspect_shows_roles_units_gaps_and_what_was_assumed(scsi, refused, tmp_path):
    rows = [f"s{i},{10 + i / 7},0.1,{-999 if i < 3 else i / 3}" for i in range(30)]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(["name,flux,flux_err,size", ",mJy,mJy,pc", "x,<0.3,,NA", *rows]))
    result = scsi("inspect", path)
    lines = [" ".join(line.split()) for line in result.out.splitlines()]
    assert lines[0].endswith("31 examples of shape (2,).")
    assert lines[3:7] == [
        "name ID 0 0 'x', 's0', ...",
        "flux signal mJy 0 1 0.3 to 14.1429",
        "flux_err error bar of flux mJy 1 0 0.1 to 0.1",
        "size signal pc 1 0 -999 to 9.66667",
    ]
    for text in ("read as units", "--header", "--columns", "-999 stands apart", "is a limit"):
        assert text in result.out
    result = scsi("inspect", path, "--missing", "-999,99")
    assert "size signal pc 4 0 1 to 9.66667" in " ".join(result.out.split())
    assert (result.status, result.err, "stands apart" in result.out) == (0, "", False)
    assert "does not exist" in refused("inspect", tmp_path / "b.csv")


@pytest.mark.usefixtures("no_report")
def test_one_column_with_whole_numbers_beside_it(tmp_path):
    def simulate(rng, x, known):
        return rng.binomial(known, np.clip(x, 0, 1))

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"trials": rng.integers(20, 90, 100)})
    frame["hits"] = rng.binomial(frame["trials"], 0.3)
    frame.to_csv(tmp_path / "a.csv", index=False)
    model = scsi_jax.fit(
        tmp_path / "a.csv", simulate, known="trials", bounds=(0, 1), overrides=TINY
    )
    expected = model.restore(frame)
    assert expected.shape == (100, 1)
    for hits in (frame["hits"], frame["hits"].to_numpy(np.uint8)):
        assert_array_equal(model.restore(hits, known=frame["trials"]), expected[:, 0], strict=True)
    series = model.restore(frame["hits"], known=frame["trials"], as_table=True)
    pd.testing.assert_series_equal(series, pd.Series(expected[:, 0], name="hits"))


def test_fit_warns_before_it_trains():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"flux": rng.normal(size=100), "z": rng.random(100)})
    marked = frame.where(frame.index.to_series() % 20 > 0, -999.0)
    cases = [
        (marked["flux"].to_numpy(), {}, "-999 stands apart"),
        (frame.assign(z=marked["z"]), {"covariates": "z"}, "-999 stands apart.*column z"),
        (frame.assign(flux_err=0.1), {}, "flux_err for error bars"),
    ]
    for y, given, message in cases:
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=message):
            scsi_jax.fit(y, scsi_jax.channels.gaussian_noise(0.5), **given)


def test_error_bars_in_a_table_of_their_own_are_matched_by_name_and_unit(stars):
    def bars(y, known, fitted=None):
        problem = read_problem(stars, channel, known=known) if fitted is None else fitted
        return read_observations(problem.schema, y, known=known).all().known[0].tolist()

    channel, ones = scsi_jax.channels.error_bars(), np.ones(len(stars))
    flux, size = 2e-3 * ones * u.Jy, 0.5 * ones * u.arcsec
    inside = QTable({**stars.columns, "flux_err": flux, "size_err": size})
    for fitted in (None, read_problem(inside, channel)):
        for known in (
            QTable({"size_err": size, "flux_err": flux}),
            {"size": size, "flux": flux},
            pd.DataFrame({"e_size": 0.5 * ones, "e_flux": 2 * ones}),
        ):
            for y in (stars, stars["size", "flux"]):
                assert_allclose(bars(y, known, fitted), [2, 0.5])
        unnamed = QTable({"a": flux, "b": size})
        assert_allclose(bars(stars, unnamed, fitted), [2, 0.5])
        with pytest.raises(scsi_jax.InputError, match="another order"):
            bars(stars["size", "flux"], unnamed, fitted)
    one = read_problem(inside["flux", "flux_err"], channel)
    assert_allclose(bars(stars["flux"], flux, one), 2)
