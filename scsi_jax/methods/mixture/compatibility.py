"""Telling whether a channel is that of a mixture which was saved without a fingerprint."""

import numpy as np
from scipy.special import ndtri

from scsi_jax.channels.identification.compatibility import other_channel
from scsi_jax.channels.identification.fingerprint import attempt, own_global_seeds
from scsi_jax.core.channel import Channel
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import generator

_RESIDUALS, _MARGIN = 512, 0.25  # five standard errors of their median
_NEARLY_GAUSSIAN = 100  # degrees of freedom


def require_same_noise(law: FittedMixture, channel: Channel) -> None:
    """For a mixture without a fingerprint: plain Gaussian noise, if it found that, must recur."""
    instrument = law.instrument
    if not isinstance(instrument, Additive) or channel.runner.known == "required":
        return
    has_facts = instrument.has_bars or max(instrument.std_fact, instrument.seen_fact) >= 0
    if has_facts or np.isfinite(instrument.limits).any() or instrument.freedom < _NEARLY_GAUSSIAN:
        return
    x = law.sample(generator(0), _RESIDUALS)
    with own_global_seeds():
        found = attempt(channel, x, 0, None)
    if found is None or not found.detected.all() or found.mask is not None:
        return
    stds = np.median(abs(found.y - instrument.offset - x @ instrument.matrix.T), axis=0) / ndtri(
        0.75
    )
    is_off = abs(stds - instrument.std) > _MARGIN * instrument.std + 1e-3 * found.y.std(axis=0)
    for j in np.flatnonzero(is_off):
        raise other_channel(
            f"its noise in column {j + 1} was {instrument.std[j]:.2g}, "
            f"and this one's is {stds[j]:.2g}"
        )
