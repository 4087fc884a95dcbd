"""Complex values as pairs of real ones, which is all that a method sees of them.

The real and the imaginary part of each value become two neighbouring channels:

==============  ================  ===================================
``(d,)``        ``(2 d,)``        a row of a table
``(L,)``        ``(L, 2)``        a line
``(H, W)``      ``(H, W, 2)``     an image
``(H, W, C)``   ``(H, W, 2 C)``   an image of several channels
``(C, H, W)``   ``(H, W, 2 C)``   the same, as MRI stores its coils
==============  ================  ===================================
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Complex, Float

from scsi_jax.spaces.axes import is_channel_first
from scsi_jax.spaces.shapes import Shape, has_channel_axis, is_small


def is_complex(values: Any) -> bool:
    """Whether an array, which may be traced or on disk, is of a complex type."""
    return getattr(getattr(values, "dtype", None), "kind", "") == "c"


@dataclasses.dataclass(frozen=True)
class Pairing:
    """Where the two parts of a complex example go. It works on NumPy and JAX, with any batch axes.

    Attributes:
        channels: The example's axis of channels, counted from the end, or 0 if it has none.
        stays: Whether that axis keeps its place. Otherwise it moves to the end.

    Examples:
        >>> pairs = Pairing(-1).split(np.array([1 + 2j, 3j]))
        >>> pairs.tolist(), Pairing(-1).join(pairs).tolist()
        ([1.0, 2.0, 0.0, 3.0], [(1+2j), 3j])
    """

    channels: int = 0
    stays: bool = False

    def split(self, z: Complex[Any, "..."]) -> Float[Any, "..."]:
        """The pairs. A value with NaN in one part is missing in both."""
        xp = z.__array_namespace__()
        z = xp.moveaxis(z, self.channels, -1) if self.channels else z[..., None]
        pairs = xp.where(xp.isnan(z)[..., None], xp.nan, xp.stack([z.real, z.imag], axis=-1))
        pairs = pairs.reshape(*z.shape[:-1], 2 * z.shape[-1])
        return xp.moveaxis(pairs, -1, self.channels) if self.stays else pairs

    def join(self, pairs: Float[Any, "..."]) -> Complex[Any, "..."]:
        """The inverse of `split`."""
        xp = pairs.__array_namespace__()
        pairs = xp.moveaxis(pairs, self.channels, -1) if self.stays else pairs
        z = pairs[..., 0::2] + 1j * pairs[..., 1::2]
        return xp.moveaxis(z, -1, self.channels) if self.channels else z[..., 0]

    def real_shape(self, shape: Shape) -> Shape:
        """That of the pairs."""
        return self.split(np.empty((0, *shape), np.complex64)).shape[1:]

    def complex_shape(self, shape: Shape) -> Shape:
        """The inverse of `real_shape`."""
        return self.join(np.empty((0, *shape), np.float32)).shape[1:]

    def real_axes(self, axes: str) -> str:
        """The letters of the pairs' axes, from those that `pairing_of` was given."""
        return axes if self.channels else axes + "C"

    def complex_axes(self, axes: str) -> str:
        """The letters of the complex example's axes."""
        if not self.channels:
            return axes[:-1]
        return axes if self.stays or self.channels == -1 else axes[-1] + axes[:-1]


def pairing_of(shape: Shape, axes: str | None = None) -> Pairing:
    """That for examples of this shape. ``axes`` count if there is a letter for each axis."""
    if axes and len(axes) == len(shape):
        return (
            Pairing(-len(shape), True) if is_channel_first(axes) else Pairing(-axes.endswith("C"))
        )
    if len(shape) == 3 and shape[0] < min(shape[1:]):
        return Pairing(-3)
    return Pairing(-1) if shape and (has_channel_axis(shape) or is_small(shape)) else Pairing()


def as_pairs_like(values: Any, shape: Shape) -> Any:
    """Complex facts with any batch axes, as pairs that end in ``shape``. Real ones pass."""
    if not is_complex(values):
        return values
    options = (p.split(values) for p in map(Pairing, (0, -1, -3)) if -p.channels <= values.ndim)
    return next((a for a in options if a.shape[-len(shape) :] == shape), Pairing().split(values))


def spread_of_pairs(std: Any, pairing: Pairing, shape: Shape) -> Any:
    """A size that broadcasts against complex examples, as one for their pairs of this ``shape``."""
    own = pairing.complex_shape(shape)
    if all(n == 1 for n in std.shape[-len(own) :]):
        return std.reshape(*std.shape[: -len(own)], *[1] * len(shape))
    return pairing.split(std * np.full(own, 1 + 1j, np.complex64))


@dataclasses.dataclass(frozen=True)
class Pairings:
    """Which arrays of a problem are complex. ``None`` stands for a real one.

    Attributes:
        x: That of the signal.
        y: That of the observations.
        known: Those of the complex facts by name. The name of a bare array is empty.
        has_latents: Whether a latent is complex.
        axes: The letters that `pairing_of` gets for ``x``, ``y`` and the latents, if any.
    """

    x: Pairing | None = None
    y: Pairing | None = None
    known: Mapping[str, Pairing] = dataclasses.field(default_factory=dict)
    has_latents: bool = False
    axes: str | None = None

    def __bool__(self) -> bool:
        return bool(self.x or self.y or self.known or self.has_latents)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any] | None) -> Self:
        """The inverse of `dataclasses.asdict`."""
        if not saved:
            return cls()
        x, y = (saved[name] and Pairing(**saved[name]) for name in "xy")
        known = {name: Pairing(**each) for name, each in saved["known"].items()}
        return cls(**{**saved, "x": x, "y": y, "known": known})
