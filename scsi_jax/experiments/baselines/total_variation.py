"""Compressed sensing with isotropic total variation, by Chambolle and Pock's primal-dual method.

    minimise ½ ‖A x − y‖² + weight · Σ |∇x|

Both terms are dualised, so one iteration serves any number of coils.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Scalar

from scsi_jax.channels.encoding import Image, Scan


def _gradient(x: Image) -> Complex[Array, "2 H W"]:
    return jnp.stack([jnp.roll(x, -1, axis) - x for axis in (0, 1)])


def _gradient_adjoint(p: Complex[Array, "2 H W"]) -> Image:
    return jnp.roll(p[0], 1, 0) - p[0] + jnp.roll(p[1], 1, 1) - p[1]


def total_variation(scan: Scan, weight: Scalar | float, iterations: int = 600) -> Image:
    """The minimiser, for maps whose squares sum to 1 or less, and an image of about unit size."""
    # The dual variables are of the size of the weight, and the steps follow their variables' sizes.
    tau = 0.05 / weight
    data_step, gradient_step = 0.5 / tau, 0.5 / (8 * tau)  # 1 and 8 are the squared norms

    def iterate(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, ahead, p, q = state
        p += gradient_step * _gradient(ahead)
        p /= jnp.maximum(1, jnp.linalg.norm(p, axis=0) / weight)
        q = (q + data_step * (scan.mask * scan.transform(ahead) - scan.data)) / (1 + data_step)
        step = tau * (_gradient_adjoint(p) + scan.adjoint(q))
        return x - step, x - 2 * step, p, q

    x = scan.adjoint(scan.data)
    return jax.lax.fori_loop(0, iterations, iterate, (x, x, 0 * _gradient(x), 0 * scan.data))[0]
