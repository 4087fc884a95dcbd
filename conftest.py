import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# Many tests compile the same programs. All processes of one run share a cache, which is not the
# user's and starts empty.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="scsi-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

# Compiling is most of the tests' time, and these halve it. XLA aborts on a flag that it does not
# know, so each is set only for the versions on which it was tried.
_FLAGS = {
    "--xla_backend_optimization_level=1": ("0.7.", "0.10.", "0.12."),
    "--xla_cpu_use_fusion_emitters=false": ("0.10.",),
    "--xla_cpu_parallel_codegen_split_count=1": ("0.7.", "0.10.", "0.12."),
}
flags = [flag for flag, tried in _FLAGS.items() if version("jaxlib").startswith(tried)]
os.environ.setdefault("XLA_FLAGS", " ".join(flags))

# Each worker has one core. The idle threads of NumPy's linear algebra would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Otherwise each compiled operation records the Python stack that made it, for profilers.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

# Tracing makes millions of objects that stay alive, and the collector would go over them often.
gc.set_threshold(50_000, 20, 100)
