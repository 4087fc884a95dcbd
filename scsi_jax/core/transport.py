"""The backward transport Φ, from ``t = 1`` to ``t = 0``.

    ODE   dX = b(t, X) dt
    SDE   dX = [b(t, X) + (ε_t / γ_t) g(t, X)] dt + √(2 ε_t) dW

Diffrax's solvers step forwards in ``s = 1 − t``.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.core.discrete import Unmasking, cross_entropy, moments, unmask
from scsi_jax.core.interpolants import (
    Interpolant,
    derivative,
    epsilon_over_gamma,
    linear_interpolant,
)
from scsi_jax.core.losses import combined_drift_loss, denoiser_loss, drift_loss
from scsi_jax.errors import InputError, require_choice, require_integer

SOLVERS: dict[str, Any] = {  # A bounded loop over the stages can be differentiated in both modes.
    "midpoint": functools.partial(diffrax.Midpoint, scan_kind="bounded"),
    "euler": diffrax.Euler,
    "heun": functools.partial(diffrax.Heun, scan_kind="bounded"),
}
DYNAMICS = ("ode", "sde", "sde_separate")

Field = Callable[[Float[Array, "batch *signal"], Float[Array, " batch"]], Any]
"""``field(x, t)``: an array like ``x``, or the pair ``(b, g)`` for ``"sde_separate"``."""


@dataclasses.dataclass(frozen=True)
class Transport:
    """Which equation carries observations to ``t = 0``, and how it is solved.

    Attributes:
        interpolant: The path whose fields are learnt.
        dynamics: ``"ode"`` learns the drift, ``"sde"`` the combined drift, and
            ``"sde_separate"`` the drift and the denoiser.
        solver: ``"midpoint"``, ``"euler"`` or ``"heun"``. The outer loop amplifies a solver's
            bias, so Euler needs many more network calls than midpoint for the same result.
        steps: The number of steps.
        times: Their ``steps + 1`` ends, falling from 1 to 0. By default they are evenly spaced.
    """

    interpolant: Interpolant = dataclasses.field(default_factory=linear_interpolant)
    dynamics: str = "ode"
    solver: str = "midpoint"
    steps: int = 8
    times: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        require_choice(DYNAMICS, dynamics=self.dynamics)
        require_choice(SOLVERS, solver=self.solver)
        require_integer(1, steps=self.steps)
        if self.times is not None and (len(self.times), self.times[:1], self.times[-1:]) != (
            (self.steps + 1, (1,), (0,))
        ):
            raise InputError(f"times is {self.times}. Give {self.steps + 1}, falling from 1 to 0.")


def field_loss(transport: Transport | Unmasking, output: Any, sample: Any) -> Scalar:
    """The loss whose minimiser is the field that this transport needs, at its kind of points."""
    if isinstance(transport, Unmasking):
        return cross_entropy(output, sample)
    if transport.dynamics == "ode":
        return drift_loss(output, sample, transport.interpolant)
    if transport.dynamics == "sde":
        return combined_drift_loss(output, sample, transport.interpolant)
    b, g = output
    return drift_loss(b, sample, transport.interpolant) + denoiser_loss(g, sample)


def solve(
    key: PRNGKeyArray,
    transport: Transport | Unmasking,
    field: Field,
    x1: Float[Array, "batch *signal"],
) -> Float[Array, "batch *signal"]:
    """Carry a batch from ``t = 1`` to ``t = 0``. The ODE ignores ``key``.

    An ODE or an SDE can be differentiated in both modes, in ``x1`` and in whatever ``field`` closes
    over.
    """
    if isinstance(transport, Unmasking):
        return unmask(key, transport, field, x1)
    x1 = jnp.asarray(x1)  # NumPy's float64 becomes JAX's own type.

    def drift(s: Any, x: Float[Array, " flat"], _: Any) -> Float[Array, " flat"]:
        v = field(x.reshape(x1.shape), jnp.full(len(x1), 1 - s, x1.dtype))
        if transport.dynamics == "sde_separate":
            b, g = v
            v = b + epsilon_over_gamma(transport.interpolant, 1 - s) * g
        return -v.ravel()

    def diffusion(s: Any, x: Float[Array, " flat"], _: Any) -> lineax.DiagonalLinearOperator:
        # A plain vector would be contracted with the noise, giving all coordinates one draw.
        epsilon = jnp.maximum(transport.interpolant.epsilon(1 - s), 0)
        return lineax.DiagonalLinearOperator(jnp.full_like(x, jnp.sqrt(2 * epsilon)))

    terms: Any = diffrax.ODETerm(drift)
    if transport.dynamics != "ode":
        noise = diffrax.UnsafeBrownianPath((x1.size,), key)
        terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(diffusion, noise))
    solver = SOLVERS[transport.solver]()

    def step(x: Float[Array, " flat"], ends: tuple[Any, Any]) -> tuple[Array, None]:
        state = solver.init(terms, *ends, x, None)
        return solver.step(terms, *ends, x, None, state, False)[0], None

    # diffeqsolve offers forward or reverse derivatives of an SDE, and a scan has both.
    s = _ends(transport, x1.dtype)
    return jax.lax.scan(step, x1.ravel(), (s[:-1], s[1:]))[0].reshape(x1.shape)


def _ends(transport: Transport, dtype: Any) -> Float[np.ndarray, " ends"]:
    """Those of the steps in ``s``. Their last bits seed the SDE's noise."""
    dtype = jnp.result_type(dtype, jnp.float32)
    if transport.times is not None:
        return 1 - np.array(transport.times, dtype)
    return np.append(np.arange(transport.steps, dtype=dtype) * (1 / transport.steps), dtype.type(1))


def posterior_mean(
    transport: Transport | Unmasking, field: Field, x1: Float[Array, "batch *signal"]
) -> Float[Array, "batch *signal"]:
    """``E[x_0 | x_1]`` in one call, from ``b(1, x_1) = α'_1 E[x_0 | x_1] + β'_1 x_1``.

    The combined drift equals ``b`` at ``t = 1`` only if ``ε_1 = 0``.
    """
    x1 = jnp.asarray(x1)
    one = jnp.ones((), x1.dtype)
    b = field(x1, jnp.full(len(x1), one))
    if isinstance(transport, Unmasking):
        return moments(b)[0]
    b = b[0] if transport.dynamics == "sde_separate" else b
    alpha, beta, _, _ = transport.interpolant
    return (b - derivative(beta, one) * x1) / derivative(alpha, one)


class Shortcut(NamedTuple):
    """A solver of two calls for the linear interpolant's ODE, with weights fitted to one model.

        b_1 = b(1, x_1),    b_2 = b(1 − stride, x_1 − stride · b_1)
        x_0 = (x_1 − b_1) + turn · (b_1 − b_2) + slope · b_1

    The first term is the posterior mean. One midpoint step is ``Shortcut(0.5, 1, 0)``.
    """

    stride: float
    turn: float
    slope: float


def two_calls(
    field: Field, x1: Float[Array, "batch *signal"], stride: float | Scalar
) -> tuple[Float[Array, "batch *signal"], ...]:
    """The three terms of a `Shortcut`, without their weights."""
    b1 = field(x1, jnp.ones(len(x1), x1.dtype))
    b2 = field(x1 - stride * b1, jnp.full(len(x1), 1 - stride, x1.dtype))
    return x1 - b1, b1 - b2, b1
