"""Very many small optimization problems at once. Use as `import jaxopt_lite as jl`."""

from . import benchmark, petab, plot
from .core.bounds import Box
from .core.constraints import Constraint
from .core.history import History
from .core.own_method import Iterate, Method
from .core.status import Status
from .core.stop import Stop
from .fitting.curve_fit import curve_fit
from .fitting.fit import Fit
from .fitting.fit_likelihood import fit_likelihood
from .fitting.uncertainty.derived import Derived
from .loading import load
from .methods.constrained.sequential import AugmentedLagrangian, InverseBarrier, LogBarrier, Penalty
from .methods.constrained.sqp import SQP
from .methods.direct.grid import Grid
from .methods.direct.lines import Coordinate, Powell
from .methods.direct.random import RandomSearch
from .methods.direct.simplex import NelderMead, Spendley
from .methods.gradient import ConjugateGradient, SteepestDescent
from .methods.least_squares import GaussNewton, LevenbergMarquardt
from .methods.limited_memory import LBFGS, OneStepBFGS
from .methods.newton import Marquardt, Newton
from .methods.quasi_newton import BFGS, DFP, SR1
from .methods.scalar.sections import Exhaustive, Fibonacci
from .methods.searches.armijo import Armijo
from .methods.searches.exact import Exact
from .methods.searches.simple import FixedStep, QuadraticStep
from .methods.searches.two_sided import Fletcher, Goldstein
from .methods.searches.wolfe import Wolfe
from .methods.trust_region import CauchyPoint, Dogleg, TrustRegion
from .results.result import Result
from .search.all_roots import all_roots
from .search.global_minimize import global_minimize, global_minimize_batch
from .search.minima import Minima
from .search.multistart import multistart
from .search.ported.basinhopping import basinhopping
from .search.ported.differential_evolution import differential_evolution
from .search.ported.dual_annealing import dual_annealing
from .solve.classify import Classification, classify
from .solve.least_squares import least_squares, least_squares_batch
from .solve.minimize import maximize, maximize_batch, minimize, minimize_batch
from .solve.odeint import odeint
from .solve.roots import root, root_batch, root_scalar, root_scalar_batch
from .solve.scalar import minimize_scalar, minimize_scalar_batch
from .solve.system import Event

__version__ = "0.3.0"
__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SQP",
    "SR1",
    "Armijo",
    "AugmentedLagrangian",
    "Box",
    "CauchyPoint",
    "Classification",
    "ConjugateGradient",
    "Constraint",
    "Coordinate",
    "Derived",
    "Dogleg",
    "Event",
    "Exact",
    "Exhaustive",
    "Fibonacci",
    "Fit",
    "FixedStep",
    "Fletcher",
    "GaussNewton",
    "Goldstein",
    "Grid",
    "History",
    "InverseBarrier",
    "Iterate",
    "LevenbergMarquardt",
    "LogBarrier",
    "Marquardt",
    "Method",
    "Minima",
    "NelderMead",
    "Newton",
    "OneStepBFGS",
    "Penalty",
    "Powell",
    "QuadraticStep",
    "RandomSearch",
    "Result",
    "Spendley",
    "Status",
    "SteepestDescent",
    "Stop",
    "TrustRegion",
    "Wolfe",
    "all_roots",
    "basinhopping",
    "benchmark",
    "classify",
    "curve_fit",
    "differential_evolution",
    "dual_annealing",
    "fit_likelihood",
    "global_minimize",
    "global_minimize_batch",
    "least_squares",
    "least_squares_batch",
    "load",
    "maximize",
    "maximize_batch",
    "minimize",
    "minimize_batch",
    "minimize_scalar",
    "minimize_scalar_batch",
    "multistart",
    "odeint",
    "petab",
    "plot",
    "root",
    "root_batch",
    "root_scalar",
    "root_scalar_batch",
]
