"""Complex `ydata`, as curves of twice the length: the real parts, and then the imaginary ones."""

from typing import Any

import jax
import numpy as np

from ...engine.program import Rows
from ...host.jax_version import has_tracer
from ...intake.arrays import is_masked, namespace
from ..residuals import Observed


def is_complex(values: Any) -> bool:
    if type(values) in (list, tuple):
        return not set(map(type, values)) <= {float, int} and any(map(is_complex, values))
    return isinstance(values, complex) or getattr(getattr(values, "dtype", None), "kind", "") == "c"


def halves(values: Any) -> tuple[Any, Any]:
    """A point that lacks one part lacks both. What is real serves for both, as a sigma does."""
    if not is_complex(values):
        return values, values
    if is_masked(values):
        values = np.where(values.mask, np.nan, np.asarray(getattr(values, "unmasked", values)))
    xp = jax.numpy if has_tracer(values) else np
    values = xp.asarray(values)
    return xp.where(xp.isnan(values), np.nan, values.real), xp.where(
        xp.isnan(values), np.nan, values.imag
    )


def _end_to_end(first: Any, second: Any) -> Any:
    if isinstance(first, Rows):
        return Rows(_end_to_end(first.array[:], second.array[:]), first.dtype)
    return None if first is None else namespace(first, second).concatenate([first, second], axis=-1)


def joined(real: Observed, imaginary: Observed) -> Observed:
    whitening = real.whitening
    if whitening is not None:
        xp = namespace(whitening, imaginary.whitening)
        zeros = xp.zeros_like(whitening)
        whitening = xp.block([[whitening, zeros], [zeros, imaginary.whitening]])
    y, sigma = _end_to_end(real.y, imaginary.y), _end_to_end(real.sigma, imaginary.sigma)
    return Observed(y, sigma, whitening)


def as_complex(real: Any, imaginary: Any) -> Any:
    """Without a product, which would make NaN of an infinite part."""
    if namespace(real, imaginary) is not np:
        return jax.lax.complex(real, imaginary)
    found = np.array(real, np.result_type(real, np.complex64))
    found.imag = imaginary
    return found[()]
