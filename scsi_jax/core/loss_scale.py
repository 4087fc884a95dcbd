"""Dynamic loss scaling (Micikevicius et al., 2018), for networks that compute in float16.

The derivative of a mean over 10⁵ values is near 10⁻⁵, where float16 has few digits left. So the
loss is multiplied by a power of two before it is differentiated, and the gradient is divided by
that in float32. The factor halves whenever the gradient overflows, and is raised again later.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

_FIRST, _LEAST, _MOST = 2.0**15, 1.0, 2.0**24
_STEPS_TO_DOUBLE = 500  # An overflow costs a step, so this loses one step in so many at the most.


class LossScale(NamedTuple):
    """The factor, and the number of steps since it changed."""

    factor: Scalar
    age: Int[Array, ""]

    @classmethod
    def first(cls) -> "LossScale":
        return cls(jnp.float32(_FIRST), jnp.int32(0))

    def overflowed(self, loss: Scalar, gradient_norm: Scalar) -> Bool[Array, ""]:
        """Whether a lower factor may mend this step. One whose loss is not finite is a fault."""
        return jnp.isfinite(loss) & ~jnp.isfinite(gradient_norm) & (self.factor > _LEAST)

    def after(self, overflowed: Bool[Array, ""]) -> "LossScale":
        """That for the next step."""
        is_due = self.age + 1 >= _STEPS_TO_DOUBLE
        factor = self.factor * jnp.where(overflowed, 0.5, jnp.where(is_due, 2.0, 1.0))
        age = jnp.where(overflowed | is_due, 0, self.age + 1)
        return LossScale(jnp.minimum(factor, _MOST).astype(jnp.float32), age)
