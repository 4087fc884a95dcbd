"""Spectra of the Sloan Digital Sky Survey."""

import numpy as np

LOG_WAVELENGTHS = np.linspace(np.log10(4000), np.log10(6500), 1024)
