"""Benchmarks. Run each from the top of the checkout as `python -m benchmarks.NAME`."""

import os

# A first call is timed with its compilation, unless a benchmark names a folder for the kernels.
os.environ.setdefault("JAXOPT_LITE_CACHE", "off")
