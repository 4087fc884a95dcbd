"""When single precision is not enough."""

from typing import Any

import numpy as np
from jaxtyping import Bool

_STEP = 1e-7  # between neighbouring values of float32, as a share of their size
_HEADROOM = 1e4  # for values that lie far from the typical spread, on either side


def exceeds_float32(level: Any, spread: Any, steps: int = 10_000) -> Bool[np.ndarray, "..."]:
    """Where float32 cannot hold values that vary by ``spread`` around ``level``.

    Either it has fewer than ``steps`` values across the spread, as for Julian dates, or the spread
    is near an end of its range, as in erg/s.
    """
    limits, spread = np.finfo(np.float32), np.asarray(spread, float)
    is_extreme = (spread < _HEADROOM * limits.tiny) | (spread > limits.max / _HEADROOM)
    return is_extreme | (spread < steps * _STEP * np.abs(level))
