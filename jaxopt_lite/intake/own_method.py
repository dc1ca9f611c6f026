"""A user's own method, checked by one trace of it."""

import copy
import dataclasses
import uuid
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.method import Algorithm, Context, Needs, Restartable
from ..core.own_method import Iterate, Method
from ..engine.digest import digest
from ..host.jax_version import is_tracer, split_constants
from ..methods.adapter import Adapter, AdapterState
from ..tracing.fingerprint import Fingerprint

_NEEDS = {needs.name.lower(): needs for needs in Needs}
_PROBED_STEPS = 6


@dataclasses.dataclass(frozen=True)
class OwnMethod(Adapter, Restartable):
    """It is known by what it computes, so a changed setting is never answered from stale code."""

    method: Method = dataclasses.field(compare=False)
    reads: Needs
    trace: Hashable

    @property
    def needs(self) -> Needs:
        return self.reads

    def stable_parts(self) -> Hashable:
        return self.reads, self.trace

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so in another process its digest stands for it."""
        return OwnMethod, (self.method, self.reads, digest(self.trace) or uuid.uuid4().hex)

    def begun_again(self, state: AdapterState) -> AdapterState:
        return state

    def first_steps(self, size: int) -> list[str]:
        """Their lengths on a fixed function. Unlike its trace, they outlast a release of JAX."""
        weights, lengths = 1 + jnp.arange(size) / size, []
        x, state = 1 / weights, None
        for step in range(_PROBED_STEPS):
            root = jnp.sqrt(1 + x * x)
            derivatives = (
                weights * x / root,
                jnp.diag(weights / root**3) if self.reads > 1 else None,
            )
            at = Iterate(x, jnp.sum(weights * root), *derivatives[: self.reads])
            state, x = self.method.step(state if step else self.method.init(at), at)
            lengths.append(f"{jnp.linalg.norm(x - at.x):.4g}")
        return lengths

    def _begin(self, at: Iterate) -> Any:
        return self.method.init(at)

    def _advance(self, inner: Any, at: Iterate, context: Context) -> tuple[Any, Array]:
        after, x = self.method.step(inner, at)
        return after, jnp.asarray(x, at.x.dtype)


def is_own(method: Any) -> bool:
    return not isinstance(method, Algorithm) and any(hasattr(method, n) for n in ("step", "needs"))


def adapted(method: Method, size: int, dtype: np.dtype[Any]) -> OwnMethod:
    name = getattr(method, "__name__", type(method).__name__)
    if isinstance(method, type):
        raise TypeError(f"method must be an object, and not its class. Use method={name}(...).")
    if missing := [n for n in ("needs", "init", "step") if not hasattr(method, n)]:
        raise TypeError(f"A method has needs, init and step, but {name} lacks {missing[0]}.")
    if not isinstance(method.needs, str) or method.needs not in _NEEDS:
        raise ValueError(
            f"{name}.needs must be 'value', 'gradient' or 'hessian'; got {method.needs!r}."
        )

    def first_step(at: Iterate) -> Any:
        state = jax.tree.map(jnp.asarray, method.init(at))
        found = method.step(state, at)
        if not (isinstance(found, tuple) and len(found) == 2 and np.shape(found[1]) == (size,)):
            raise TypeError(
                f"{name}.step must return (state, x), with x of shape {(size,)}; got "
                f"{_shapes(found)}."
            )
        if _shapes(found[0]) != _shapes(state):
            raise TypeError(
                f"{name}.step must return a state like that of init, {_shapes(state)}; got "
                f"{_shapes(found[0])}."
            )
        return state, found

    needs = _NEEDS[method.needs]
    shapes = ((size,), *((size,) * order for order in range(needs + 1)))
    try:
        closed = jax.make_jaxpr(first_step)(Iterate(*(jnp.zeros(s, dtype) for s in shapes)))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} is compiled, so write it with jax.numpy, and with jnp.where in place of `if`."
        ) from error
    except (TypeError, AttributeError) as error:
        if "NoneType" in str(error) and needs < Needs.HESSIAN:
            unread = "gradient and hessian are" if needs == Needs.VALUE else "hessian is"
            error.add_note(f"{name}.needs is {method.needs!r}, so the iterate's {unread} None.")
        raise
    jaxpr, constants = split_constants(closed)
    if any(map(is_tracer, constants)):
        raise ValueError(f"The settings of {name} are compiled in, so JAX cannot trace them.")
    return OwnMethod(copy.deepcopy(method), needs, Fingerprint(jaxpr).describe(closed))


def _shapes(tree: Any) -> Any:
    """As text such as "float[3]". Only the width of a number may change from step to step."""

    def described(leaf: Any) -> str:
        return f"{jnp.asarray(leaf).dtype.name.rstrip('123468')}{list(jnp.shape(leaf))}"

    return jax.tree.map(described, tree)
