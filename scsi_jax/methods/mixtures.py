"""The two shortcuts: Gaussian mixtures for the rows of a table, and for the patches of images."""

import dataclasses
from typing import ClassVar

from scsi_jax.errors import InputError, warn
from scsi_jax.methods.mixture.method import fit_mixture
from scsi_jax.methods.patches.method import fit_patches
from scsi_jax.methods.problem import Problem
from scsi_jax.model import Model
from scsi_jax.store.folder import Folder


def _require_no_network(problem: Problem, name: str) -> None:
    if problem.asks_for_a_network:
        given = [*problem.overrides, "warm_start" if problem.warm_start else "clean"][0]
        raise InputError(
            f'The method "{name}" trains no network, so it cannot follow {given}. Leave that out, '
            'or give method="scsi".'
        )


def _warn_of_callback(problem: Problem) -> None:
    if problem.callback:
        warn(
            "The callback was not called: a mixture was fitted, which takes no training steps. "
            'To train a network, give method="scsi".'
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianMixture:
    """A mixture of Gaussians for the rows of a table. It chooses its own number of components.

    Attributes:
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "mixture"
    reason: str = dataclasses.field(default="", compare=False)

    def fit(self, problem: Problem, folder: Folder) -> tuple[Model, Problem]:
        """See `Method.fit`."""
        _require_no_network(problem, self.name)
        for shape in (problem.schema.shape, problem.shape):
            if len(shape) > 1:
                raise InputError(
                    f'The method "mixture" takes the rows of a table, but one example has shape '
                    f'{shape}. Give method="scsi", or for large images method="patches".'
                )
        problem = problem.without_outliers()
        model = fit_mixture(problem, folder)
        model.method = self
        _warn_of_callback(problem)
        return model, problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patches:
    """Mixtures of Gaussians for the patches of large images or long signals, under blur and noise.

    Attributes:
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "patches"
    reason: str = dataclasses.field(default="", compare=False)

    def fit(self, problem: Problem, folder: Folder) -> tuple[Model, Problem]:
        """See `Method.fit`."""
        _require_no_network(problem, self.name)
        model = fit_patches(problem, folder)
        model.method = self
        _warn_of_callback(problem)
        return model, problem
