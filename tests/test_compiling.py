import jax
import jax.numpy as jnp
import pytest

from scsi_jax.compiling import jit_precise


@pytest.mark.versions
def test_results_are_computed_in_full_precision_unless_the_user_chose_another():
    x, square = jnp.eye(2), jit_precise(lambda x: x @ x)
    assert "HIGHEST" in square.lower(x).as_text()
    assert (square(2 * x) == 4 * x).all()
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in square.lower(x).as_text()
