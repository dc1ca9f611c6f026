"""The runs of equations between two calls of a Python function, each compiled when first needed."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var

from ...host.jax_version import with_constants
from ..program import Backend, Stages
from .caller import Operand

_NEVER = ctypes.c_int32(0)
_XLA_PORTION = 64  # one size, since XLA compiles for each


class Compiler(NamedTuple):
    compile: Callable[[Stages], Backend]
    variables: int  # as in `Stages`


class Segment:
    def __init__(
        self,
        whole: Jaxpr,
        eqns: Sequence[JaxprEqn],
        constants: dict[Any, Any],
        wanted: set[Any],
        compiler: Compiler,
    ) -> None:
        """`wanted` are the variables that anything else reads."""
        made = {v: None for eqn in eqns for v in eqn.outvars}
        read = {v: None for eqn in eqns for v in eqn.invars if isinstance(v, Var) and v not in made}
        self.inputs = [v for v in read if v not in constants]
        self.outputs = [v for v in made if v in wanted]
        self._constants = {v: constants[v] for v in read if v in constants}
        self._whole, self._eqns, self._compiler = whole, list(eqns), compiler
        self._compiled: dict[tuple[bool, ...], Backend] = {}
        self._results = [(v.aval.shape, v.aval.dtype) for v in self.outputs]  # type: ignore[attr-defined]

    def _stages(self, batched: tuple[bool, ...]) -> Stages:
        """A program without iterations, whose last stage does it all."""
        avals = [v.aval for v in self.inputs]
        start = jax.make_jaxpr(lambda *_: jnp.zeros(()))(*avals)
        (state,) = start.out_avals
        step = jax.make_jaxpr(lambda s, *_: (s, jnp.ones((), bool)))(state, *avals)
        jaxpr = self._whole.replace(
            constvars=[],
            invars=[*self._constants, Var(state), *self.inputs],
            outvars=self.outputs,
            eqns=self._eqns,
            debug_info=self._whole.debug_info.with_unknown_names(),
        )
        finish = with_constants(jaxpr, list(self._constants.values()))
        return Stages(start, step, finish, batched, None, self._compiler.variables)

    def __call__(self, inputs: Sequence[Operand], count: int) -> list[Operand]:
        batched = tuple(own for _, own in inputs)
        if batched not in self._compiled:
            self._compiled[batched] = self._compiler.compile(self._stages(batched))
        backend = self._compiled[batched]
        arrays = [a if a.flags.carray else np.array(a, order="C") for a, _ in inputs]
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in self._results]
        if backend.name == "native":
            backend.solve(arrays, outputs, count, _NEVER)
        else:
            portion = backend.portion_size(_XLA_PORTION, 1)
            for first in range(0, count, portion):
                rows = slice(first, first + portion)
                part = [a[rows] if own else a for a, own in zip(arrays, batched)]
                backend.solve(part, [output[rows] for output in outputs], portion, _NEVER)
        return [Operand(output, True) for output in outputs]
