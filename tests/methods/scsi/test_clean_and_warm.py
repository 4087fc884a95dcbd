"""The two kinds of help that training takes on request."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi

pytestmark = pytest.mark.brief

SMALL = {"network.width": 16, "train.batch_size": 128, "train.optimizer": "adam"}
SMALL |= {"schedule.turnover": 8, "transport.steps": 2}
UNSIGNED = scsi.channels.from_jax(lambda key, x: abs(x) + 0.1 * jax.random.normal(key, x.shape))
X = -1.5 + 0.3 * np.random.default_rng(0).normal(size=(2010, 1))
Y = abs(X[10:]) + 0.1 * np.random.default_rng(1).normal(size=(2000, 1))


@pytest.fixture(scope="module")
def helped(unchecked_fit):
    return unchecked_fit(Y, UNSIGNED, steps=450, clean=X[:10], overrides=SMALL)


def test_ten_clean_examples_settle_the_sign_and_are_recorded(helped, unchecked_fit, tmp_path):
    alone = unchecked_fit(Y, UNSIGNED, steps=0, overrides=SMALL)
    with pytest.raises(scsi.InputError, match="signal_shape"):
        scsi.fit(Y, UNSIGNED, warm_start=alone, signal_shape=(1,))
    assert np.mean(Y < 0) == 0  # and so is every example of the first pool
    assert np.mean(helped.restore(Y) < 0) > 0.9
    helped.save(tmp_path)
    assert "clean_examples: 10" in repr(scsi.load(tmp_path))
    assert "clean_examples" not in repr(alone)


def test_a_warm_start_carries_the_sign_to_a_changed_channel(helped, unchecked_fit, tmp_path):
    helped.save(tmp_path)
    noisier = scsi.channels.chain(UNSIGNED, scsi.channels.gaussian_noise(0.1))
    y = Y + 0.1 * np.random.default_rng(2).normal(size=Y.shape)
    settings = {"train.optimizer": "adam", "train.learning_rate": 1e-3}
    warm = unchecked_fit(y, noisier, steps=100, warm_start=tmp_path, overrides=settings)
    assert_allclose(np.median(warm.restore(y)), -1.5, atol=0.2)
    assert (type(warm), warm.clean_examples) == (type(helped), 10)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y, {"overrides": {"network.width": 8}}, "has network.width=16, not 8"),
        (Y.reshape(-1, 2), {}, r"takes examples of shape \(1,\).*has examples of shape \(2,\)"),
        (Y, {"clean": np.ones((3, 2))}, r"clean examples have shape \(2,\)"),
        (Y, {"clean": [[np.nan]]}, "clean examples hold NaN"),
    ],
)
def test_help_that_does_not_fit_is_refused(helped, y, arguments, message):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(y, UNSIGNED, warm_start=helped, **arguments)
