"""What comes with a matrix of examples by variables, as AnnData and 10x Genomics hold counts."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

Elements = Mapping[str, Any]
"""The parts of an AnnData under their names in its file, such as ``X``, ``obs`` and ``layers``.

Each is in memory, or is a node of h5py.
"""


class Annotations(NamedTuple):
    """What a `Table` keeps of such a source, to choose variables and to write results like it.

    Attributes:
        variables: The columns that describe the variables, such as their IDs.
        elements: Opens all that the source holds.
        is_raw: The matrix is AnnData's ``raw``, which has variables of its own.
        is_turned: The source stores each example as a column.
    """

    variables: Mapping[str, np.ndarray]
    elements: Callable[[], AbstractContextManager[Elements]]
    is_raw: bool = False
    is_turned: bool = False
