"""Pictures of results, with Matplotlib. Each function takes or makes axes, and returns them."""

from .fits import fit, maps, worst
from .searches import convergence, end_values, minima, path
from .studies import measurements, waterfall

__all__ = [
    "convergence",
    "end_values",
    "fit",
    "maps",
    "measurements",
    "minima",
    "path",
    "waterfall",
    "worst",
]
