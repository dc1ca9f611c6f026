"""The user's function as a jaxpr whose constants are data.

It is traced on every call and compared by structure. So a new lambda with the same body compiles
nothing, and a changed global or closure is never answered from stale code.
"""

import functools
import gc
import hashlib
import warnings
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var, jaxpr_as_fun

from ..core.walk import factorised
from ..engine.program import exact_products
from ..host.jax_version import (
    Closed,
    is_being_traced,
    is_tracer,
    split_constants,
    with_constants,
    without_constants,
)
from ..science.ode.effort import is_integration
from .errors import user_stack_level
from .fingerprint import Fingerprint

# Short integer constants are mostly indices, which are worth knowing at compile time.
_LONGEST_INDEX_TABLE = 1024
_LONG = 400  # equations, which suggest a Python loop
_REMEMBERED = 64
_LARGE_MATRIX = 16  # rows
_derivative_keys: dict[Hashable, Hashable] = {}


def _is_lifted(atom: Any, primitive: str, position: int) -> bool:
    """0, 1, -1 and exponents stay: they simplify the program."""
    if not hasattr(atom, "val") or _kind(atom) != "f":
        return False
    is_exponent = primitive == "pow" and position == 1
    return not is_exponent and (atom.aval.shape != () or float(atom.val) not in (0, 1, -1))


class Traced:
    """`function(x, operands)`, whose operands are the lifted constants, then the arguments."""

    def __init__(self, closed: Closed, origin: Callable[..., Any]) -> None:
        jaxpr, count = without_constants(closed), len(closed.consts)
        self._constvars: list[Any] = jaxpr.invars[:count]
        self._invars: list[Any] = jaxpr.invars[count:]
        # Weakly, or the cache of programs would keep all that the function closes over.
        self._origin = weakref.ref(origin)
        self._lifted = frozenset(
            (number, position)
            for number, eqn in enumerate(jaxpr.eqns)
            for position, atom in enumerate(eqn.invars)
            if _is_lifted(atom, eqn.primitive.name, position)
        )
        self.jaxpr = jaxpr
        constants: list[tuple[Any, Any]] = list(zip(self._constvars, closed.consts))
        self._baked = {
            v: np.array(c, v.aval.dtype)
            for v, c in constants
            if not is_tracer(c) and _kind(v) in "biu" and v.aval.size <= _LONGEST_INDEX_TABLE
        }
        fingerprint = Fingerprint(jaxpr, self._lifted)
        self.primitives = frozenset(fingerprint.primitives)
        self.outputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.out_avals]
        self._closed: Closed | None = None
        self._key: Hashable = (
            fingerprint.key,
            count,
            fingerprint.describe(list(self._baked.values())),
        )
        if fingerprint.has_open_rule:
            self._key = (self._key, self._derivative_key())
        elif fingerprint.ruled:
            self._key = (self._key, self._remembered_derivative_key(fingerprint))
        self._hash, self._has_own_rules = hash(self._key), fingerprint.has_users_rule
        self._stable: Hashable = None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def stable_parts(self) -> Hashable:
        """Between two runs a user may also edit a rule that only second derivatives reach."""
        if self._stable is None:
            self._stable = self._key, self._has_own_rules and self._derivative_key(order=2)
        return self._stable

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the other process traces the function again."""
        if (origin := self._origin()) is None:
            raise TypeError("This result refers to a traced function. Keep it with save().")
        shapes = [(v.aval.shape, v.aval.dtype) for v in self._invars]
        return _retraced, (origin, shapes, self.outline())

    def outline(self) -> str:
        """What another process must find too, if it is to take this function's operands."""
        program = self.program()
        steps = [
            (
                eqn.primitive.name,
                [np.asarray(a.val).tolist() for a in eqn.invars if hasattr(a, "val")],
            )
            for eqn in program.eqns
        ]
        shapes = [(aval.shape, str(aval.dtype)) for aval in program.in_avals]
        text = repr((steps, shapes, [table.tolist() for table in program.consts]))
        return hashlib.sha256(text.encode()).hexdigest()

    def prefers_reverse(self, otherwise: bool) -> bool:
        """A `custom_vjp` can be differentiated only backwards, a `while_loop` only forwards."""
        return "custom_vjp_call" in self.primitives or (
            otherwise and "while" not in self.primitives
        )

    @functools.cached_property
    def factorises(self) -> bool:
        """Whether it does so with a large matrix, which makes a Hessian cost many gradients."""
        return any(min(shape[-2:]) >= _LARGE_MATRIX for shape in factorised(self.jaxpr))

    def constants(self, consts: Sequence[Any]) -> list[Any]:
        """The first operands. They are copies, since JAX ties a converted array to a precision."""
        pairs = [(v, c) for v, c in zip(self._constvars, consts) if v not in self._baked]
        for number, position in sorted(self._lifted):
            literal: Any = self.jaxpr.eqns[number].invars[position]
            pairs.append((literal, literal.val))
        return [
            c if is_tracer(c) or _kind(v) == "?" else np.array(c, v.aval.dtype) for v, c in pairs
        ]

    def program(self) -> Closed:
        if self._closed is None:
            jaxpr, eqns = self.jaxpr, list(self.jaxpr.eqns)
            lifted = [v for v in self._constvars if v not in self._baked]
            for number, position in sorted(self._lifted):
                inputs = list(eqns[number].invars)
                inputs[position] = variable = Var(inputs[position].aval)
                lifted.append(variable)
                eqns[number] = eqns[number].replace(invars=inputs)
            x, *arguments = self._invars
            opened = jaxpr.replace(invars=[*self._baked, x, *lifted, *arguments], eqns=eqns)
            self._closed = with_constants(opened, list(self._baked.values()))
        return self._closed

    def __call__(self, x: Array, operands: Sequence[Any]) -> Any:
        outputs = jaxpr_as_fun(self.program())(x, *operands)
        return jnp.asarray(outputs[0]) if len(outputs) == 1 else tuple(map(jnp.asarray, outputs))

    def _remembered_derivative_key(self, fingerprint: Fingerprint) -> Hashable:
        """Most functions under `jit` are the same objects at each call, but Diffrax's are new."""
        known = self._key, tuple(fingerprint.ruled)
        if (found := _derivative_keys.pop(known, None)) is None:
            found = self._derivative_key()
        _derivative_keys[known] = found
        for oldest in list(_derivative_keys)[:-_REMEMBERED]:
            _derivative_keys.pop(oldest, None)
        return found

    def _derivative_key(self, order: int = 1) -> Hashable:
        def derivative(x: Array, *operands: Any, order: int = order) -> Any:
            def lower(x: Array) -> Any:
                return derivative(x, *operands, order=order - 1) if order > 1 else self(x, operands)

            if "custom_vjp_call" not in self.primitives:
                return jax.jvp(lower, (x,), (x,))
            value, pullback = jax.vjp(lower, x)
            return pullback(value)

        try:
            with exact_products():  # as in a solve, which then finds JAX's traces again
                closed = jax.make_jaxpr(derivative)(*self.program().in_avals)
        except (
            ValueError,
            TypeError,
            NotImplementedError,
        ):  # a function that is never differentiated
            return None
        jaxpr, constants = split_constants(closed)
        fingerprint = Fingerprint(jaxpr)
        return fingerprint.key, fingerprint.describe(constants)


def _retraced(function: Callable[..., Any], shapes: Sequence[Any], outline: str) -> Traced:
    with jax.enable_x64(bool(jax.enable_x64.value or shapes[0][1] == np.float64)):
        traced, _ = trace(function, *(jax.ShapeDtypeStruct(*shape) for shape in shapes))
    if traced.outline() != outline:
        raise ValueError(
            "A worker traced another function than this process did. Give the workers the same "
            "versions of JAX, of jaxopt-lite and of the function's module, with the same globals."
        )
    return traced


def _kind(variable: Any) -> str:
    return str(getattr(variable.aval.dtype, "kind", "?"))


def _has_stale_constants(closed: Closed, dtype: Any) -> bool:
    """While a `jit` of another precision lives, JAX hands out its conversion of a NumPy array.

    A constant that is truly of that precision is the one that JAX hands out for its own memory.
    """

    def is_stale(c: Any) -> bool:
        if c.dtype != jax.dtypes.canonicalize_dtype(c.dtype):
            return True
        again = jax.make_jaxpr(lambda: jnp.negative(c.base))().consts
        return not any(other is c for other in again)

    pairs = zip(split_constants(closed)[0].constvars, closed.consts)
    floats = [c for v, c in pairs if _kind(v) == "f" and isinstance(c, np.ndarray)]
    return any(c.dtype != dtype and isinstance(c.base, np.ndarray) and is_stale(c) for c in floats)


def trace(function: Callable[..., Any], x: Any, *arguments: Any) -> tuple[Traced, list[Any]]:
    """Trace `function(x, *arguments)` on shapes and types; also returns its constants."""

    def once() -> Closed:
        # A fresh wrapper, since JAX would answer for a function it has seen from its cache.
        with exact_products():
            return jax.make_jaxpr(lambda *values: function(*values))(x, *arguments)

    closed = once()
    if not is_being_traced() and _has_stale_constants(closed, x.dtype):
        del closed
        jax.clear_caches()
        gc.collect()
        closed = once()
    narrow = (isinstance(c, jax.Array) and c.dtype == np.float32 for c in closed.consts)
    if x.dtype == np.float64 and any(narrow):
        warnings.warn(
            "This float64 solve uses a float32 JAX array that the function closes over, which has "
            "only 7 digits. Make it a NumPy array, or start from a float32 array.",
            stacklevel=user_stack_level(),
        )
    if len(closed.eqns) > _LONG or any(map(is_integration, closed.eqns)):
        from .symbolic.jaxprs import can_roll, rolled

        if can_roll(closed):
            with exact_products():
                closed = jax.make_jaxpr(functools.partial(rolled, closed))(x, *arguments)
    traced = Traced(closed, function)
    return traced, traced.constants(closed.consts)
