"""The law of a generator: a network that carries noise to examples, with no channel."""

from collections.abc import Iterator

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.errors import require_seed
from scsi_jax.methods.law import Covariates, Examples, Law
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.setup import Setup, space_of
from scsi_jax.observations.arrays import gather, row_blocks, with_progress
from scsi_jax.store.storage import Archive


def setup_of(network: Network) -> Setup:
    """What a network's own flow says, for one that no `fit` has set up."""
    flow = network.flow
    return Setup(space_of(flow.schema, flow.shape, flow.bounds), flow.channel, flow.schema)


class GenerativeLaw(Law):
    """It generates, and restores nothing."""

    kind = "generator"

    def __init__(self, network: Network, setup: Setup | None = None):
        super().__init__(setup or setup_of(network))
        self.network, self.clean_examples = network, network.flow.clean_examples

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        return self.sample(n, seed, Batch(None, covariates=covariates))

    def sample(self, n: int, seed: int, conditions: Batch) -> Examples:
        """``n`` examples inside the bounds, each under its row of latents and covariates."""
        require_seed(seed)
        network, size = self.network, self.network.block_size(n)

        def blocks() -> Iterator[np.ndarray]:
            for i, rows in enumerate(row_blocks((n,), size)):
                starts = network.flow.starts(size, (seed, i))  # type: ignore[attr-defined]
                batch = conditions.rows(np.resize(rows, size))._replace(y=starts)
                x = network.sample(batch, (seed, i))[: len(rows)]
                yield self.space.clip(x.astype(network.flow.units.dtype))

        return gather(with_progress(blocks(), n, "Generating"), n)

    def state(self) -> Archive:
        return self.network.state()

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> "GenerativeLaw":
        network = Network.from_state(state, setup.schema, setup.channel, setup.space.shape)
        return cls(network, Setup(setup.space, network.flow.channel, setup.schema))
