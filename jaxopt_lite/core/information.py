"""The inverse of an information matrix, over the directions that the data resolve."""

from typing import Any

import numpy as np

# The least eigenvalue that counts, at a unit diagonal. Such a matrix is a projection or a Schur
# complement, and so a difference, which resolves nothing within a thousand roundings.
_RESOLVED, _RESOLVED_BY_DIFFERENCES, _ROUNDINGS = 1e-12, 1e-6, 1e3
INVOLVED = 1e-8  # a parameter's squared share of a direction that is not resolved


def resolved_inverse(
    scaled: np.ndarray, dtype: np.dtype[Any], *, by_differences: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the eigenvectors as columns, and which of them are not resolved. It may be a stack."""
    least = _RESOLVED_BY_DIFFERENCES if by_differences else _RESOLVED
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    is_null = values < max(least, _ROUNDINGS * float(np.finfo(dtype).eps))
    inverse = (vectors / np.where(is_null, np.inf, values)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return inverse, vectors, is_null
