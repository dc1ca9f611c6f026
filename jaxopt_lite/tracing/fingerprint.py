"""What makes two jaxprs the same program, as a hashable value."""

import hashlib
import os
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..host.jax_version import is_jaxpr, split_constants
from .callbacks import Callback

# The rule of a custom derivative is a Python closure, which says nothing when compared.
CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_OPAQUE = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_LIBRARIES = tuple(f"{path}{os.sep}" for path in (*jax.__path__, Path(__file__).parents[1]))
_inner: weakref.WeakKeyDictionary[Jaxpr, "Fingerprint"] = weakref.WeakKeyDictionary()


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class _Key:
    """A long tuple, which is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._hash == other._hash and self._parts == other._parts

    def stable_parts(self) -> tuple[Hashable, ...]:
        return self._parts


def _is_a_librarys(eqn: JaxprEqn) -> bool:
    """Whether a function with a custom rule is JAX's or ours."""
    source = split_constants(eqn.params["call_jaxpr"])[0].debug_info.func_filename or ""
    return source.startswith(_LIBRARIES)


class Fingerprint:
    """`key` describes a jaxpr but for the atoms in `lifted`, which are (equation, position)."""

    def __init__(self, jaxpr: Jaxpr, lifted: frozenset[tuple[int, int]] = frozenset()) -> None:
        self.primitives: set[str] = set()
        self.has_open_rule = False  # a custom derivative that could have changed unseen
        self.has_users_rule = False  # of code that no version number stands for
        # JAX fixed the rules of these when it cached them, so their identity tells those.
        self.ruled: list[weakref.ref[Jaxpr]] = []
        numbers: dict[Any, int] = {v: k for k, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def atom(value: Any, place: tuple[int, int]) -> Hashable:
            if not isinstance(value, Literal):
                return numbers[value]
            aval: Any = value.aval
            return (
                aval.dtype if place in lifted else self.describe(np.asarray(value.val, aval.dtype))
            )

        parts: list[Hashable] = [tuple((v.aval.shape, v.aval.dtype) for v in numbers)]
        for number, eqn in enumerate(jaxpr.eqns):
            inputs = tuple(atom(v, (number, k)) for k, v in enumerate(eqn.invars))
            parts.append((eqn.primitive, inputs, self.parameters(eqn)))
            for variable in eqn.outvars:
                numbers[variable] = len(numbers)
        self.key = _Key((*parts, tuple(atom(v, (-1, k)) for k, v in enumerate(jaxpr.outvars))))

    def parameters(self, eqn: JaxprEqn) -> Hashable:
        name, was_open = eqn.primitive.name, self.has_open_rule
        self.primitives.add(name)
        self.has_open_rule = name in CUSTOM_RULES
        self.has_users_rule |= self.has_open_rule and not _is_a_librarys(eqn)
        hidden = _OPAQUE if self.has_open_rule else ()
        key: Hashable = tuple(self.describe(v) for k, v in eqn.params.items() if k not in hidden)
        if name == "jit" and self.has_open_rule:
            self.ruled.append(weakref.ref(split_constants(eqn.params["jaxpr"])[0]))
            self.has_open_rule = False
        self.has_open_rule |= was_open
        return key

    def describe(self, value: Any) -> Hashable:
        if is_jaxpr(value):
            jaxpr, constants = split_constants(value)
            inner = _inner.get(jaxpr) or _inner.setdefault(jaxpr, Fingerprint(jaxpr))
            self.primitives |= inner.primitives
            self.has_open_rule |= inner.has_open_rule
            self.has_users_rule |= inner.has_users_rule
            self.ruled = list(dict.fromkeys([*self.ruled, *inner.ruled]))
            return inner.key, self.describe(tuple(constants))
        if isinstance(value, tuple | list):
            return tuple(map(self.describe, value))
        if hasattr(value, "callback_func"):
            return Callback(value.callback_func), getattr(value, "in_tree", None)
        if isinstance(value, jax.core.Tracer):
            return _Identity(value)
        if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
            return self.describe(jax.random.key_data(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            content = array.tobytes()
            return (
                array.shape,
                array.dtype,
                content if len(content) < 64 else hashlib.sha256(content).digest(),
            )
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return value  # type: ignore[no-any-return]
