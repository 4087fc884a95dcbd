"""MAGIC's diffusion operators, from the package magic-impute (van Dijk and others, 2018).

A script that imports nothing of ours, so that it runs in an environment of its own:
``python magic_graphs.py FOLDER NEIGHBOURS,COMPONENTS ...`` reads ``FOLDER/cells.npy`` and writes
``FOLDER/NEIGHBOURS,COMPONENTS.npz``.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse


def main(folder: Path, settings: list[str]) -> None:
    import magic

    cells = np.load(folder / "cells.npy")
    for setting in settings:
        neighbours, components = map(int, setting.split(","))
        fitted = magic.MAGIC(knn=neighbours, n_pca=components, random_state=0, verbose=0).fit(cells)
        sparse.save_npz(folder / f"{setting}.npz", sparse.csr_matrix(fitted.diff_op), False)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
