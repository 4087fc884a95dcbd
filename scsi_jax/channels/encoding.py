"""The linear map of MRI, from an image to a part of the k-space of each coil.

    y_c = M ⊙ F(S_c ⊙ x) + noise

``F`` is the unitary Fourier transform, ``M`` the mask and ``S_c`` a coil's map. An `Encoding` knows
where an observation keeps these, and in which of the many conventions. It gives a `Scan`, which has
them in one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from scsi_jax.channels.inverses import Inverse
from scsi_jax.core.batch import Batch, namespace
from scsi_jax.spaces.pairing import Pairing
from scsi_jax.spaces.shapes import Shape

Image = Complex[Array, "H W"]
Coils = Complex[Array, "coil H W"]

FROM_ZEROS, FIXED, BY_NAME = -1, -2, -3
"""In place of an array's index: the zeros of ``y``, the `Encoding`'s own, or ``known["coils"]``."""

_ITERATIONS = 6  # of conjugate gradients. Stopping so early keeps the noise down.
_FAINT = 1e-3  # of the coils' greatest power: where they have less, they see nothing
_ROUNDING = 1e-6  # of the peak: what is left of zeros after two transforms in float32
COILS_FIRST = Pairing(-3)


def as_image(x: Float[Array, "*signal"]) -> Image:
    """From pairs, or from a real image."""
    return Pairing().join(x) if x.shape[2:] == (2,) else x.reshape(x.shape[:2]) + 0j


def as_signal(image: Image, shape: Shape) -> Float[Array, "*signal"]:
    """The adjoint of `as_image`."""
    parts = [image.real, image.imag][: 1 + (shape[2:] == (2,))]
    return namespace(image).stack(parts, axis=-1).reshape(shape)


def wave(grid: Shape, cycles: Any) -> Complex[np.ndarray, "H W"]:
    """The plane wave with so many cycles down and across."""
    down, across = (np.arange(n) * (k / n) for n, k in zip(grid, cycles, strict=True))
    return np.exp(2j * np.pi * np.add.outer(down, across)).astype(np.complex64)


class Scan(NamedTuple):
    """One observation, with the zero frequency first, as `jnp.fft.fft2` has it.

    Attributes:
        data: The k-space of each coil, with 0 where it was not seen.
        mask: 1 where it was seen.
        maps: The coils' maps, or one number for a single uniform coil.
    """

    data: Coils
    mask: Float[Array, "H W"]
    maps: Complex[Array, "coil #H #W"]

    @property
    def power(self) -> Float[Array, "#H #W"]:
        """The sum of the squared maps, kept above zero."""
        power = jnp.sum(self.maps.real**2 + self.maps.imag**2, axis=0)
        return jnp.maximum(power, _FAINT * power.max() + 1e-30)

    def transform(self, image: Image) -> Coils:
        """All of k-space."""
        return jnp.fft.fft2(self.maps * image, norm="ortho")

    def adjoint(self, k_space: Coils) -> Image:
        return jnp.sum(self.maps.conj() * jnp.fft.ifft2(k_space, norm="ortho"), axis=0)

    def correction(self, image: Image) -> Image:
        """Landweber's step towards the data. For one coil, it puts back what was measured."""
        return self.adjoint(self.data - self.mask * self.transform(image)) / self.power

    def estimate(self, shape: Shape) -> Float[Array, "*signal"]:
        """The zero-filled image of one coil, or the least-squares image of several (CG-SENSE)."""
        if self.maps.size == 1:
            return as_signal(self.adjoint(self.data) / self.power, shape)

        def normal(x: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
            return as_signal(self.adjoint(self.mask * self.transform(as_image(x))), shape)

        return jax.scipy.sparse.linalg.cg(
            normal,
            as_signal(self.adjoint(self.data), shape),
            maxiter=_ITERATIONS,
            tol=1e-4,
            M=lambda x: as_signal(as_image(x) / self.power, shape),
        )[0]


def facts_of(row: Batch) -> list[Any]:
    """The arrays that an `Encoding` counts: the latents, and then the known facts."""
    return [*row.latents.values(), *jax.tree.leaves(row.known)]


def as_mask(array: Any, grid: Shape, axis: int) -> Any:
    """One of a value for each place, for each line along ``axis``, or for each coil too."""
    xp = namespace(array)
    if array.size == grid[axis]:
        return xp.broadcast_to(xp.expand_dims(array.ravel() != 0, 1 - axis), grid)
    if array.shape[:2] == grid:
        return array.reshape(*grid, -1)[..., 0] != 0
    return array.reshape(-1, *grid)[0] != 0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Encoding(Inverse):
    """A `Structure`'s ``operator``. By default it is that of `fourier_mask`.

    Attributes:
        origin: Of the image, along each axis: 0 for its first pixel, or 1 or -1 for the middle as
            `np.fft.ifftshift` or `np.fft.fftshift` takes it.
        centre: Where the zero frequency lies in ``y`` and in its mask: 0 for first, or 1 or -1 for
            the middle as `np.fft.fftshift` or `np.fft.ifftshift` puts it.
        is_image: Whether ``y`` is the zero-filled image of each coil, and not its k-space.
        gain: A factor on the unitary transform, as a pair.
        mask_from, maps_from: An index of `facts_of`, or one of the three other sources.
        mask, maps: Those that are `FIXED`, the maps as pairs.
        axis: That along which a mask of lines varies.
    """

    origin: Any = 1
    centre: Any = 1
    is_image: Any = False
    gain: Any = (1.0, 0.0)
    mask_from: Any = FROM_ZEROS
    maps_from: Any = BY_NAME
    mask: Any = 1.0
    maps: Any = (((1.0, 0.0),),)
    axis: Any = 1

    def scan(self, row: Batch) -> Scan:
        """From one row in the units of the data, of NumPy or JAX, with 0 in ``y`` where unseen."""
        data, xp = self.k_space(row.y), namespace(row.y)
        mask = self._mask(row, data)
        maps = self.maps if (known := self.known_maps(row)) is None else known
        maps = COILS_FIRST.join(xp.asarray(maps, row.y.dtype))
        return Scan(mask * data, mask, maps * complex(*self.gain))

    def k_space(self, y: Float[Any, "H W pairs"]) -> Complex[Any, "coil H W"]:
        """In the convention of a `Scan`."""
        xp, y = namespace(y), COILS_FIRST.join(y)
        if self.is_image:
            return xp.fft.fft2(y, norm="ortho")
        return self._uncentred(y) * self._ramp(y.shape[1:]).conj()

    def observed(self, k_space: Coils) -> Float[Array, "H W pairs"]:
        """The inverse of `k_space`, for centred k-space."""
        centred = jnp.fft.fftshift(k_space * self._ramp(k_space.shape[1:]), (1, 2))
        return COILS_FIRST.split(centred)

    def _ramp(self, grid: Shape) -> Complex[np.ndarray, "H W"]:
        return wave(grid, [int(self.origin) * (n // 2) for n in grid])

    def _uncentred(self, values: Any) -> Any:
        steps = [-int(self.centre) * (n // 2) for n in values.shape[-2:]]
        return namespace(values).roll(values, steps, (-2, -1))

    def _mask(self, row: Batch, data: Any) -> Any:
        xp, grid = namespace(data), data.shape[1:]
        if self.mask_from == FROM_ZEROS:
            size = xp.abs(data).max(axis=0)
            seen = size > _ROUNDING * size.max() * bool(self.is_image)
        elif self.mask_from == FIXED:
            seen = xp.broadcast_to(xp.asarray(self.mask) != 0, grid)
        else:
            seen = self._uncentred(
                as_mask(facts_of(row)[int(self.mask_from)], grid, int(self.axis))
            )
        return seen.astype(row.y.dtype)

    def known_maps(self, row: Batch) -> Any:
        """The array of one row or more that holds the coils' maps, if one does."""
        if self.maps_from == BY_NAME:
            return (row.known or {}).get("coils")
        return None if self.maps_from == FIXED else facts_of(row)[int(self.maps_from)]
