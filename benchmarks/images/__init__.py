"""Images through built-in channels and their NumPy twins. Run ``python -m benchmarks.images``."""
