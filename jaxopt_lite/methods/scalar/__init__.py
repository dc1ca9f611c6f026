"""Methods for one variable."""

from .interval import ScalarMethod
from .sections import (
    Brent,
    EquallySpaced,
    Exhaustive,
    Fibonacci,
    Golden,
    Halving,
    SuccessiveQuadratic,
)
from .slopes import Bisection, Cubic, NewtonRaphson, Secant

SCALAR_METHODS: dict[str, ScalarMethod] = {
    "brent": Brent(),
    "golden": Golden(),
    "fibonacci": Fibonacci(),
    "halving": Halving(),
    "exhaustive": Exhaustive(),
    "quadratic": SuccessiveQuadratic(),
    "equally-spaced": EquallySpaced(),
    "newton": NewtonRaphson(),
    "bisection": Bisection(),
    "secant": Secant(),
    "cubic": Cubic(),
}
