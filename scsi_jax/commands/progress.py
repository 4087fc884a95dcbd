"""A progress bar over batches of results."""

import sys
from collections.abc import Iterable, Iterator

import numpy as np
from tqdm import tqdm


def with_progress(batches: Iterable[np.ndarray], total: int, label: str) -> Iterator[np.ndarray]:
    with tqdm(desc=label, total=total, delay=2, disable=not sys.stderr.isatty()) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch
