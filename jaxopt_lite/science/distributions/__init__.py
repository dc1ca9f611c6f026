"""The common distributions of `scipy.stats`: their formulas, and any method of one from those."""

from .evaluation import METHODS, evaluate, has
from .families import FAMILIES, log_ndtr, ndtr

__all__ = ["FAMILIES", "METHODS", "evaluate", "has", "log_ndtr", "ndtr"]
