"""From the argument ``method`` to a method, and from a saved model back to its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from scsi_jax.errors import InputError
from scsi_jax.methods.mixture.method import suits
from scsi_jax.methods.mixtures import GaussianMixture, Patches
from scsi_jax.methods.patches.method import UnsuitedError, cut_into_patches, suits_patches
from scsi_jax.methods.patches.model import Frames
from scsi_jax.methods.problem import Problem, calls
from scsi_jax.methods.protocol import Method
from scsi_jax.methods.scsi.method import SCSI, as_used
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.model import Model
from scsi_jax.store.folder import Folder

_BY_NAME: dict[str, Any] = {method.name: method for method in (SCSI, GaussianMixture, Patches)}
_ASKED = "it was asked for"


def auto(problem: Problem, folder: Folder) -> tuple[Model, Problem]:
    """Fit a mixture where one is known to be faster and as good, and else a network."""
    before, refusal = calls(problem.channel), None
    if suits_patches(problem):
        try:
            return Patches(reason="the examples are large frames").fit(problem, folder)
        except UnsuitedError as error:
            refusal = error
    if patches := cut_into_patches(problem, folder, refusal):
        problem, is_mixture, reason = patches, False, suits(problem)[1]
    else:
        problem = problem.without_outliers()
        is_mixture, reason = suits(problem)
        problem = problem.charged(calls(problem.channel) - before)
    if refusal:
        reason = f"mixtures of patches do not serve. {refusal.__cause__}".removesuffix(".")
    return (GaussianMixture if is_mixture else SCSI)(reason=reason).fit(problem, folder)


def read_method(given: Any) -> Method | None:
    """``None`` stands for `auto`."""
    if isinstance(given, str) and given in ("auto", *_BY_NAME):
        return None if given == "auto" else _BY_NAME[given](reason=_ASKED)
    if isinstance(given, SCSI | GaussianMixture | Patches):
        return dataclasses.replace(given, reason=_ASKED)
    if isinstance(given, type):
        raise InputError(f"method is a class. Give an object of it, as in {given.__name__}().")
    if not (isinstance(given, Method) and isinstance(given.name, str) and given.name):
        raise InputError(
            f'method is {given!r}. Give "auto", "scsi", "mixture" or "patches", or an object with '
            "a name and a fit, such as scsi.methods.SCSI()."
        )
    return given


def saved_method(header: Mapping[str, Any], model: Model, network: Any) -> Method | None:
    """The built-in method that makes this kind of model. Older files do not say why it was used."""
    if (about := header.get("method", {})) is None:
        return None
    method = (
        SCSI if "recipe" in header else Patches if isinstance(model, Frames) else GaussianMixture
    )
    name = about.get("name", method.name)
    reason = about.get("reason", "") if name == method.name else f'the method "{name}" used it'
    if "recipe" not in header:
        return method(reason=reason)
    recipe = Recipe().override(header["recipe"])
    return as_used(SCSI(network=network, reason=reason), recipe, "custom_optimizer" in header)
