"""Import paths of earlier releases, which lead to where those modules now live."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "scsi_jax.baselines.gaussian": "scsi_jax.experiments.baselines.gaussian",
    "scsi_jax.data.clean": "scsi_jax.experiments.data.clean",
    "scsi_jax.evaluation.calibration": "scsi_jax.diagnostics.calibration",
    "scsi_jax.evaluation.consistency": "scsi_jax.diagnostics.verdict",
    "scsi_jax.evaluation.metrics": "scsi_jax.diagnostics.metrics",
    "scsi_jax.evaluation.nearness": "scsi_jax.diagnostics.memorisation",
    "scsi_jax.evaluation.perceptual": "scsi_jax.diagnostics.perceptual",
    "scsi_jax.paper": "scsi_jax.experiments.paper",
}
_PACKAGES = {name.rpartition(".")[0] for name in MOVED} - {"scsi_jax"}


class Redirect:
    """A finder and loader for `sys.meta_path`. An old name gives the very same module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED and name not in _PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=name in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
