import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax.baselines.wiener import fit_wiener
from scsi_jax.data.clean import load_clean
from scsi_jax.evaluation.metrics import mse


def test_the_defaults_beat_a_wiener_filter_on_two_hundred_noisy_quasars(real_data):
    train, test = map(np.asarray, load_clean(path=real_data / "quasars"))
    channel = scsi.channels.spectrograph(5000, 0.5, 2)
    y_train = np.asarray(scsi.observe(jax.random.key(0), channel, train).y)
    y_test = np.asarray(scsi.observe(jax.random.key(1), channel, test).y)
    ours = mse(scsi.fit(y_train, channel, progress=False).posterior_mean(y_test), test)
    wiener = mse(fit_wiener(train, y_train)(y_test), test)
    print(f"MSE {ours:.4f}, Wiener {wiener:.4f}")
    assert ours < wiener
