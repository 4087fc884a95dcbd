"""The measured power spectrum of clean images, and what a flow does with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.networks.preconditioning import local_mean
from scsi_jax.spaces.bands import Bands, Images, Powers
from scsi_jax.spaces.shapes import Shape, with_channel_axis

_STRICT = 0.15  # of the training, with no leeway. The ceiling rises over as long again.
_LEAST = 1e-12


class Spectrum(NamedTuple):
    """In standardised units, with a value for each of the `Bands`.

    Attributes:
        power: That of clean images, less its error, since too much of it would be grain.
        ceiling: The most that they may have.
        hold: From 0 where the loop finds the power by itself, to 1 where it cannot.
        source: The gains of a filter that shows the detail which the observations resolve.
    """

    power: Powers
    ceiling: Powers
    hold: Powers
    source: Powers

    def field(self, key: PRNGKeyArray, shape: Shape) -> Float[Array, "*signal"]:
        """A Gaussian image with this spectrum."""
        power = np.array(self.power)  # The first ring's mean is that of far longer waves.
        power[:, 0] = np.minimum(power[:, 0], power[:, 1] ** 2 / power[:, 2].clip(_LEAST))
        return Bands(shape).coloured(jax.random.normal(key, (1, *shape)), power)[0]

    def held(
        self, key: PRNGKeyArray, x: Images, present: Powers, progress: Scalar | float
    ) -> Images:
        """Examples of a law with the ``present`` power, brought into range where it is held.

        An excess is filtered out. A lack is made up by noise where the image has coarser detail,
        since a gain would magnify the network's own errors from round to round.

        Args:
            progress: The share of the training that is done. At first an excess is the noise
                that was observed. Later it may be edges that the loop has found, so it may stay.
        """
        bands = Bands(x.shape[1:])
        leeway = jnp.clip(progress / _STRICT - 1, 0, 1)
        wanted = jnp.clip(present, self.power, self.power * (self.ceiling / self.power) ** leeway)
        change = self.hold * jnp.log((wanted + _LEAST) / (present + _LEAST))
        detail = bands.filtered(x, np.tensordot(self.source, bands.weights, 2))
        detail = detail.reshape(len(x), *with_channel_axis(bands.shape))
        contrast = local_mean(local_mean(jnp.mean(detail**2, axis=-1, keepdims=True)))
        size = jnp.sqrt(contrast / (contrast.mean() + _LEAST))
        noise = (size * jax.random.normal(key, detail.shape)).reshape(x.shape)
        added = bands.coloured(noise, present * jnp.expm1(change.clip(0)))
        return bands.scaled(x, change.clip(None, 0) / 2) + added
