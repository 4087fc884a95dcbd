"""The tuned numbers of the Gaussian mixture method. They are saved with its model."""

import dataclasses
from numbers import Real
from typing import Any

from scsi_jax.errors import InputError, require_between, require_integer, require_non_negative


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How a mixture is chosen, fitted and sampled.

    A *margin* is in standard errors of the held-out log-likelihood, and a *prior* weighs as much
    as that many rows.

    Attributes:
        components: The sizes that cross-validation chooses from, in rising order. The larger ones
            are fitted only while the score still rises.
        folds: Each size is fitted so many times, each time without the rows that then score it.
        parsimony_margin: The smallest size is the law if it trails the best by no more. Under
            noise, a larger one often leads by luck alone.
        averaging_margin: Smaller sizes within this of the best are averaged with it, which smooths.
        warped_margin: The share of a warped Gaussian falls to zero as it trails by this much. It
            is tried for one or two columns, and not at all if this is 0.
        warped_gain: The nats by which it must beat the smallest size. One true Gaussian in
            fifty gains 2 by luck.
        arcsinh_margin: By how much a logarithm-like scale for skewed columns must win.
        width_prior: Against thin components. Noise hides a width, and the plain maximum of the
            likelihood is then a point or a sheet.
        weight_prior: Against light components, which would fit a few rows each.
        covariate_prior: Against a dependence on the covariates.
        detection_prior: Against components that hide where nothing is detected.
        adam_steps: Those of each maximisation of the likelihood.
        learning_rate: Adam's peak rate, in units of each component's first width.
        em_rounds: The most rounds of Monte Carlo EM, where the likelihood has no closed form.
        em_tolerance: The rounds stop when held-out rows gain fewer nats each.
        em_rows: The most rows that they use, since each needs its own posterior draws.
        defensive_share: The share of a broad Gaussian in the law that those draws come from, so
            that no row is stranded where the last law had nothing.
        pool_size: Draws of the law that importance sampling weighs for each row. It is a power of
            two, and rows with facts of their own get an eighth or a quarter of it.
        chains: Posterior draws for each row at a time. One or two columns get twice as many.
        mcmc_steps: Metropolis steps for each column, for rows that the pool serves badly. Raise it
            for precise measurements of many columns, whose draws otherwise come out too wide.
        mean_draws: The draws behind a posterior mean that has no closed form. With 128 its error
            is a tenth of the posterior's spread.
        transport_steps: Those of the ODE solver with which `restore` follows the exact drift.
        bounds_tolerance: Closed forms serve while the bounds cut off no larger share of the law.
        emulator_width: That of the network which learns the likelihood of a black box.
        emulator_depth: Its hidden layers.
        emulator_components: The size of the mixture that it predicts for ``y``.
        emulator_steps: Its most training steps. It takes fewer if 20 passes over the pairs do.
        emulator_batch_size: Pairs in each of those steps.
        emulator_learning_rate: Adam's peak rate for it.
        emulator_rounds: The most emulators in a fit. Each learns around the law of the one before.
        verdict_share: The share of ``max_simulations`` that is left for the verdict.
    """

    components: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 10, 14, 24)
    folds: int = 4
    parsimony_margin: float = 1.3
    averaging_margin: float = 2.0
    warped_margin: float = 1.5
    warped_gain: float = 2.0
    arcsinh_margin: float = 2.0
    width_prior: float = 1.0
    weight_prior: float = 2.0
    covariate_prior: float = 1.0
    detection_prior: float = 4.0
    adam_steps: int = 600
    learning_rate: float = 0.04
    em_rounds: int = 6
    em_tolerance: float = 0.003
    em_rows: int = 40_000
    defensive_share: float = 0.05
    pool_size: int = 1024
    chains: int = 16
    mcmc_steps: int = 10
    mean_draws: int = 128
    transport_steps: int = 12
    bounds_tolerance: float = 0.005
    emulator_width: int = 64
    emulator_depth: int = 3
    emulator_components: int = 8
    emulator_steps: int = 4000
    emulator_batch_size: int = 256
    emulator_learning_rate: float = 6e-3
    emulator_rounds: int = 4
    verdict_share: float = 0.15

    def __post_init__(self) -> None:
        least = {"folds": 2, "adam_steps": 2, "em_rows": 100, "chains": 3}
        for field in dataclasses.fields(Settings):
            value = {field.name: (number := getattr(self, field.name))}
            if field.type is int:
                require_integer(least.get(field.name, 1), **value)
                object.__setattr__(self, field.name, int(number))
            elif field.type is float:
                if not isinstance(number, Real):
                    raise InputError(f"{field.name} is {number!r}. Give one number.")
                is_share = field.name.endswith(("_share", "_rate"))
                require_between(0, 1, "()", **value) if is_share else require_non_negative(**value)
                object.__setattr__(self, field.name, float(number))
        if self.pool_size.bit_count() > 1 or not 32 * self.chains <= self.pool_size <= 2**14:
            raise InputError(
                f"pool_size is {self.pool_size}. Give a power of two from {32 * self.chains}, "
                f"which is 32 times chains, to {2**14}."
            )
        is_many = isinstance(self.components, tuple | list | range)
        sizes: Any = tuple(self.components) if is_many else (self.components,)
        for size in sizes:
            require_integer(1, components=size)
        if not sizes or list(sizes) != sorted(set(sizes)):
            raise InputError(f"components is {sizes}. Give sizes that rise, such as (1, 2, 4).")
        object.__setattr__(self, "components", tuple(map(int, sizes)))
