"""Methods for sums of squares, whose model has J'J for the Hessian and J'r for the gradient."""

import dataclasses

from jax import Array

from .newton import Newton
from .subproblems import Quadratic, levenberg_step
from .trust import TrustMethod


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(TrustMethod):
    """The least-squares method `"lm"`, for any sum of squares.

        (J'J + damping D^2) d = -J'r,  with D from the norms of the columns of J

    The damping is the least that keeps |D d| within a trust radius, so near the answer the step is
    Gauss-Newton's.

    References:
        Marquardt (1963), SIAM Journal on Applied Mathematics 11, 431-441.
        More (1977), Lecture Notes in Mathematics 630, 105-116.

    Example:
        >>> r = lambda x: [x[0] * x[1] - 6, x[0] - 2]
        >>> print(jl.least_squares(r, [1, 1], method=jl.LevenbergMarquardt()).x.round(3))
        [2. 3.]
    """

    def _step_within(self, model: Quadratic, radius: Array, tie_break: Array) -> Array:
        return levenberg_step(model, radius)


class MixedPrecisionLM(LevenbergMarquardt):
    """The default of `curve_fit`: the same steps, the first in float32 and the last unconfirmed."""

    extrapolates = True


class GaussNewton(Newton):
    """The least-squares method `"gauss-newton"`: a line search along s, where J'J s = -J'r.

    It suits well-posed problems with a good start. Options as `Newton`.

    References:
        Nocedal and Wright (2006), Numerical Optimization, 2nd ed., section 10.3.

    Example:
        >>> r = lambda x: [x[0] * x[1] - 6, x[0] - 2]
        >>> print(jl.least_squares(r, [1, 1], method=jl.GaussNewton()).x.round(3))
        [2. 3.]
    """
