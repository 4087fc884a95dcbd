"""Intervals on a table's law, as figures and as text."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.simulators.user_code import locate
from scsi_jax.errors import InputError
from scsi_jax.experiments.scores import Scores, format_table
from scsi_jax.model import Model

_DRAWS = 2**17  # for the estimate, whose mean is then within 0.3% of a standard deviation
_USUAL = ("mean", "std", "5% quantile", "median", "95% quantile")


def _usual(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d statistic"]:
    return np.column_stack([x.mean(0), x.std(0), *np.quantile(x, (0.05, 0.5, 0.95), axis=0)])


def of(model: Model, statistic: Callable[..., Any] | None = None, level: float = 0.9) -> Scores:
    """The estimate and the interval of each number of a statistic, or of the usual ones."""
    function, name = statistic or _usual, getattr(statistic, "__name__", "statistic")

    def numbers(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " k"]:
        try:
            return np.ravel(function(x)).astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(
                f"The statistic {name} failed: {locate(error)}\nIt is given an array "
                f"of shape {x.shape}, and must return a number or an array."
            ) from error

    low, high = model.interval(numbers, level)
    if statistic is None:
        columns = model.columns or [f"column {j + 1}" for j in range(model.shape[0])]
        labels = [f"{each} of {column}" for column in columns for each in _USUAL]
    else:
        labels = [name] if len(low) == 1 else [f"{name}[{i}]" for i in range(len(low))]
    rows = np.column_stack([numbers(model.generate(_DRAWS)), low, high]).tolist()
    return {
        label: dict(zip(("estimate", "low", "high"), row, strict=True))
        for label, row in zip(labels, rows, strict=True)
    }


def as_text(found: Scores, level: float = 0.9) -> str:
    """With enough digits to tell the ends of the narrowest interval apart."""
    sizes = [
        abs(r["estimate"]) / (r["high"] - r["low"]) for r in found.values() if r["high"] > r["low"]
    ]
    digits = int(np.clip(3 + np.log10(max([1, *sizes])), 4, 15))
    return f"The clean law, with {100 * level:g}% intervals:\n{format_table(found, digits)}"
