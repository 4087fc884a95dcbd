"""From the argument ``method`` to a method, and from a saved model back to its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scsi_jax.errors import InputError
from scsi_jax.methods.law import CUSTOM, Law
from scsi_jax.methods.mixture.method import GaussianMixture, suits
from scsi_jax.methods.patches.method import Patches, measured
from scsi_jax.methods.patches.routing import UnsuitedError, cut_into_patches, suits_patches
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.protocol import Method
from scsi_jax.methods.scsi.laws import law_for
from scsi_jax.methods.scsi.method import SCSI
from scsi_jax.methods.setup import settings_of, with_reason, with_settings

_BY_NAME: dict[str, Any] = {method.name: method for method in (SCSI, GaussianMixture, Patches)}
_BY_KIND: dict[str, Any] = {
    **dict.fromkeys(("restorer", "posterior", "generator", "categorical"), SCSI),
    **dict.fromkeys(("mixture", "mixture_posterior"), GaussianMixture),
    "frames": Patches,
}
_OF_A_LAW = "posterior", "generate", "state", "from_state"
_ASKED = "it was asked for"


def auto(problem: Problem) -> tuple[Method, Problem]:
    """A mixture where one is known to be faster and as good, and else a network.

    The problem is returned as `prepared` would give it, since choosing has done that work.
    """
    before, refusal = problem.channel.runner.calls, None
    if suits_patches(problem):
        try:
            return Patches(reason="the examples are large frames"), measured(problem)
        except UnsuitedError as error:
            refusal = error
    problem = cut_into_patches(problem, refusal) or problem.without_outliers()
    is_mixture, reason = suits(problem)
    if refusal:
        reason = f"mixtures of patches do not serve. {refusal.__cause__}".removesuffix(".")
    problem = problem.charged(problem.channel.runner.calls - before)
    method = GaussianMixture if is_mixture and not problem.is_cut else SCSI
    return method(reason=reason), problem


def prepared(method: Method, problem: Problem) -> Problem:
    """The problem as the method learns from it: without gross outliers, or cut into patches."""
    if isinstance(method, Patches):
        return problem
    return (isinstance(method, SCSI) and cut_into_patches(problem)) or problem.without_outliers()


def read_method(given: Any) -> Method | None:
    """``None`` stands for `auto`."""
    if isinstance(given, str) and given in ("auto", *_BY_NAME):
        return None if given == "auto" else _BY_NAME[given](reason=_ASKED)
    if isinstance(given, type):
        raise InputError(f"method is a class. Give an object of it, as in {given.__name__}().")
    if hasattr(given, "fit") and (lacking := [k for k in ("name", "law") if not hasattr(given, k)]):
        raise InputError(f"The method has no {lacking[0]}. Give it a name, a law and a fit.")
    if not (isinstance(given, Method) and isinstance(given.name, str) and given.name):
        raise InputError(
            f'method is {given!r}. Give "auto", "scsi", "mixture" or "patches", or an object with '
            "a name, a law and a fit, such as scsi.methods.SCSI()."
        )
    if given.name in ("auto", *_BY_NAME) and not isinstance(given, _BY_NAME.get(given.name, ())):
        raise InputError(f'The name "{given.name}" is taken. Give your method another.')
    if not (isinstance(given.law, type) and issubclass(given.law, Law)):
        raise InputError(f"method.law is {given.law!r}. Give a subclass of scsi.methods.Law.")
    own = {name for base in given.law.__mro__ if base is not Law for name in vars(base)}
    if lacking := [name for name in _OF_A_LAW if name not in own]:
        raise InputError(f"{given.law.__name__} has no {' and no '.join(lacking)}. Add that.")
    return with_reason(given, _ASKED)


def identifying_settings(method: Method | None) -> dict[str, Any]:
    """Those by which a work directory tells runs apart. A later release may change our defaults."""
    if method is None:
        return {}
    defaults = settings_of(_BY_NAME[method.name]()) if method.name in _BY_NAME else {}
    changed = {k: v for k, v in settings_of(method).items() if (k, v) not in defaults.items()}
    return {f"{method.name}.{key}": value for key, value in changed.items()}


def saved_method(
    header: Mapping[str, Any], path: Path, given: Any = None, network: Any = None
) -> tuple[Any, type[Law]]:
    """The method of a saved model with its settings, if it has one, and the class of its law.

    Args:
        given: The user's, for a method from outside the package.
        network: The user's module, for a model that was fitted with one.
    """
    kind, about = header["kind"], header.get("method", {})  # Older files say nothing about it.
    if network is not None and "custom_network" not in header:
        raise InputError(f"{path} was fitted with no network of your own. Leave out network=.")
    if kind == CUSTOM:
        if (method := given and read_method(given)) is None or method.name != about["name"]:
            raise InputError(
                f'{path} was fitted with your own method, "{about["name"]}", whose code is not '
                "saved. Open it in Python, with scsi.load(path, method=method)."
            )
    elif kind not in _BY_KIND:
        raise InputError(f"{path} holds a model of the kind {kind!r}. Upgrade scsi-jax.")
    elif _BY_KIND[kind] is SCSI:
        method = SCSI(network=getattr(given, "network", None) if network is None else network)
    else:
        method = _BY_KIND[kind]()
    law = law_for(kind) if _BY_KIND.get(kind) is SCSI else method.law
    if about is None:
        return None, law
    method = with_settings(method, about.get("settings", {}))
    return with_reason(method, about.get("reason", "")), law
