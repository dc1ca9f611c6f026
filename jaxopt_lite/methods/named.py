"""The unconstrained methods by name: each is the safeguarded variant that measures best."""

from ..core.method import Algorithm
from .direct.grid import Grid
from .direct.lines import Coordinate, Powell
from .direct.random import RandomSearch
from .direct.simplex import NelderMead, Spendley
from .gradient import ConjugateGradient, SteepestDescent
from .limited_memory import LBFGS, OneStepBFGS
from .newton import Marquardt, Newton
from .quasi_newton import BFGS, DFP, SR1
from .trust_region import Dogleg, TrustRegion

MINIMIZERS: dict[str, Algorithm] = {
    "bfgs": BFGS(),
    "lbfgs": LBFGS(),
    "dfp": DFP(),
    "sr1": SR1(),
    "one-step-bfgs": OneStepBFGS(),
    "newton": Newton(),
    "marquardt": Marquardt(),
    "trust-region": TrustRegion(),
    "dogleg": Dogleg(),
    "cg": ConjugateGradient(),
    "steepest-descent": SteepestDescent(),
    "nelder-mead": NelderMead(),
    "spendley": Spendley(),
    "powell": Powell(),
    "coordinate": Coordinate(),
    "grid": Grid(),
    "random-search": RandomSearch(),
}
