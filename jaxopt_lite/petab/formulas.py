"""Formulas as trees of known operations. Nothing in a file is ever run as code."""

import functools
import graphlib
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

TIME = "time."  # no name of a file's has a dot
DEEPEST, _LARGEST = 100, 100_000  # levels and operations of one formula
_LARGEST_POWER = 64  # that is computed as a product


class Call(NamedTuple):
    name: str
    args: tuple[Any, ...]
    size: int
    depth: int


Formula: TypeAlias = Call | str | float  # a text is a name


def _chain(function: Callable[[Any, Any], Any], empty: float) -> Callable[..., Any]:
    return lambda *args: functools.reduce(function, args) if args else empty


def _truth(value: Any) -> Any:
    return value if jnp.result_type(value).kind == "b" else value != 0


def _logic(function: Callable[[Any, Any], Any], empty: bool) -> Callable[..., Any]:
    return lambda *args: functools.reduce(function, map(_truth, args), empty)


def _relation(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *args: functools.reduce(operator.and_, map(function, args, args[1:]))


def _piecewise(*args: Any) -> Any:
    found = args[-1] if len(args) % 2 else np.nan
    for value, condition in reversed(list(zip(args[::2], args[1::2]))):
        found = jnp.where(_truth(condition), value, found)
    return found


def _still_if_infinite(function: Callable[..., Any]) -> Callable[..., Any]:
    """In 1 / (1 + K / A) at A = 0, the slope of the infinite part would spread NaN."""

    def guarded(*args: Any) -> Any:
        found = function(*args)
        return jnp.where(jnp.isinf(found), lax.stop_gradient(found), found)

    return guarded


def _power(base: Any, exponent: Any) -> Any:
    """Many a Hill function begins at 0, where a root has no slope and would spread NaN."""
    if isinstance(exponent, np.floating) and exponent in range(-_LARGEST_POWER, _LARGEST_POWER):
        return base ** int(exponent)
    is_zero = (base == 0) & (jnp.maximum(exponent, 0) != 0)
    at_zero = jnp.where(exponent == 1, base, 0)
    return jnp.where(is_zero, at_zero, jnp.power(jnp.where(is_zero, 1, base), exponent))


def _inverse_of(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: 1 / function(x)


def _at_inverse(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(1 / x)


_CIRCULAR = {
    "csc": "sin",
    "sec": "cos",
    "cot": "tan",
    "csch": "sinh",
    "sech": "cosh",
    "coth": "tanh",
}
_OF_ONE: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in "exp abs sign floor".split()},
    **{arc + n: getattr(jnp, arc + n) for n in _CIRCULAR.values() for arc in ("", "arc")},
    **{name: _inverse_of(getattr(jnp, n)) for name, n in _CIRCULAR.items()},
    **{f"arc{name}": _at_inverse(getattr(jnp, f"arc{n}")) for name, n in _CIRCULAR.items()},
    "ceiling": jnp.ceil,
    "ln": jnp.log,
    "negative": operator.neg,
    "factorial": lambda x: jnp.round(jnp.exp(gammaln(x + 1))),
    "not": lambda x: jnp.logical_not(_truth(x)),
}
_OF_TWO: dict[str, Callable[..., Any]] = {
    "divide": _still_if_infinite(operator.truediv),
    "power": _still_if_infinite(_power),
    "rem": jnp.fmod,
    "quotient": lambda a, b: jnp.round((a - jnp.fmod(a, b)) / b),
    "implies": lambda a, b: jnp.logical_not(_truth(a)) | _truth(b),
}
_RELATIONS = {"lt": "lt", "leq": "le", "gt": "gt", "geq": "ge", "eq": "eq", "neq": "ne"}
_LOGIC = {"and": _logic(jnp.logical_and, True), "or": _logic(jnp.logical_or, False)}
_LOGIC["xor"] = _logic(jnp.logical_xor, False)
_OF_MANY: dict[str, Callable[..., Any]] = {
    "plus": _chain(operator.add, 0.0),
    "times": _chain(operator.mul, 1.0),
    "min": _chain(jnp.minimum, np.inf),
    "max": _chain(jnp.maximum, -np.inf),
    "piecewise": _piecewise,
    **_LOGIC,
    **{name: _relation(getattr(operator, own)) for name, own in _RELATIONS.items()},
}
_OPERATIONS = _OF_ONE | _OF_TWO | _OF_MANY
_BOOLEAN = {*_RELATIONS, *_LOGIC, "not", "implies"}


def call(name: str, *args: Formula) -> Formula:
    """By MathML's names."""
    if name not in _OPERATIONS:
        raise ValueError(f"the function {name!r} is not supported")
    least = 1 if name in _OF_ONE else 2 if name in _OF_TWO or name in _RELATIONS else 0
    if len(args) < least or (len(args) > least and name not in _OF_MANY):
        raise ValueError(f"{name!r} has {len(args)} arguments, and takes {least}")
    if name in ("plus", "times"):
        args = tuple(b for a in args for b in (a.args if is_call(a, name) else [a]))  # type: ignore[union-attr]
        if len(args) == 1:
            return args[0]
    inner = [a for a in args if isinstance(a, Call)]
    size, depth = len(args) + sum(a.size for a in inner), max((a.depth for a in inner), default=0)
    if size > _LARGEST or depth >= DEEPEST:
        raise ValueError(f"a formula may have {_LARGEST:,} operations in {DEEPEST} levels at most")
    return Call(name, args, size, depth + 1)


def is_call(formula: Formula, *names: str) -> bool:
    return isinstance(formula, Call) and formula.name in names


def names_in(*formulas: Formula) -> Iterator[str]:
    for formula in formulas:
        if isinstance(formula, Call):
            yield from names_in(*formula.args)
        elif isinstance(formula, str):
            yield formula


def needed(definitions: Mapping[str, Formula], *formulas: Formula) -> list[str]:
    """The names that they read, through the definitions too. Each comes after those it reads."""
    reads: dict[str, list[str]] = {}
    waiting = list(names_in(*formulas))
    while waiting:
        if (name := waiting.pop()) not in reads:
            reads[name] = list(names_in(definitions.get(name, 0.0)))
            waiting += reads[name]
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"the definition of {error.args[1][0]!r} leads back to itself") from None


def rewritten(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """With `change` applied to each part, from the leaves up."""
    if isinstance(formula, Call):
        formula = call(formula.name, *(rewritten(arg, change) for arg in formula.args))
    return change(formula)


def renamed(formula: Formula, others: Mapping[str, Formula]) -> Formula:
    return rewritten(
        formula, lambda part: others.get(part, part) if isinstance(part, str) else part
    )


def evaluate(formula: Formula, values: Mapping[str, Any], dtype: np.dtype[Any]) -> Any:
    """As a number: true is 1."""

    def of(part: Formula, *, as_truth: bool = False) -> Any:
        if not isinstance(part, Call):
            return values[part] if isinstance(part, str) else dtype.type(part)
        is_logic = part.name in _BOOLEAN and part.name not in _RELATIONS
        args = (
            of(arg, as_truth=is_logic or (part.name == "piecewise" and k % 2 == 1))
            for k, arg in enumerate(part.args)
        )
        found = _OPERATIONS[part.name](*args)
        return jnp.asarray(found, dtype) if part.name in _BOOLEAN and not as_truth else found

    with np.errstate(all="ignore"):
        return jnp.asarray(of(formula), dtype)


def evaluate_all(
    formulas: Sequence[Formula],
    definitions: Mapping[str, Formula],
    given: Mapping[str, Any],
    dtype: np.dtype[Any],
) -> list[Any]:
    """A name that is `given` has that value, whatever its definition."""
    values = dict(given)
    for name in needed({n: f for n, f in definitions.items() if n not in given}, *formulas):
        if name not in values:
            values[name] = evaluate(definitions[name], values, dtype)
    return [evaluate(formula, values, dtype) for formula in formulas]
