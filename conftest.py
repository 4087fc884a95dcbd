import os

# Tests start the command line, which would keep what it compiles in the user's cache folder.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")
