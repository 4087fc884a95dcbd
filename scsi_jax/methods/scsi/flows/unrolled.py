"""The flow of a channel with an ``operator``: lifted, and held to the data inside its network."""

import dataclasses
import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.encoding import Scan, as_image, as_signal
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.flows.flow import Call, Flow, build_network
from scsi_jax.methods.scsi.flows.lifted import LiftedFlow
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.gated import GatedNet
from scsi_jax.networks.resampling import Features
from scsi_jax.networks.unrolled import GATES, MEMORY, Stage, in_patches, unrolled

_SMOOTH = 0.05  # cycles a pixel: about the band that scanners sample in full
_LARGEST_FACT = 4  # numbers in a row. Larger ones are masks and maps, which the operator reads.


class Prepared(NamedTuple):
    """An observation in standard units, and its linear reconstruction."""

    scan: Scan
    start: Float[Array, "*signal"]


def is_told(values: Any, batch: Batch) -> bool:
    """Whether the network gets this one of the batch's conditions."""
    return values.size <= _LARGEST_FACT * len(values) or values is batch.covariates


def smooth_phase(x: Features) -> Features:
    """The cosine and the sine of the phase of the images' low frequencies."""
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in x.shape[1:3]))
    window = np.exp(-squares / (2 * _SMOOTH**2)).astype(np.float32)
    angle = jax.vmap(lambda image: jnp.fft.ifft2(window * jnp.fft.fft2(as_image(image))))(x)
    pairs = jnp.stack([angle.real, angle.imag], axis=-1)
    return pairs * jax.lax.rsqrt(jnp.sum(pairs**2, axis=-1, keepdims=True) + 1e-12)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class UnrolledFlow(LiftedFlow):
    """`Batch.guess` is `Prepared`, and ``drift_scale`` is the noise of ``y`` in the units of ``x``.

    Its units have no shift, and one scale for both parts, so that the operator stays linear.
    """

    @property
    def runs_by_example(self) -> bool:
        module = None if self.custom else self._module("")
        return isinstance(module, GatedNet) and module.runs_by_example(self.grid)

    @property
    def has_noisy_mean(self) -> bool:
        return False

    @property
    def is_exact(self) -> bool:
        return False

    def prepared(self, scan: Scan) -> Prepared:
        return Prepared(scan, scan.estimate(self.shape))

    def _lift_one(self, row: Batch) -> Batch:
        y = row.y * np.float32(self.y_units.scale / self.units.scale)
        y = y if row.mask is None else jnp.where(row.mask > 0, y, 0)
        scan = self.channel.structure.operator.scan(row._replace(y=y))
        return row._replace(guess=self.prepared(scan))

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        return row.guess.start + self.residual_scale * jax.random.normal(key, self.shape)

    @property
    def exchanges_facts(self) -> None:
        """Its examples keep their coils. In training, `resampling` gives them new masks."""
        return None

    def facts_to_simulate(self, known: Any) -> Any:
        """Each example keeps its coils, and gets the next row's mask."""
        maps = self.channel.structure.operator.known_maps(self.schema.zeros()._replace(known=known))
        return jax.tree.map(lambda a: a if a is maps else np.roll(a, 1, axis=0), known)

    def example(self) -> tuple[Array, Batch]:
        x, batch = Flow.example(self)
        return x, self.lift(batch)

    def _module(self, name: str) -> nn.Module:
        channels, side = math.prod(self.shape[2:]), self.recipe.network.patch
        recipe = self.recipe.override({"network.patch": 1, "network.precondition": False})
        return build_network(recipe, (channels + GATES) * side**2 + MEMORY, 0)

    def _condition(self, batch: Batch) -> Condition:
        facts = zip(batch.conditions, self.fact_units, strict=True)
        vectors = [
            jnp.arcsinh((values - shift) / scale).astype(jnp.float32).reshape(len(values), -1)
            for values, (shift, scale) in facts
            if is_told(values, batch)
        ]
        return Condition(vector=jnp.concatenate(vectors, axis=-1) if vectors else None)

    def _stage(self, call: Call, t: Float[Array, " batch"], condition: Condition) -> Stage:
        def own(k: int, x: Features, innovation: Features) -> Features:
            """The user's network serves in every stage, and has no gates."""
            u = call("drift", x, t, condition.with_image(innovation))
            return jnp.pad(u, [(0, 0), (0, 0), (0, 0), (0, GATES)])

        if self.custom:
            return own
        side = self.recipe.network.patch
        return in_patches(lambda k, h: call(f"stage_{k}", h, t, condition), side)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        (scans, start), point = batch.guess, self._on_grid(x)
        start = self._on_grid(start)

        def correction(scan: Scan, image: Features) -> Features:
            return as_signal(scan.correction(as_image(image)), image.shape)

        b = unrolled(
            self._stage(call, t, self._condition(batch)),
            self.recipe.network.stages,
            lambda images: jax.vmap(correction)(scans, images),
            point,
            t,
            start,
            smooth_phase(start) if point.shape[-1] == 2 else None,
            self.residual_scale,
            self.drift_scale,
        )
        return b.reshape(x.shape)
