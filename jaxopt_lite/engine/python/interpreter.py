"""A jaxpr that calls a Python function, run for many problems together.

Loops and branches that hold such a call run here, over the problems that are still in them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params

from ...host.jax_version import Closed, scan_counts, split_constants
from .answers import Answers, spread
from .caller import Operand
from .function import AT_EACH, CALL, CALLS_MADE, KEEP_SLOPES, PRIMITIVES, TELL
from .segments import Compiler, Segment


class Among(NamedTuple):
    """The problems that a piece of the program runs for."""

    rows: np.ndarray  # their places in the portion
    answers: Answers

    def take(self, which: np.ndarray) -> "Among":
        return Among(self.rows[which], self.answers)


Step = Callable[[Sequence[Operand], Among], Sequence[Operand]]


def _calls_python(eqn: JaxprEqn) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    return eqn.primitive in PRIMITIVES or any(map(_calls_python, inner))


def _variables(atoms: Sequence[Any]) -> set[Any]:
    return {atom for atom in atoms if isinstance(atom, Var)}


def _split(eqns: Sequence[JaxprEqn], atoms: Sequence[Any]) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that these atoms depend on, and the others."""
    live, needed, others = _variables(atoms), list[JaxprEqn](), list[JaxprEqn]()
    for eqn in reversed(eqns):
        is_needed = not live.isdisjoint(eqn.outvars)
        (needed if is_needed else others).append(eqn)
        live |= _variables(eqn.invars) if is_needed else set()
    return needed[::-1], others[::-1]


def _groups(jaxpr: Jaxpr) -> list[list[JaxprEqn]]:
    """The calls in their order. Other equations wait until a call needs them, to make few runs."""
    groups, waiting = list[list[JaxprEqn]](), list[JaxprEqn]()
    for eqn in _split(jaxpr.eqns, jaxpr.outvars)[0]:
        if _calls_python(eqn):
            needed, waiting = _split(waiting, eqn.invars)
            groups += [needed, [eqn]]
        else:
            waiting.append(eqn)
    return [group for group in (*groups, waiting) if group]


class Schedule:
    """A `Step` that runs a jaxpr."""

    def __init__(self, program: Closed, compiler: Compiler) -> None:
        self._jaxpr, values = split_constants(program)
        constants: dict[Any, Any] = dict(zip(self._jaxpr.constvars, values))
        self._constants = {
            v: Operand(np.asarray(c, v.aval.dtype), False) for v, c in constants.items()
        }
        self._steps: list[tuple[Step, Sequence[Any], Sequence[Any]]] = []
        wanted = _variables(self._jaxpr.outvars)
        for group in reversed(_groups(self._jaxpr)):
            if _calls_python(eqn := group[0]):
                self._steps.insert(0, (_step_of(eqn, compiler), eqn.invars, eqn.outvars))
            else:
                segment = Segment(self._jaxpr, group, constants, wanted, compiler)
                run = functools.partial(_run_segment, segment)
                self._steps.insert(0, (run, segment.inputs, segment.outputs))
            wanted = wanted | _variables(self._steps[0][1])

    def __call__(self, inputs: Sequence[Operand], among: Among) -> list[Operand]:
        values = {**self._constants, **dict(zip(self._jaxpr.invars, inputs, strict=True))}

        def read(atoms: Sequence[Any]) -> list[Operand]:
            return [
                values[a] if isinstance(a, Var) else Operand(np.asarray(a.val, a.aval.dtype), False)
                for a in atoms
            ]

        for step, reads, writes in self._steps:
            values.update(zip(writes, step(read(reads), among)))
        return read(self._jaxpr.outvars)


def _run_segment(segment: Segment, inputs: Sequence[Operand], among: Among) -> list[Operand]:
    return segment(inputs, len(among.rows))


def _step_of(eqn: JaxprEqn, compiler: Compiler) -> Step:
    params, name = eqn.params, eqn.primitive.name
    if eqn.primitive is CALL:
        return lambda inputs, among: [
            Operand(
                among.answers.answer(among.rows, inputs, params["order"], params["scheme"]), True
            )
        ]
    if eqn.primitive is AT_EACH:
        return lambda inputs, among: [Operand(among.answers.at_each(among.rows, inputs), True)]
    if eqn.primitive is CALLS_MADE:
        return lambda _, among: [Operand(among.answers.calls_made(among.rows), True)]
    if eqn.primitive is KEEP_SLOPES:
        return lambda inputs, among: [among.answers.keep_slopes(among.rows, *inputs)]
    if eqn.primitive is TELL:
        return _tell
    if name == "while":
        test, body = (Schedule(params[part], compiler) for part in ("cond_jaxpr", "body_jaxpr"))
        return functools.partial(_while, test, body, params["cond_nconsts"], params["body_nconsts"])
    if name == "scan":
        return functools.partial(_scan, Schedule(params["jaxpr"], compiler), eqn)
    if name == "cond":
        return functools.partial(_cond, [Schedule(b, compiler) for b in params["branches"]], eqn)
    return Schedule(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], compiler)


def _tell(inputs: Sequence[Operand], among: Among) -> list[Operand]:
    states = zip(*(spread(value, len(among.rows)) for value in inputs[1:]))
    return [Operand(np.array([inputs[0].array.stops(*state) for state in states]), True)]


def _take(values: Sequence[Operand], which: np.ndarray) -> list[Operand]:
    return [value.take(which) for value in values]


def repeat(
    advance: Callable[[list[Operand], list[Operand], Among], tuple[Sequence[Operand], Operand]],
    carried: Sequence[Operand],
    constants: Sequence[Operand],
    going: np.ndarray,
    among: Among,
) -> list[Operand]:
    """`advance(carried, constants, among)` gives what is carried next, and whether to go on."""
    if not going.any():
        return list(carried)
    count, places = len(going), np.arange(len(going))
    now, fixed, ends = list(carried), list(constants), list[np.ndarray]()
    while True:
        if not going.all():
            if not going.any() and not ends:
                return now
            ends = ends or [np.array(spread(value, count)) for value in now]
            for end, (array, own) in zip(ends, now):
                end[places[~going]] = array[~going] if own else array
            if not going.any():
                return [Operand(end, True) for end in ends]
            left = np.flatnonzero(going)
            now, fixed = _take(now, left), _take(fixed, left)
            places, among = places[left], among.take(left)
        after, flags = advance(now, fixed, among)
        now, going = list(after), spread(flags, len(places))


def _while(
    test: Schedule, body: Schedule, tested: int, fixed: int, inputs: Sequence[Operand], among: Among
) -> list[Operand]:
    def advance(carried: list[Operand], constants: list[Operand], among: Among) -> Any:
        after = body([*constants[tested:], *carried], among)
        return after, test([*constants[:tested], *after], among)[0]

    constants, carried = inputs[: tested + fixed], inputs[tested + fixed :]
    going = spread(test([*constants[:tested], *carried], among)[0], len(among.rows))
    return repeat(advance, carried, constants, going, among)


def _scan(body: Schedule, eqn: JaxprEqn, inputs: Sequence[Operand], among: Among) -> list[Operand]:
    (fixed, kept), count, length = scan_counts(eqn), len(among.rows), eqn.params["length"]
    carried, stacks = inputs[fixed : fixed + kept], _room(eqn.outvars[kept:], count)
    for turn in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        rows = [
            Operand(array[:, turn] if own else array[turn, ...], own)
            for array, own in inputs[fixed + kept :]
        ]
        outputs = body([*inputs[:fixed], *carried, *rows], among)
        carried = outputs[:kept]
        for stack, output in zip(stacks, outputs[kept:]):
            stack.array[:, turn] = output.array
    return [*carried, *stacks]


def _cond(
    branches: Sequence[Schedule], eqn: JaxprEqn, inputs: Sequence[Operand], among: Among
) -> list[Operand]:
    chosen = np.clip(spread(inputs[0], len(among.rows)), 0, len(branches) - 1)
    results = _room(eqn.outvars, len(chosen))
    for number in np.unique(chosen):
        which = np.flatnonzero(chosen == number)
        outputs = branches[number](_take(inputs[1:], which), among.take(which))
        for result, output in zip(results, outputs):
            result.array[which] = output.array
    return results


def _room(variables: Sequence[Any], count: int) -> list[Operand]:
    return [Operand(np.empty((count, *v.aval.shape), v.aval.dtype), True) for v in variables]
