"""JAX's persistent compilation cache, in the user's cache folder."""

import contextlib
import os
import time
import warnings
from pathlib import Path

import jax

_SECONDS_KEPT = 30 * 24 * 3600


def keep_compilations() -> None:
    """Turn the cache on, unless the user has set it up or off, or its folder is not writable."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "scsi-jax", "xla")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
    except (OSError, RuntimeError):
        return
    with contextlib.suppress(OSError):
        for entry in folder.iterdir():
            if time.time() - entry.stat().st_mtime > _SECONDS_KEPT:
                entry.unlink()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # After a damaged entry or a failed write, JAX compiles as if it had no cache.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
