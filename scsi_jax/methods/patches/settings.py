"""The numbers that steer a fit of patches, and what it restores.

They were chosen on two confocal frames and on simulated ones. A saved model that lacks one gets
its default, so a default must stay what such models were made with.
"""

import dataclasses
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, require_between, require_integer, require_positive

Scales = tuple[tuple[int, int, int, int], ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How patches are learnt and restored. Lengths are in pixels.

    Attributes:
        image_scales: ``(side, stride, cosines, components)`` for each Gaussian mixture: the side of
            its patches, their distance when restoring, how many of their smoothest DCT coefficients
            it models, and its most components. The first models them all. Larger patches see faint,
            wide structure.
        line_scales: The same for 1-D signals.
        volume_scales: ``(voxels, cosines, components)`` for each mixture of a stack or a movie. The
            data decide the sides of a patch of so many voxels, and which cosines are modelled.
        scale_weight: How far each later mixture moves the estimate towards its own. A part of the
            way is better than all, since their errors differ.
        temperature: Divides the log-evidence for a component. Neighbouring patches share their
            noise, so a patch's own evidence is overrated.
        rounds: Of stochastic EM, each on fresh patches.
        patches_per_component: In each round. A component needs many more than its dimension.
        last_round: A factor on that number in one more round, which sets the result.
        pixels_per_component: Small frames get fewer components, lest they learn the noise.
        patch_worth: How many independent patches those in the area of one are worth, given that
            they overlap and are mirrored. It sets how far small variances are shrunk.
        most_pixels: How many the fit reads, spread over all frames. It bounds time and memory.
        image_groups: ``(side, stride, reach)`` for non-local Bayes: the side of a patch, the
            distance between groups, and how far a group looks for similar patches.
        line_groups: The same for 1-D signals.
        group_size: Patches in a group: about as many as its covariance has rows.
        group_cosines: How many DCT coefficients are compared. The rest is mostly noise.
        group_inflation: A factor on a group's covariance. It comes from a posterior mean, which
            varies less than clean patches do.
        group_weight: The share of non-local Bayes in the result. 0 leaves it out, which is faster.
        least_noise_power: A floor on the noise's spectrum, as a share of its mean. Where smoothed
            noise has no power, the errors of its model would pass for signal.
        least_seen: The share of a patch that must be seen for it to fill its gaps.
        spike: ``(ranges, stds)``. A pixel that lies beyond its neighbours by so many of their
            ranges, and so many stds of the noise, is hot. It does not spread into a gap.
        range_margin: In stds of the noise, which no tail reaches. Values so far outside the
            measured response are left as they are.
        deblurring_tolerance: Richardson–Lucy stops once e times the steps explain less than this
            share of the posterior variance. Later steps fit only the error of the denoising.
        std_draws: Under a blur, the error map comes from so many draws.
        std_smoothing: The width over which their squares are averaged, so that few suffice.
        generation_steps: Levels of noise through which ``generate`` passes.
        most_missing: The share of missing pixels above which a network fills them better.
        noise_tolerance: The verdict rejects a simulator whose variance is off by this factor.
        image_tile: The side of the tiles in which a large image is restored. It bounds the memory.
        line_tile: The same for 1-D signals.
    """

    image_scales: Scales = ((8, 2, 64, 72), (12, 3, 88, 48), (20, 4, 80, 40))
    line_scales: Scales = ((16, 1, 16, 32), (48, 2, 32, 32), (192, 8, 32, 16))
    scale_weight: float = 0.6
    temperature: float = 2.0
    rounds: int = 12
    patches_per_component: int = 800
    last_round: int = 7
    pixels_per_component: int = 2000
    patch_worth: float = 1.5
    most_pixels: int = 2**22
    image_groups: tuple[int, int, int] = (8, 6, 10)
    line_groups: tuple[int, int, int] = (24, 16, 220)
    group_size: int = 64
    group_cosines: int = 16
    group_inflation: float = 1.5
    group_weight: float = 0.5
    least_noise_power: float = 0.02
    least_seen: float = 0.4
    spike: tuple[float, float] = (2.0, 5.0)
    range_margin: float = 30.0
    deblurring_tolerance: float = 0.02
    std_draws: int = 4
    std_smoothing: float = 1.5
    generation_steps: int = 24
    most_missing: float = 0.05
    noise_tolerance: float = 1.25
    image_tile: int = 560
    line_tile: int = 2**16 + 512
    volume_scales: tuple[tuple[int, int, int], ...] = ((64, 64, 48), (256, 64, 48), (2048, 96, 24))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(Settings):
            value = _like(field.default, getattr(self, field.name), field.name)
            object.__setattr__(self, field.name, value)
        shares = "scale_weight", "group_weight", "least_seen", "least_noise_power", "most_missing"
        require_between(0, 1, "[]", **{name: getattr(self, name) for name in shares})
        require_between(1, np.inf, "()", noise_tolerance=self.noise_tolerance)
        _require_scales("image_scales", self.image_scales, rank=2)
        _require_scales("line_scales", self.line_scales, rank=1)
        if self.volume_scales[0][0] != self.volume_scales[0][1]:
            raise InputError(
                f"volume_scales has {self.volume_scales[0]}. Give the first scale as many cosines "
                "as voxels."
            )
        require_integer(3 * self.margin(is_image=True), image_tile=self.image_tile)
        require_integer(3 * self.margin(is_image=False), line_tile=self.line_tile)

    def margin(self, is_image: bool) -> int:
        """Half of the overlap of two tiles: a little more than the default's largest patch."""
        scales = self.image_scales if is_image else self.line_scales
        return max(24 if is_image else 256, *(side for side, *_ in scales))


def _like(default: Any, value: Any, name: str) -> Any:
    """A checked value of the default's type. JSON and configs give lists in place of tuples."""
    if isinstance(default, tuple):
        has_rows = isinstance(default[0], tuple)
        if not (
            isinstance(value, tuple | list) and value and (has_rows or len(value) == len(default))
        ):
            raise InputError(f"{name} has {value!r}. Give something like {default}.")
        return tuple(_like(default[0], part, name) for part in value)
    if isinstance(default, int):
        require_integer(1, **{name: value})
    elif value != 0 or name not in ("scale_weight", "group_weight", "most_missing"):
        require_positive(**{name: value})
    if np.ndim(value):
        raise InputError(f"{name} is {value!r}. Give one number.")
    return type(default)(value)


def _require_scales(name: str, scales: Scales, rank: int) -> None:
    for i, (side, stride, cosines, _) in enumerate(scales):
        if side % stride or cosines > side**rank or (i == 0 and cosines < side**rank):
            raise InputError(
                f"{name} has {scales[i]}. Give a stride that divides the side, and up to "
                f"{side**rank} cosines. The first scale needs them all."
            )
