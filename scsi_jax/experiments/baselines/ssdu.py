"""SSDU (Yaman et al., 2020): an unrolled network that learns to predict k-space from the rest.

Each step parts a scan's samples at random. The network gets one part, and its image is scored on
the other. At the end it gets them all. Here the parts are drawn afresh each time, as in multi-mask
SSDU, and the loss is the squared error, which suits PSNR.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.encoding import Scan, as_image
from scsi_jax.core import Algorithm, Info, Regression, State
from scsi_jax.core import regression as regress
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.flows.unrolled import UnrolledFlow
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.methods.scsi.training.optimizers import make_optimizer
from scsi_jax.methods.scsi.training.sharding import AXIS, training_mesh
from scsi_jax.observations.observations import Observations

_KEPT = 2  # frequencies on each side of zero, which the network always gets, as in the paper
_ALWAYS = 1 - 1e-6  # as the share of the steps at t = 1, where the network gives its mean


def parted(key: PRNGKeyArray, scan: Scan, share: float) -> tuple[Scan, Scan]:
    """What the network gets, and the ``share`` of the samples that it is scored on."""
    down, across = (abs(np.fft.fftfreq(n, 1 / n) + 0.5) < _KEPT for n in scan.mask.shape)
    is_scored = jax.random.bernoulli(key, share, scan.mask.shape) & ~np.outer(down, across)
    given, scored = (Scan(scan.data * m, scan.mask * m, scan.maps) for m in (~is_scored, is_scored))
    return given, scored


def _misfit(error: Float[Array, "*signal"], scored: Scan) -> Float[Array, "2 coil H W"]:
    """The pairs' clean end is 0, so the drift's error is minus the estimate."""
    gap = scored.data + scored.mask * scored.transform(as_image(error))
    return jnp.stack([gap.real, gap.imag]) / jnp.sqrt(scored.mask.mean())


def train_ssdu(
    flow: UnrolledFlow, observations: Observations, steps: int, share: float = 0.4, seed: int = 0
) -> Network:
    """With the network, the optimiser and the batch size of ``flow``. Use the result's ``mean``."""
    flow = dataclasses.replace(flow, recipe=flow.recipe.override({"train.steps": steps}))
    recipe = flow.recipe.train
    regression = Regression(
        flow.field,
        make_optimizer(recipe),
        ema_decay=recipe.ema_decay,
        endpoint_share=_ALWAYS,
        axis_name=AXIS,
        by_example=flow.runs_by_example,
        weighting=jax.vmap(_misfit),
    )

    def step(key: PRNGKeyArray, state: State, batch: Batch) -> tuple[State, Info]:
        keys, scans = jax.random.split(key, 1 + len(batch.y)), flow.lift(batch).guess.scan
        given, scored = jax.vmap(parted, (0, 0, None))(keys[1:], scans, share)
        batch = batch._replace(guess=jax.vmap(flow.prepared)(given))
        pairs = regress.Pairs(0 * batch.guess.start, batch.guess.start, batch, scored)  # type: ignore[arg-type]
        return regress.update(keys[0], regression, state, pairs)

    algorithm = Algorithm(lambda key, params, batch: regress.init(regression, params), step)
    size = recipe.batch_size
    job = Job(flow, algorithm, training_mesh(size), observations, size, seed, restores=True)
    return Network(flow, train(job, progress=False).ema)
