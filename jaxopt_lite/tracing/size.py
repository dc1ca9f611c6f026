"""What a program will cost to compile, and what its function would cost in Python.

The rates are rough, for one core of 2020. They only have to tell seconds from minutes.
"""

import math
import weakref
from typing import Any

from jax.extend.core import Jaxpr, jaxprs_in_params

from ..core.method import Needs
from ..core.walk import equations

LONG_COMPILE_SECONDS = 12.0  # seconds of compiling that any call may take
# For each operation of the function, by what the method needs: tracing its derivatives, and LLVM.
_NATIVE_SECONDS = {Needs.VALUE: 0.002, Needs.GRADIENT: 0.005, Needs.HESSIAN: 0.014}
# For each operation of the whole program. Beyond the second figure XLA's time grows as a square.
_XLA_SECONDS, _XLA_LINEAR = 0.003, 10_000
_CALL_SECONDS = {"numpy": 2e-6, "jax": 2e-5}  # for each operation that runs
_LARGE_PRODUCT, _PRODUCT_IN_TRAINING, _LONG_AXIS = 5e5, 5e3, 4096
_EVALUATIONS = 30
_TURNS = 30  # of a loop whose length is not known
_counts: weakref.WeakKeyDictionary[Jaxpr, dict[bool, int]] = weakref.WeakKeyDictionary()


def operations(jaxpr: Jaxpr, *, as_run: bool = False) -> int:
    """Those of a loop count once, unless `as_run`."""

    def own(eqn: Any) -> int:
        inner = sum(operations(j, as_run=as_run) for j in jaxprs_in_params(eqn.params))
        turns = eqn.params.get("length", _TURNS if eqn.primitive.name == "while" else 1)
        return max(inner, 1) * (turns if as_run and inner else 1)

    counts = _counts.setdefault(jaxpr, {})
    if as_run not in counts:
        counts[as_run] = sum(map(own, jaxpr.eqns))
    return counts[as_run]


def native_seconds(function: Jaxpr, needs: Needs) -> float:
    return operations(function) * _NATIVE_SECONDS[needs]


def xla_seconds(*stages: Jaxpr) -> float:
    count = sum(map(operations, stages))
    return count * _XLA_SECONDS * max(count / _XLA_LINEAR, 1) ** 2


def python_seconds(function: Jaxpr, variables: int, problems: int, *, is_jax: bool) -> float:
    calls = problems * (variables + 1) * _EVALUATIONS
    return calls * operations(function, as_run=True) * _CALL_SECONDS["jax" if is_jax else "numpy"]


def largest_product(jaxpr: Jaxpr) -> int:
    """The multiplications of its largest product of matrices, or convolution."""

    def own(eqn: Any) -> int:
        if eqn.primitive.name not in ("dot_general", "conv_general_dilated"):
            return max(map(largest_product, jaxprs_in_params(eqn.params)), default=0)
        return math.isqrt(math.prod(v.aval.size for v in (*eqn.invars, *eqn.outvars)))

    return max(map(own, jaxpr.eqns), default=0)


def suits_xla(jaxpr: Jaxpr, problems: int, *, is_training: bool) -> bool:
    """Native code gains by a vector of problems, which one problem or very long ones do not fill.

    The many steps of a training repay XLA's longer compiling sooner.
    """
    if largest_product(jaxpr) < (_PRODUCT_IN_TRAINING if is_training else _LARGE_PRODUCT):
        return False
    shapes = (
        v.aval.shape for eqn in equations(jaxpr) for v in eqn.invars if hasattr(v.aval, "shape")
    )
    return problems == 1 or any(max(shape, default=0) >= _LONG_AXIS for shape in shapes)
