"""`fit` with its defaults against a Wiener filter, on two hundred noisy quasar spectra.

Run it as ``python benchmarks/quasars.py SDSS``. It fails unless `fit` has the smaller error.
"""

import argparse
import sys

import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax.diagnostics.metrics import mse
from scsi_jax.experiments.baselines.wiener import fit_wiener
from scsi_jax.experiments.data.clean import load_clean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spectra", help="a folder of SDSS spectra")
    train, test = map(np.asarray, load_clean(path=parser.parse_args().spectra))
    channel = scsi.channels.spectrograph(5000, 0.5, 2)
    y_train = np.asarray(scsi.observe(jax.random.key(0), channel, train).y)
    y_test = np.asarray(scsi.observe(jax.random.key(1), channel, test).y)
    ours = mse(scsi.fit(y_train, channel).posterior_mean(y_test), test)
    wiener = mse(fit_wiener(train, y_train)(y_test), test)
    print(f"MSE {ours:.4f}, Wiener {wiener:.4f}")
    if not ours < wiener:
        sys.exit("The defaults no longer beat the Wiener filter.")


if __name__ == "__main__":
    main()
