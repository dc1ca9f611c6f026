"""Very many small optimization problems at once. Use as `import jaxopt_lite as jl`."""

from .core.bounds import Box
from .core.result import Result
from .core.status import Status
from .core.stop import Stop
from .solve.least_squares import least_squares, least_squares_batch
from .solve.minimize import maximize, maximize_batch, minimize, minimize_batch
from .fitting.curve_fit import curve_fit
from .fitting.fit import Fit
from .search.minima import Minima
from .search.multistart import multistart
from .methods.quasi_newton import BFGS
from .methods.least_squares import LevenbergMarquardt
from .methods.searches.wolfe import Wolfe
