"""How a restored image is observed again, where the channel samples a part of k-space.

A quarter of k-space leaves three quarters of a restored image to what the model believes already.
A new mask of its own would show the network little else, and the rounds would be slow. So the new
mask shares a random part of the old one, and the loss counts most where the old one measured. No
mask depends on the image, so at the fixed point these are still pairs of the true joint law.

The rest of the new mask is the simulator's, with its outer lines moved a little. So the network
learns to fill in measured lines even where every scan has the same mask.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from scsi_jax.channels.encoding import Scan, as_image, as_signal
from scsi_jax.core.algorithm import PairMaker, Restored
from scsi_jax.methods.scsi.flows.unrolled import UnrolledFlow
from scsi_jax.methods.scsi.recipe import ScheduleRecipe
from scsi_jax.methods.scsi.training.augmentation import augmentation

Mask = Float[Array, "H W"]
_REACH = 4  # lines, which covers every offset of an equispaced mask up to an acceleration of 9


def jittered(key: PRNGKeyArray, mask: Mask) -> Mask:
    """The lines outside the fully sampled centre, rolled among themselves along each axis."""
    for axis, step in enumerate(jax.random.randint(key, (2,), -_REACH, _REACH + 1)):
        line, size = jnp.take(mask, 0, 1 - axis) > 0, mask.shape[axis]
        first, end, places = jnp.argmin(line), size - jnp.argmin(line[::-1]), jnp.arange(size)
        is_outer = (first <= places) & (places < end)
        source = jnp.where(is_outer, first + (places - first + step) % (end - first), places)
        mask = jnp.take(mask, source, axis)
    return mask


def _varies(mask: Mask) -> Bool[Array, " 2"]:
    """Along each axis. A mask of lines varies along one."""
    return jnp.stack([jnp.any(mask.min(axis) < mask.max(axis)) for axis in (0, 1)])


def coupled(key: PRNGKeyArray, old: Mask, new: Mask, plan: ScheduleRecipe) -> Mask:
    """Each line or point as in the old mask by the chance ``overlap``, unless their lines cross."""
    varies = _varies(new)
    apart = varies | plan.overlap_by_point
    down, across = (jnp.arange(n) * each for n, each in zip(new.shape, apart, strict=True))
    is_old = jax.random.bernoulli(key, plan.overlap, new.shape)[down][:, across]
    return jnp.where(is_old & jnp.all(_varies(old) == varies), old, new)


def _resampled(
    key: PRNGKeyArray, x: Array, old: Mask, simulated: Scan, plan: ScheduleRecipe
) -> Scan:
    """What the simulator measured stays. Elsewhere, each coil has Gaussian noise of its size."""
    jitter_key, overlap_key, noise_key = jax.random.split(key, 3)
    mask = coupled(overlap_key, old, jittered(jitter_key, simulated.mask), plan)
    clean = simulated.transform(as_image(x))
    power = jnp.sum(abs(simulated.data - simulated.mask * clean) ** 2, (1, 2), keepdims=True)
    std = jnp.sqrt(power / jnp.maximum(simulated.mask.sum(), 1))
    others = clean + std * jax.random.normal(noise_key, clean.shape, clean.dtype)
    return Scan(mask * jnp.where(simulated.mask > 0, simulated.data, others), mask, simulated.maps)


def _moved(move: Callable[[Array], Array], masks: Array, shape: tuple[int, ...]) -> Array:
    """Where the measured frequencies lie after a flip, a shift or a turn of the image."""
    kernels = jax.vmap(lambda mask: as_signal(jnp.fft.ifft2(mask), shape))(masks)
    spectra = jax.vmap(lambda kernel: jnp.fft.fft2(as_image(kernel)))(move(kernels))
    return (abs(spectra) > 0.25).astype(masks.dtype)  # A real image halves a one-sided frequency.


def resampling(flow: UnrolledFlow) -> PairMaker:
    """The augmentation of a training step, with its new observations and their weights."""
    plan, augment = flow.recipe.schedule, augmentation(flow)
    is_moved = flow.recipe.train.flip or flow.symmetry
    move = augmentation(dataclasses.replace(flow, bounds=None)) if is_moved else None

    def pairs(key: PRNGKeyArray, real: Restored) -> Restored:
        augment_key, simulate_key, mask_key = jax.random.split(key, 3)
        x, rows = augment(augment_key, real.x), real.source
        old = rows.guess.scan.mask  # type: ignore[union-attr]
        old = _moved(lambda kernels: move(augment_key, kernels), old, flow.shape) if move else old
        made = flow.simulate(simulate_key, x, rows.known)  # type: ignore[union-attr]

        def prepared(key: PRNGKeyArray, x: Array, old: Mask, scan: Scan) -> object:
            return flow.prepared(_resampled(key, x, old, scan, plan))

        guess = jax.vmap(prepared)(jax.random.split(mask_key, len(x)), x, old, made.guess.scan)
        made = made._replace(guess=guess, covariates=rows.covariates)  # type: ignore[union-attr]
        return Restored(x, made, plan.filled_weight + (1 - plan.filled_weight) * old)

    return PairMaker(pairs, augment)


def weighted_by_frequency(
    error: Float[Array, "batch *signal"], weight: Float[Array, "batch H W"]
) -> Float[Array, "batch H W 2"]:
    """Values whose squares are those of the error's spectrum, times the weights."""
    spectra = jnp.sqrt(weight) * jnp.fft.fft2(jax.vmap(as_image)(error), norm="ortho")
    return jnp.stack([spectra.real, spectra.imag], axis=-1)
