"""The clean data that an experiment corrupts."""

from pathlib import Path
from typing import NamedTuple

from scsi_jax.data import files, synthetic
from scsi_jax.data.dataset import Rows


class Splits(NamedTuple):
    train: Rows
    test: Rows


def load_clean(
    *,
    path: str | Path = "",
    name: str = "",
    count: int = 0,
    seed: int = 0,
    crop: int = 0,
    size: int = 0,
    tfds_dir: str | Path = "",
) -> Splits:
    if path:
        train, test = (files.read(Path(path, f"{s}.npy")).values for s in Splits._fields)
        return Splits(train[: count or None], test)
    draw = getattr(synthetic, name)
    return Splits(draw(count or 10_000, 2 * seed), draw(4000, 2 * seed + 1))
