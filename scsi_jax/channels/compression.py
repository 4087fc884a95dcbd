"""JPEG compression, with the real codec."""

import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt8
from PIL import Image

from scsi_jax.channels.checks import require_ordered
from scsi_jax.channels.registry import register
from scsi_jax.channels.simulators.host import CORES, call_on_host, share_out
from scsi_jax.core.batch import Batch, named
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import Structure
from scsi_jax.errors import InputError, require_between, require_choice, require_integer
from scsi_jax.spaces.shapes import is_image, with_channel_axis

_BLOCK = 16  # The codec transforms 8 x 8 values, and a value of colour may cover 2 x 2 pixels.
_LONGEST_SIDE = 65_500  # The codec's limit.
_ROUNDING = 0.1  # Even at quality 100, values are rounded and colours may be subsampled.


def _round_trip(
    subsampling: str,
    images: UInt8[np.ndarray, "batch *image"],
    qualities: Int[np.ndarray, " batch"],
) -> list[UInt8[np.ndarray, "batch *image"]]:
    decoded = np.empty_like(images)

    def work(part: range) -> None:
        for i in part:
            file = io.BytesIO()
            image = Image.fromarray(images[i])
            image.save(file, "JPEG", quality=int(qualities[i]), subsampling=subsampling)
            decoded[i] = Image.open(file, formats=["JPEG"])

    share_out(work, len(images), CORES)
    return [decoded]


def _coarseness(quality: Float[Array, "..."]) -> Float[Array, "..."]:
    """The factor by which the codec scales its tables of quantisation steps, with a floor."""
    quality = jnp.clip(quality, 1, 100)
    return jnp.where(quality < 50, 50 / quality, 2 - quality / 50) + _ROUNDING


@register
def jpeg(min_quality: int, max_quality: int, subsampling: str = "4:2:0") -> Channel:
    """Save a grey or RGB image as a JPEG with Pillow, and open it again.

    Values are clipped to [0, 1] and rounded to 8 bits first. The latent is the quality.

    Args:
        min_quality: The lowest quality, from 1 to 100.
        max_quality: The highest. Each whole number in the range is equally likely.
        subsampling: The resolution of the colours: ``"4:2:0"`` halves it both ways, as most
            programs do, ``"4:2:2"`` halves it along rows, and ``"4:4:4"`` keeps it, as the paper
            does. For a folder of colour JPEGs, give ``scsi.read(folder).subsampling``.
    """
    require_integer(1, min_quality=min_quality, max_quality=max_quality)
    require_between(1, 100, min_quality=min_quality, max_quality=max_quality)
    require_ordered(min_quality=min_quality, max_quality=max_quality)
    require_choice(["4:2:0", "4:2:2", "4:4:4"], subsampling=subsampling)
    round_trip = functools.partial(_round_trip, subsampling)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        colours = with_channel_axis(x.shape)[-1]
        if not is_image(x.shape) or colours not in (1, 3) or max(x.shape) > _LONGEST_SIDE:
            raise InputError(
                "jpeg needs images of shape (H, W), (H, W, 1) or (H, W, 3), with at most "
                f"{_LONGEST_SIDE} pixels a side, but an example has shape {x.shape}."
            )
        quality = jax.random.randint(key, (), min_quality, max_quality + 1)
        image = jnp.round(255 * jnp.clip(x, 0, 1)).astype(jnp.uint8)
        image = image.reshape(x.shape[:2]) if colours == 1 else image
        result = jax.ShapeDtypeStruct(image.shape, image.dtype)
        (decoded,) = call_on_host(round_trip, [result], image, quality)
        y = decoded.reshape(x.shape).astype(x.dtype) / 255
        # Rounding to integers must not hide an earlier failure.
        y = jnp.where(jnp.isnan(x), jnp.nan, y)
        return Batch(y, latents=named(quality.astype(x.dtype), "quality"))

    def severity(quality: Float[Array, "..."]) -> Float[Array, "..."]:
        """Its growth is cut at the lowest quality, beyond which a network has seen nothing."""
        usual = _coarseness(jnp.asarray((min_quality + max_quality) / 2))
        return _coarseness(jnp.maximum(quality, min_quality)) / usual

    return from_runner(Runner(draw), Structure(like_signal=True, block=_BLOCK, severity=severity))
