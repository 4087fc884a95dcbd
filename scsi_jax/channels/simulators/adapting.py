"""A user's simulator behind an adapter, which converts what it takes and what it returns."""

import dataclasses
from typing import Any

from scsi_jax.core.channel import Adapter, Channel


def adapted(stage: Channel, adapter: Adapter, **facts: Any) -> Channel:
    """The same stage around ``adapter(fn)``, with these ``facts`` changed in its structure.

    ``fn`` is the function of `from_numpy` or `from_jax`, or else the channel's ``simulate``. Give
    what the adapter returns the attribute ``__wrapped__ = fn``, so that messages name the user's.
    """
    runner, structure = stage.runner, dataclasses.replace(stage.structure, **facts)
    simulate = runner.rewrap(adapter) if runner.rewrap else adapter(stage.simulate)
    fresh = Channel(simulate, stage.embed, stage.guess, structure=structure)
    parts = fresh.embed, fresh.guess, fresh.structure
    kept: dict[str, Any] = {"spec": runner.spec, "is_paired": runner.is_paired}
    runner = dataclasses.replace(fresh.runner, **kept, made_with=parts)
    return Channel(runner, fresh.embed, fresh.guess)
