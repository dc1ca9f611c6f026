"""The intake of constraints in our form and in SciPy's."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.constraints import Constraint, Sides
from ..tracing.outputs import constraint_output
from .arguments import Piece
from .arrays import as_array, as_type, namespace
from .bounds import fits


class Listed(NamedTuple):
    piece: Piece
    lower: Any
    upper: Any


def _listed(constraint: Constraint, jac: Any = None, args: Any = None) -> Listed:
    piece = Piece(constraint.fun, constraint_output, jac, args)
    return Listed(piece, constraint.lower, constraint.upper)


def _linear(x: Any, matrix: np.ndarray) -> Any:
    """SciPy makes a scalar x0 a vector of one."""
    return (x if x.ndim else x[None]) @ matrix.T


def _from_scipy(given: Any) -> Listed:
    """SciPy's constraints do not receive the objective's `args`."""
    if isinstance(given, Mapping):
        kind, unknown = str(given.get("type")).lower(), set(given) - {"type", "fun", "jac", "args"}
        if kind not in ("eq", "ineq") or "fun" not in given or unknown:
            raise ValueError(
                f"A constraint dict has 'type' ('eq' or 'ineq') and 'fun', and may have 'jac' "
                f"and 'args'; got {given!r}."
            )
        constraint = Constraint(given["fun"], 0.0, 0.0 if kind == "eq" else np.inf)
        return _listed(constraint, given.get("jac"), tuple(given.get("args", ())))
    if not (
        hasattr(given, "lb")
        and hasattr(given, "ub")
        and (hasattr(given, "A") or hasattr(given, "fun"))
    ):
        raise TypeError(
            f"A constraint must be a jl.Constraint, or one of SciPy's objects or dicts; got "
            f"{given!r}."
        )
    if np.any(given.keep_feasible):
        raise ValueError(
            "keep_feasible is not available. Use method='log-barrier', whose iterates are feasible."
        )
    if hasattr(given, "A"):
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
        return _listed(Constraint(_linear, given.lb, given.ub), None, (matrix,))
    jac = given.jac if callable(given.jac) else None
    return _listed(Constraint(given.fun, given.lb, given.ub), jac, ())


def as_constraints(constraints: Any) -> list[Listed]:
    if constraints is None:
        return []
    many = isinstance(constraints, Collection) and not isinstance(constraints, Mapping | str)
    listed = constraints if many else [constraints]
    return [_listed(c) if isinstance(c, Constraint) else _from_scipy(c) for c in listed]


def make_sides(
    constraints: Sequence[Listed | Constraint], shapes: Sequence[tuple[int, ...]], dtype: Any
) -> Sides:
    """`shapes` are those that the constraints' functions return."""

    def joined(name: str) -> Any:
        pieces = []
        for number, (constraint, shape) in enumerate(zip(constraints, shapes)):
            side = as_array(getattr(constraint, name), f"constraints[{number}].{name}")
            side = side.reshape(()) if side.size == 1 else side
            if not fits(side.shape, shape):
                raise ValueError(
                    f"constraints[{number}] returns shape {shape}, but its {name} side has shape "
                    f"{side.shape}."
                )
            pieces.append(namespace(side).broadcast_to(side, shape).reshape(math.prod(shape)))
        return as_type(namespace(*pieces).concatenate(pieces), dtype)

    return Sides(joined("lower"), joined("upper"))
