"""From a stack of fluorescent beads to a point-spread function."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from scsi_jax.errors import InputError

Stack = Float[np.ndarray, "depth height width"]

_BRIGHT = 0.2  # of the brightest bead: the level at which beads are found and told apart
_SURE = 4  # stds of the noise
_SMOOTHING = 0.7, 1.5, 1.5  # in voxels, for finding beads and for their faint wings
_WIDEST = 8  # in widths at half the peak: how far across a bead's wings are followed
_LIGHT = 0.99  # the share of what is then left, which the kernel's box must hold


def _background(stack: Stack) -> tuple[float, float]:
    """The level and the noise at the planes' borders. Means suit counts of a few grey levels."""
    is_border = np.ones(stack.shape[1:], bool)
    is_border[1:-1, 1:-1] = False
    values = stack[:, is_border]
    step = np.diff(np.unique(values)).min(initial=np.ptp(values))
    middle = np.median(values)
    near = values[abs(values - middle) <= _SURE * 1.48 * np.median(abs(values - middle)) + step]
    return float(near.mean()), float(near.std())


def is_raw(stack: Stack) -> bool:
    """Whether it is a picture of beads, with a background or off centre, and not yet a kernel."""
    if min(stack.shape[1:]) < 7:
        return False
    level, noise = _background(stack)
    is_peaked = stack.max() > 2 * level or stack.max() - level > 10 * noise > 0
    is_flat = (
        np.quantile(stack, 0.4) < level + 2 * noise + 1e-9 * stack.max() and noise < 0.5 * level
    )
    has_background = is_flat and level * stack.size > 0.05 * stack.sum()
    is_noisy = stack.min() < -0.5 * noise and noise > 1e-4 * stack.max()
    bright = np.argwhere(stack - level >= (stack.max() - level) / 2)
    shift = abs(bright.mean(0) - np.array(stack.shape) // 2)
    is_off = np.any(shift > np.maximum(1.5, np.ptp(bright, axis=0) / 2))
    is_several = ndimage.label(stack.max(0) - level > _BRIGHT * (stack.max() - level))[1] > 1
    return bool(is_peaked and (has_background or is_noisy or (is_off and not is_several)))


def _centres(light: Stack) -> tuple[Float[np.ndarray, "beads 3"], float]:
    """Each bead's, at the mean place of its brighter half, and their usual width across."""
    smooth = ndimage.gaussian_filter(ndimage.median_filter(light, (1, 2, 2)), _SMOOTHING)
    labels, count = ndimage.label(smooth.max(0) > _BRIGHT * smooth.max())
    centres, widths = [], []
    for box, label in zip(ndimage.find_objects(labels), range(1, count + 1), strict=True):
        own = light[:, *box] * (labels[box] == label)
        core = (own - own.max() / 2).clip(0)
        centres.append(np.add(ndimage.center_of_mass(core), [0, box[0].start, box[1].start]))
        widths.append(2 * np.sqrt(np.sum(core.max(0) > 0) / np.pi))
    return np.array(centres), float(np.median(widths))


def _mean_bead(light: Stack) -> tuple[Stack, int]:
    """The mean of those that lie clear of the others and of the border, and their number."""
    centres, width = _centres(light)
    across = centres[:, 1:]
    apart = abs(across[:, None] - across).max(-1) + np.diag(np.full(len(centres), np.inf))
    room = np.minimum(
        apart.min(1) / 2, np.minimum(across, np.subtract(light.shape[1:], 1) - across).min(1)
    )
    reach = min(_WIDEST * width, room.max(), max(np.median(room), 2 * width))
    if not reach >= width:
        raise InputError(
            "No bead in the kernel's stack lies clear of the others and of the border. Crop the "
            "stack around one bead, with room for its wings."
        )
    centres = centres[room >= reach]
    depth = np.maximum(centres[:, 0], len(light) - 1 - centres[:, 0]).min()
    steps = np.mgrid[tuple(slice(-int(n), int(n) + 1) for n in (depth, reach, reach))]
    spline = ndimage.spline_filter(light, mode="mirror")
    beads = (
        ndimage.map_coordinates(spline, steps + c[:, None, None, None], prefilter=False)
        for c in centres
    )
    return sum(beads, np.zeros(steps.shape[1:])) / len(centres), len(centres)


def from_beads(stack: Stack) -> tuple[Stack, str]:
    """The kernel, centred and without background or noise in its wings, and what was done."""
    level, noise = _background(stack)
    bead, count = _mean_bead(stack - level)
    noise /= np.sqrt(count)
    is_wing = ndimage.gaussian_filter(bead, _SMOOTHING) < _SURE * noise
    # The wings are smoothed among themselves, or the core's light would widen them.
    total, weight = (
        ndimage.gaussian_filter(x, _SMOOTHING) for x in (bead * is_wing, 1.0 * is_wing)
    )
    kernel = np.where(is_wing, total / np.maximum(weight, 1e-9), bead)
    least = _SURE * noise / np.sqrt(np.prod(2 * np.sqrt(np.pi) * np.array(_SMOOTHING)))
    labels, middle = ndimage.label(~is_wing | (kernel > least))[0], np.array(bead.shape) // 2
    kernel = kernel.clip(0) * (labels == max(labels[*middle], 1))
    for axis, centre in enumerate(middle):
        profile = np.moveaxis(kernel, axis, 0).sum((1, 2))
        within = np.cumsum(np.bincount(abs(np.arange(len(profile)) - centre), profile))
        reach = np.searchsorted(within, _LIGHT ** (1 / 3) * within[-1])
        kernel = kernel.take(range(centre - reach, centre + reach + 1), axis)
    beads = "one bead" if count == 1 else f"the mean of {count} beads"
    return kernel, f"{beads}, centred, less a background of {level:.4g}, in {kernel.shape} voxels"
