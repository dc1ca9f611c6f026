"""Comparisons of solvers: problem sets, a runner and its report."""

from .comparison import compare
from .foreign_solvers import scipy
from .global_solvers import global_search
from .own_solvers import local, multistart
from .report import Report
from .sets import problems
from .sets.problem import Problem, ProblemSet
from .table import Table

__all__ = [
    "Problem", "ProblemSet", "Report", "Table", "compare", "global_search", "local", "multistart",
    "problems", "scipy",
]  # fmt: skip
