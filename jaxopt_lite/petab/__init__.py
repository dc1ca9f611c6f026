"""Estimation problems in PEtab, the format of systems biology. It needs the extra `petab`."""

from .problem import Problem, load

__all__ = ["Problem", "load"]
