"""Host simulators under the conditions in which `jax.pure_callback` hangs."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.brief

SCRIPT = """
import os, sys
cores, devices = map(int, sys.argv[1:])
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

import jax, jax.numpy as jnp, numpy as np
from jax.sharding import Mesh, PartitionSpec
from scsi_jax import channels as c
from scsi_jax.core.channel import simulate_batch
from scsi_jax.channels.simulators.validation import raise_if_failed

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", devices)
jax.config.update("jax_disable_most_optimizations", True)

# Large arrays are the ones that XLA copies on its threads.
eye, key = jnp.eye(256), jax.random.key(0)
add = jax.jit(lambda x, key: x @ eye + (jax.random.bits(key) >= 0))
plain = c.from_numpy(lambda rng, x: x + 1)
with_jax = c.from_numpy(lambda rng, x: add(jnp.asarray(x) @ eye, key), workers=devices)
channel = c.chain(plain, with_jax)

def steps(x):
    def step(i, x):
        y = simulate_batch(jax.random.key(i), channel, x @ np.eye(256)).y
        return y + 0 * jax.lax.pmean(y, "devices")
    return jax.lax.fori_loop(0, 2, step, x)

split, mesh = PartitionSpec("devices"), Mesh(jax.devices(), "devices")
run = jax.jit(jax.shard_map(steps, mesh=mesh, in_specs=split, out_specs=split), donate_argnums=0)
keep_busy = jax.jit(lambda x: x @ eye @ eye)
x = jax.device_put(np.zeros((4, 256, 256), np.float32), jax.NamedSharding(mesh, split))
for _ in range(5):
    x = run(keep_busy(x))
x = np.asarray(x)
raise_if_failed(channel)
print(x.min(), x.max())
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot limit the cores")
@pytest.mark.parametrize(
    ("cores", "devices"), [(1, 1), pytest.param(1, 2, marks=pytest.mark.versions), (2, 2)]
)
def test_nothing_hangs(cores, devices):
    command = [sys.executable, "-c", SCRIPT, str(cores), str(devices)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.stdout.split() == ["20.0", "20.0"], result.stderr
