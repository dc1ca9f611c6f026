"""The private parts of other packages that we use, and what it costs if a version lacks one.

Each is probed at its first use, and has a way round it that never gives other values.
"""

import warnings
from collections.abc import Callable

USES = {
    "XLA's call frame": "solves under jax.jit are called through Python",
    "JAX's to_lojax": "functions with composite operations run in XLA",
    "interp1d's _kind and _spline": "functions that call a ready interp1d run in Python",
    "SciPy's __pyx_capi__": "functions that call scipy.special may run in XLA or in Python",
    "an executor's _client or _max_workers": "it is taken to have a worker for each core here",
    "a Dask array's _meta": "its integers are read as floats",
    "JAX's _backends": "a process made by fork takes XLA to have started, and does not use it",
}
_verdicts: dict[str, bool] = {}


def is_as_known(part: str, probe: Callable[[], object]) -> bool:
    """The first `probe` of a part decides. It fails by raising, or by returning something false."""
    if part not in _verdicts:
        try:
            _verdicts[part] = bool(probe())
        except Exception:
            _verdicts[part] = False
        if not _verdicts[part]:
            warnings.warn(
                f"{part} is not as this version of jaxopt-lite knows it, so {USES[part]}.",
                stacklevel=2,
            )
    return _verdicts[part]
