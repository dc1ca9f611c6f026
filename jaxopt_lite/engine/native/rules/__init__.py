"""How each JAX primitive is lowered. Importing a module of rules registers them."""

from ..lowering import RULES
from . import (
    complexes,
    control,
    defined,
    elementwise,
    foreign,
    indexing,
    marked,
    matrices,
    reductions,
    shapes,
    signals,
)

__all__ = [
    "RULES",
    "complexes",
    "control",
    "defined",
    "elementwise",
    "foreign",
    "indexing",
    "marked",
    "matrices",
    "reductions",
    "shapes",
    "signals",
]
