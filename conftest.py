import os

# Tests start the command line, which would keep what it compiles in the user's cache folder.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
# Tiny models spend most of their time compiling. As a variable, this reaches subprocesses too.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
