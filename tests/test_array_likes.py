"""Whatever stands for an array gives what that array gives. Complex values must be wanted."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import tifffile
from astropy.table import Table
from astropy.utils.masked import Masked
from jax.experimental.sparse import BCOO
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax import channels, core, io
from scsi_jax.diagnostics import metrics
from scsi_jax.io import lazy
from scsi_jax.methods.problem import read_problem
from scsi_jax.observations.reading import read_conditions

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

KEY = jax.random.key(0)
X = np.random.default_rng(0).poisson(1.0, (12, 2)) * 1.0
Z = X + 1j
GAPS = np.where(X == 2, np.nan, X)
NOISE = channels.gaussian_noise(0.5)
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]
SPARSE = {
    f"{f}_{kind}": getattr(sp, f"{f}_{kind}") for f in FORMATS for kind in ("matrix", "array")
}
WHOLE = SPARSE | {
    "BCOO": BCOO.fromdense,
    "matrix": lambda x: sp.csr_matrix(x).todense(),
    "rows": lambda x: [sp.coo_array(row) for row in x],
    "sparse frame": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0)),
    "objects": lambda x: x.astype(object),
    "big-endian": lambda x: x.astype(">f8"),
    "fractions": np.vectorize(Fraction),
}
WITH_GAPS = {
    "masked": np.ma.masked_equal(X, 2),
    "masked rows": list(np.ma.masked_equal(X, 2)),
    "masked objects": np.ma.array(X.astype(object), mask=X == 2),
    "Astropy": Masked(X, X == 2),
    "nullable": pd.DataFrame(GAPS).astype("Int64"),
    "sparse frame": pd.DataFrame(GAPS).astype(pd.SparseDtype(float)),
    "None": np.where(X == 2, None, X).tolist(),
}


def observed(x, channel=NOISE, **facts):
    return scsi.observe(KEY, channel, x, **facts).y


def with_latent(rng, x, known):
    return x + known, known


@pytest.mark.parametrize("name", WHOLE)
def test_an_array_like_gives_what_the_array_gives(tmp_path, name):
    given = WHOLE[name](X)
    assert_array_equal(scsi.read(given), X)
    assert_array_equal(observed(given), observed(X))
    bars = channels.error_bars()
    assert_array_equal(observed(X, bars, known=given), observed(X, bars, known=X))
    assert metrics.mse(given, X) == metrics.wasserstein(given, X) == 0
    assert_array_equal(scsi.read(X).like(given), X)
    scsi.write(tmp_path / "a.npy", given)
    scsi.write(tmp_path / "b.npy", [given], shape=X.shape)
    assert_array_equal([np.load(tmp_path / file) for file in ("a.npy", "b.npy")], [X, X])


@pytest.mark.parametrize("name", WITH_GAPS)
def test_what_is_masked_is_missing(name):
    assert_array_equal(scsi.read(WITH_GAPS[name]), GAPS)
    assert_array_equal(observed(WITH_GAPS[name]), observed(GAPS))
    assert np.isnan(metrics.mse(WITH_GAPS[name], X))


@pytest.mark.parametrize("name", ["csr_matrix", "coo_array", "dok_matrix", "dok_array", "matrix"])
def test_every_argument_of_fit_may_be_sparse(name):
    def read(kind):
        facts = {role: kind(X) for role in ("latents", "known", "covariates")}
        problem = read_problem(
            kind(X),
            with_latent,
            weights=kind(X[:, :1]),
            clean=kind(X),
            held_out={"y": kind(X), **facts},
            **facts,
        )
        parts = problem.observations, problem.held_out, problem.clean
        return [part.all() for part in parts], read_conditions(problem.schema, kind(X), len(X))

    jax.tree.map(assert_array_equal, read(WHOLE[name]), read(np.asarray))


@pytest.mark.parametrize("shape", [(24,), (12, 2), (3, 4, 2)])
def test_a_large_sparse_array_is_made_dense_by_rows(monkeypatch, shape):
    monkeypatch.setattr(lazy, "SMALL_BYTES", 0)
    given = X.reshape(shape)
    assert_array_equal(
        scsi.read(sp.coo_array(given)).values[[2, 0]], scsi.read(given).values[[2, 0]]
    )


def test_a_sparse_array_may_be_larger_than_memory():
    table = io.as_table(sp.eye_array(10**6))
    assert table.values[5].argmax() == 5


@pytest.mark.parametrize("form", FORMATS[:5])
def test_a_file_of_save_npz(tmp_path, form):
    sp.save_npz(path := tmp_path / "a.npz", sp.csr_array(X).asformat(form))
    assert_array_equal(scsi.read(path), X)
    assert_array_equal(io.read_latents(path), X)


def test_a_sparse_file_with_a_damaged_index(tmp_path):
    (matrix := sp.csr_array(X)).indices[0] = 10**6
    sp.save_npz(tmp_path / "a.npz", matrix)
    with pytest.raises(scsi.InputError, match="damaged"):
        scsi.read(tmp_path / "a.npz")


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.dok_array])
def test_a_simulator_may_return_sparse_arrays(kind):
    channel = channels.from_numpy(lambda rng, x: (kind(x), kind(2 * x)), batched=True)
    assert_array_equal(scsi.observe(KEY, channel, X), (X, 2 * X))


def test_what_a_simulator_masks_is_not_taken_for_a_value():
    with pytest.raises(scsi.InputError, match="NaN"):
        observed(X, channels.from_numpy(lambda rng, x: np.ma.log(x)))


def test_a_stored_array_whose_rows_come_masked():
    class Variable:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, index):
            return np.ma.masked_equal(X, 2)[index]

    assert_array_equal(scsi.read(Variable()), GAPS)


def test_a_sparse_kernel():
    kernel, x = np.eye(3), np.random.default_rng(0).random((1, 8, 8))
    assert_array_equal(*(observed(x, channels.psf(k)) for k in (kernel, sp.csr_array(kernel))))


@pytest.mark.parametrize(
    "given",
    [iter(X), {1.0, 2.0}, X.astype("M8[D]"), X.astype("m8[s]"), X.astype(str), [[1], [1, 2]]],
)
def test_what_holds_no_numbers_is_refused(given):
    for use in (scsi.read, observed, lambda x: metrics.mse(x, x)):
        with pytest.raises(scsi.InputError, match="Give"):
            use(given)


def test_fractions_are_not_cut_to_the_integers_of_a_first_batch(tmp_path):
    with pytest.raises(scsi.InputError, match="float64 follows one of int"):
        scsi.write(tmp_path / "a.npy", [X.astype(int), X / 2], shape=(24, 2))


def to_complex(_, x):
    return x * 1j


RAW = scsi.Channel(lambda key, x: scsi.Observation(x * 1j))
COMPLEX = {
    "observe known": lambda: observed(X, channels.error_bars(), known={"std": Z}),
    "observe traced known": lambda: jax.jit(lambda z: observed(X, channels.error_bars(), known=z))(
        Z
    ),
    "core.restore": lambda: core.restore(
        KEY, core.Transport(), lambda p, x, *_: x, None, NOISE, scsi.Observation(jnp.asarray(Z))
    ),
    "simulate": lambda: NOISE.simulate(KEY, Z[0]),
    "frame": lambda: scsi.fit(pd.DataFrame({"a": X[:, 0], "b": Z[:, 0]}), NOISE),
    "series": lambda: scsi.fit(pd.Series(Z[:, 0]), NOISE),
    "dict": lambda: scsi.fit({"a": X[:, 0], "b": Z}, NOISE),
    "Astropy": lambda: scsi.fit(Table({"a": X[:, 0], "b": Z[:, 0]}), NOISE),
    "known": lambda: scsi.fit(X, channels.error_bars(), known=Z),
    "error bars": lambda: scsi.fit({"a": X[:, 0], "a_err": Z[:, 0]}, channels.error_bars()),
    "covariates": lambda: scsi.fit(X, NOISE, covariates=pd.DataFrame({"a": X[:, 0], "b": Z[:, 0]})),
    "weights": lambda: scsi.fit(X, NOISE, weights=Z[:, 0]),
    "clean": lambda: scsi.fit(X, NOISE, clean=Z),
    "held_out": lambda: scsi.fit(X, NOISE, held_out=Z),
    "bounds": lambda: scsi.fit(X, NOISE, bounds=(Z[0], 9)),
    "std": lambda: channels.gaussian_noise(Z[0]),
    "traced std": lambda: jax.vmap(lambda std: observed(X, channels.gaussian_noise(std)))(Z),
    "kernel": lambda: channels.psf(Z),
    "limits": lambda: channels.limits(Z[0]),
    "camera": lambda: channels.camera_noise(1, 1, 1j),
    "estimate_camera_noise": lambda: channels.estimate_camera_noise(Z),
    "from_pairs": lambda: channels.from_pairs(X, Z),
    "mse": lambda: metrics.mse(Z, X),
    "wasserstein": lambda: metrics.wasserstein(X, Z),
    "batched": lambda: scsi.fit(X, channels.from_numpy(to_complex, batched=True)),
    "raw in fit": lambda: scsi.fit(X, RAW),
    "raw in a chain": lambda: scsi.fit(X, channels.chain(RAW, NOISE)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_values_are_refused_where_they_cannot_stand(name):
    with pytest.raises(scsi.InputError, match="real"):
        COMPLEX[name]()


FILES = {
    "a.npz": lambda path: np.savez(path, a=X[:, 0], b=Z[:, 0]),
    "a.tif": lambda path: tifffile.imwrite(path, Z),
    "a.fits": lambda path: Table({"a": X[:, 0], "b": Z[:, 0]}).write(path),
    "vectors.fits": lambda path: Table({"a": X[:, 0], "b": Z}).write(path),
    "a.vot": lambda path: Table({"a": X[:, 0], "b": Z[:, 0]}).write(path, format="votable"),
    "a.csv": lambda path: pd.DataFrame({"a": X[:, 0], "b": Z[:, 0]}).to_csv(path),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_complex_values_is_refused(tmp_path, name):
    FILES[name](path := tmp_path / name)
    for given in (path, tmp_path) if name == "a.tif" else (path,):
        with pytest.raises(scsi.InputError, match="real and imaginary"):
            scsi.read(given)


def test_a_complex_column_may_be_left_out():
    frame = pd.DataFrame({"a": X[:, 0], "b": Z[:, 0]})
    for options in ({"columns": ["a"]}, {"id_columns": ["b"]}):
        assert_array_equal(scsi.read(frame, **options), X[:, :1])


def test_complex_results_are_not_written(tmp_path):
    for values, shape in [(Z, None), ([Z], Z.shape), ([X, Z], (24, 2))]:
        with pytest.raises(scsi.InputError, match="complex"):
            scsi.write(tmp_path / "a.csv", values, shape=shape)
    assert not list(tmp_path.iterdir())


def test_a_mask_inside_a_dask_array_means_missing():
    array = pytest.importorskip("dask.array")
    values = np.ma.masked_greater(np.arange(6.0).reshape(3, 2), 4)
    found = io.as_table(array.from_array(values, asarray=False)).values[np.arange(3)]
    assert_array_equal(found, values.filled(np.nan))
