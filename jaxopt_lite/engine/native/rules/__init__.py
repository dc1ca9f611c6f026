"""How each JAX primitive is lowered. Importing a module of rules registers them."""

from . import control, elementwise, indexing, reductions, shapes

__all__ = ["control", "elementwise", "indexing", "reductions", "shapes"]
