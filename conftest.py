import os
from importlib.metadata import version

# Tests start the command line, which would keep what it compiles in the user's cache folder.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")

# Compiling is most of the tests' time, and these halve it. XLA aborts on a flag that it does not
# know, so they are set only for the version on which they were tried.
if version("jaxlib").startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", flags)
