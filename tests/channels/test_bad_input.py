import jax
import numpy as np
import pytest

from scsi_jax import channels as c
from scsi_jax import observe
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief


@pytest.mark.parametrize(
    ("factory", "arguments", "message"),
    [
        (c.gaussian_noise, [-1], "std is -1"),
        (c.gaussian_noise, [np.nan], "std is nan"),
        (c.gaussian_noise, ["0.5"], "std is '0.5'"),
        (c.poisson_noise, [0], "peak is 0"),
        (c.additive_poisson_noise, [-1], "rate is -1"),
        (c.additive_poisson_noise, [[1, 2]], "one number"),
        (c.random_mask, [1], "rate is 1"),
        (c.block_mask, [2.5], "whole number"),
        (c.block_mask, [2, 0], "count is 0"),
        (c.gaussian_blur, [np.inf], "std is inf"),
        (c.gaussian_blur, [[1, 2, 3, 4]], "one number"),
        (c.motion_blur, [4], "odd"),
        (c.random_projection, [0], "rank is 0"),
        (c.jpeg, [0.1, 1], "whole number"),
        (c.jpeg, [10, 101], "max_quality is 101"),
        (c.jpeg, [30, 10], "Swap"),
        (c.jpeg, [10, 30, "444"], "4:4:4"),
        (c.spectrograph, [1 / 50, 1, 2], "wider than the whole spectrum"),
        (c.spectrograph, [50, 2, 1], "Swap"),
        (c.spectrograph, [50, 0, 1], "min_snr is 0"),
        (c.chain, [], "no channels"),
        (c.chain, [c.gaussian_noise], "Expected a channel"),
        (c.from_numpy, ["sim.py:observe"], "not a function"),
        (c.from_numpy, [lambda x: x], r"test_bad_input.py:\d+.*fn\(rng, x\)"),
        (c.from_jax, [lambda x: x], r"fn\(key, x\)"),
    ],
)
def test_bad_parameter(factory, arguments, message):
    with pytest.raises(InputError, match=message):
        factory(*arguments)


@pytest.mark.parametrize(
    ("channel", "shape", "message"),
    [
        (c.gaussian_noise(1), (), "examples along the first"),
        (c.gaussian_noise([1, 2]), (3,), "does not fit"),
        (c.additive_poisson_noise(1, [1, 2]), (8, 8, 3), "does not fit"),
        (c.gaussian_blur(9), (8, 8), "wider than"),
        (c.motion_blur(3), (64,), "needs images"),
        (c.motion_blur(5), (3, 32, 32), "needs images"),
        (c.block_mask(9), (8, 20), "smaller size"),
        (c.block_mask(8), (8, 8, 3), "leave some"),
        (c.jpeg(1, 9), (64,), "needs images"),
        (c.jpeg(1, 9), (8, 8, 4), "needs images"),
        (c.random_projection(3), (2,), "only 2 values"),
        (c.random_projection(1500), (32, 32, 3), "random_mask"),
        (c.spectrograph(50, 1, 2), (64, 2), "needs spectra"),
    ],
)
def test_wrong_shape_is_refused_while_tracing(channel, shape, message):
    x = jax.ShapeDtypeStruct((2, *shape), np.float32)
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda x: observe(jax.random.key(0), channel, x), x)
