"""What kind of point this is, by the function's curvature."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..batches.execution import Execution
from ..batches.portions import run_batch
from ..core.bounds import Region
from ..core.method import Evaluation, Needs
from ..core.problem import Problem, ScalarObjective
from ..core.stop import resolve_stop
from ..engine.program import Once
from ..functions.prepare import Prepared
from ..intake.arguments import Call, Piece
from ..plan.fallbacks import call_with_fallbacks
from ..tracing.errors import MismatchError
from ..tracing.outputs import scalar_output
from .drivers import prepare_call

_HIGHEST_ORDER = 8
# A search ends short of an inflection, where the curvature is still positive. So where Newton's
# step is within this share of x, the curvature must keep its sign for so many such steps.
_NEAR, _STEPS = 1e-4, 16

_Derivatives = Callable[[np.ndarray], tuple[np.ndarray, ...]]  # the gradient and the Hessian


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Classification:
    """The shape of a function at a point.

    Attributes:
        kind: by the signs of the Hessian's eigenvalues, "minimum" (all positive), "maximum" (all
            negative), "saddle" (both), "trough" (positive and zero), "ridge" (negative and zero)
            or "flat" (all zero). In one variable the first derivative above the first that is not
            zero decides, and an odd one gives "inflection".
        eigenvalues: the Hessian's, ascending.
        directions: column k is the eigenvector of eigenvalue k, over the flattened variables.
        gradient: shaped like x. The point is what `kind` says only if this is zero.
    """

    kind: str
    eigenvalues: np.ndarray
    directions: np.ndarray
    gradient: Any


def _kind_by_signs(hessian: np.ndarray, eps: float) -> str:
    """Balancing rows and columns keeps the signs, and frees the eigenvalues' sizes of units."""
    own = np.abs(np.diagonal(hessian))
    unit = 1 / np.sqrt(np.where(own > 0, own, 1))
    for _ in range(60):
        largest = np.abs(hessian * np.outer(unit, unit)).max(axis=1)
        unit /= np.sqrt(np.where(largest > 0, largest, 1))
    values = np.linalg.eigvalsh(hessian * np.outer(unit, unit))
    signs = set(np.sign(values) * (np.abs(values) > eps**0.7))
    if {-1, 1} <= signs:
        return "saddle"
    if 0 in signs:
        return "trough" if 1 in signs else "ridge" if -1 in signs else "flat"
    return "minimum" if 1 in signs else "maximum"


def _kind_by_order(function: Callable[[Any], Any], x: Any, eps: float) -> str:
    """A Taylor term counts as zero if the next one outweighs it within the rounding of x."""

    def differentiated(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda t: jax.jvp(f, (t,), (np.ones_like(x),))[1]

    derivative = differentiated(differentiated(function))
    term = float(derivative(x)) / 2
    for order in range(2, _HIGHEST_ORDER + 1):
        derivative = differentiated(derivative)
        following = float(derivative(x)) / math.factorial(order + 1)
        if abs(term) > eps**0.7 * abs(np.nan_to_num(following) * x.item()):
            return "inflection" if order % 2 else "minimum" if term > 0 else "maximum"
        term = following
    return "flat"


@dataclasses.dataclass(frozen=True)
class Curvature(Once[Evaluation]):
    objective: ScalarObjective

    def compute(self, problem: Problem) -> Evaluation:
        return self.objective.evaluate(problem.x0, problem, Needs.HESSIAN)[0]


def _checked(hessian: np.ndarray) -> np.ndarray:
    if not np.isfinite(hessian).all():
        raise ValueError("The Hessian of fun is not finite at x, so it says nothing of the point.")
    return hessian.astype(float)


def _by_autodiff(prepared: Prepared, x: np.ndarray) -> tuple[str, _Derivatives]:
    def function(flat: Any) -> Any:
        return prepared.function(flat, prepared.all_operands)

    eps = float(np.finfo(x.dtype).eps)
    slope = jax.grad(function) if prepared.function.prefers_reverse(True) else jax.jacfwd(function)
    everything = jax.jit(lambda x: (function(x), slope(x), jax.jacfwd(slope)(x)))
    value, _, hessian = map(np.asarray, everything(x))
    if prepared.reference is not None:
        ((_, (expected,)),) = prepared.reference.starts.values()
        terms = abs(expected) + np.abs(x) @ np.abs(hessian) @ np.abs(x)
        if abs(value - expected) > eps**0.5 * terms:
            raise MismatchError(
                f"its trace has the value {value}, where Python computes {expected}"
            )
    exact = _checked(hessian)
    kind = _kind_by_order(function, x, eps) if len(x) == 1 else _kind_by_signs(exact, eps)
    return kind, lambda x: tuple(map(np.asarray, everything(x)[1:]))


def _by_differences(
    prepared: Prepared, x: np.ndarray, execution: Execution
) -> tuple[str, _Derivatives]:
    """Second differences have half the digits of the values, and say nothing of higher orders."""
    limits = prepared.with_noise(resolve_stop(None, x.dtype, steps=0))
    program = Curvature(ScalarObjective(prepared.function, "python"))

    def derivatives(x: np.ndarray) -> tuple[np.ndarray, ...]:
        problem = Problem(x, Region(None, None), limits, prepared.all_operands)
        found = run_batch(program, problem, 1, execution).fields
        return found.gradient[0], found.hessian[0]

    return _kind_by_signs(_checked(derivatives(x)[1]), float(limits.noise) ** 0.5), derivatives


def _nears_an_inflection(
    x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, derivatives: _Derivatives
) -> bool:
    step = np.linalg.lstsq(hessian, -gradient, rcond=0)[0].astype(x.dtype)
    if not np.all(np.abs(step) <= _NEAR * np.maximum(np.abs(x), 1)):
        return False
    beyond = derivatives(x + _STEPS * step)[1]
    return bool(np.sign(step @ hessian @ step) * (step @ beyond @ step) < 0)


def classify(fun: Callable[..., Any], x: Any, args: Any = ()) -> Classification:
    """The kind of the point `x` of `fun(x, *args)`, whatever the units of x.

    Args:
        fun: a function that returns a scalar.
        x: the point, an array or a pytree.
        args: further arguments of `fun`.

    Returns:
        A `Classification`, from the gradient and the eigenvalues of the Hessian.

    Raises:
        ValueError: `fun` does not return a scalar, or the call is made under a JAX transformation.

    Example:
        >>> print(jl.classify(lambda x: x[0] ** 2 - x[1] ** 2, [0.0, 0.0]).kind)
        saddle
    """
    call = Call(x, args, name="x")
    if call.precision.traced:
        raise ValueError("classify returns a word, so it cannot run under jax.jit or jax.vmap.")

    def attempt(call: Call, execution: Execution) -> tuple[str, np.ndarray, np.ndarray]:
        piece, region = Piece(fun, scalar_output), Region(None, None)
        prepared = prepare_call(
            call, [piece], region, "central" if execution.python_reason else "autodiff", execution
        )
        x = call.x0.copy()
        kind, derivatives = (
            _by_differences(prepared, x, execution)
            if execution.python_reason
            else _by_autodiff(prepared, x)
        )
        gradient, hessian = derivatives(x)
        is_extreme = kind in ("minimum", "maximum")
        if is_extreme and _nears_an_inflection(x, gradient, hessian, derivatives):
            kind = "inflection" if len(x) == 1 else "saddle"
        return kind, gradient, hessian

    kind, gradient, hessian = call_with_fallbacks(call, Execution(), attempt)
    eigenvalues, directions = np.linalg.eigh(hessian)
    gradient = jax.tree.map(call.precision.output, call.layout.unravel(gradient))
    return Classification(
        kind=kind, eigenvalues=eigenvalues, directions=directions, gradient=gradient
    )
