"""The verdict on the ends that are in doubt, and the way on from those that are no minima."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ...core.method import Needs
from ...core.outcome import Doubt, Fields
from ...core.status import Status
from ...core.stop import UNLIMITED, Limits, resolve_stop
from ...engine.python.caller import Caller
from ...methods.direct.simplex import MOST_FOR_A_SIMPLEX, NelderMead
from ...tracing.narrowed import can_narrow
from .aside import on_bounds, step_aside
from .ends import Doubted, Solve, each
from .findings import findings
from .pushes import push
from .quadratic import MOST_VARIABLES, Model, Quadratic
from .slopes import Slopes

# Of going on from a lower point: a plateau, a saddle and a slope may follow in turn. Each variable
# gets one more, since it may have a plateau of its own.
_ROUNDS = 3
_GROWING = 10  # a slight gain is followed once, and then only if the next is so many times larger
_LOOSE = 1e4  # times its default: with such a tolerance the user asks for an early end
_FEW_VARIABLES = 5  # with more, a stencil of values takes longer than the gradients
_MODEL_ENTRIES = 1 << 19  # held at once
_EVALUATIONS = 300  # for each variable: about the most that a verdict takes without pushes


def decide(ends: Doubted, solve: Solve) -> None:
    """Mend `ends.fields` in place."""
    last = _ROUNDS + min(ends.x.shape[1], MOST_VARIABLES)
    for turn in range(last + 1):
        if not len(rows := np.flatnonzero(_is_in_doubt(ends))):
            return
        ends.fields.doubt[rows] = Doubt.NONE
        if ends.driver.objective.squares:  # whose own verdict has ruled out all else
            _step_aside(ends, rows, solve, turn == last)
        else:
            rows = _without_plain_slopes(ends, rows)
            block = _MODEL_ENTRIES // min(ends.x.shape[1], MOST_VARIABLES) // ends.x.shape[1] + 1
            for first in range(0, len(rows), block):
                _examine(ends, rows[first : first + block], solve, turn == last)


def _is_in_doubt(ends: Doubted) -> np.ndarray:
    """An end that the user's limit leaves no evaluations for keeps the status that it has."""
    fields, most = ends.fields, each(ends.problem.limits.max_evals)
    can_pay = fields.nfev < most - _EVALUATIONS * min(ends.x.shape[1], MOST_VARIABLES)
    return np.asarray((fields.doubt == int(Doubt.UNPROVEN)) & can_pay & (fields.nfev < ends.budget))


def _has_stencil(ends: Doubted) -> bool:
    return ends.problem.sides is None and ends.x.shape[1] <= MOST_VARIABLES


def prefers_slopes(objective: Any, size: int) -> bool:
    """Whether they take less time than a stencil."""
    is_exact = objective.derivatives == "autodiff" and can_narrow(objective.function)
    return size > (_FEW_VARIABLES if is_exact else MOST_VARIABLES)


def _goes_by_slopes(ends: Doubted) -> bool:
    """Where they are cheaper, or the user's own."""
    if not ends.has_slopes:
        return False
    callers = (leaf for leaf in jax.tree.leaves(ends.problem) if isinstance(leaf, Caller))
    is_cheaper = prefers_slopes(ends.driver.objective, ends.x.shape[1])
    return is_cheaper or any(caller.callee.jac for caller in callers)


def _without_plain_slopes(ends: Doubted, rows: np.ndarray) -> np.ndarray:
    if not _goes_by_slopes(ends):
        return rows
    program = functools.partial(Slopes, at_once=ends.execution.watch.is_for_xla)
    is_minimum = ends.run(program, ends.problem.x0, rows=rows).is_minimum
    return np.asarray(rows[~is_minimum | (ends.fields.status[rows] != Status.CONVERGED)])


def _examine(ends: Doubted, rows: np.ndarray, solve: Solve, is_last: bool) -> None:
    """An end that moves is in doubt again, unless its method now vouches for it."""
    model = None
    if _has_stencil(ends):  # most ends of a batch pass here, so nothing of theirs is copied
        is_early = _has_loose_tolerances(ends) & (ends.fields.status == Status.CONVERGED)
        model = ends.run(Quadratic, ends.problem.x0, is_early, rows=rows)
        ends.fields.status[rows[model.is_minimum]] = Status.CONVERGED
        if not len(left := np.flatnonzero(~model.is_minimum)):
            return
        rows, model = rows[left], Model(*(field[left] for field in model))
    own = ends.take(rows)
    with np.errstate(all="ignore"):
        _look_closely(own, model, solve, is_last)
    if model is not None:
        stands = (own.fields.status == Status.CONVERGED) & (own.fields.doubt == Doubt.NONE)
        _step_aside(own, np.flatnonzero(stands & on_bounds(own).any(axis=1)), solve, is_last)
    ends.put(rows, own)


def _step_aside(ends: Doubted, rows: np.ndarray, solve: Solve, is_last: bool) -> None:
    if is_last or not len(rows):
        return
    found, is_lower = step_aside(ends.take(rows), solve)
    ends.fields.nfev[rows] = found.nfev
    if ends.driver.history:  # which belongs to one search
        ends.fields.status[rows[is_lower]] = Status.SADDLE
    else:
        ends.fields.put(rows[is_lower], found.take(is_lower))


def _look_closely(ends: Doubted, model: Model | None, solve: Solve, is_last: bool) -> None:
    found, fields, is_loose = findings(ends, model), ends.fields, _has_loose_tolerances(ends)
    is_lower = (found.gain > 0) & ~(is_loose & found.is_slope)
    is_refuted = is_lower & ((found.gain > found.clear_gain) | (ends.ignored > 0) | is_last)
    ends.ignored[:] = np.where(is_lower & ~is_refuted, _GROWING * found.gain, ends.ignored)
    # Toward a pole the search would only go on to the last digit.
    is_lower &= found.status != Status.UNBOUNDED
    refuted = np.where(fields.status == Status.CONVERGED, Status.STALLED, fields.status)
    fields.status[:] = np.where(is_refuted & is_lower, refuted, found.status)
    fields.runs_off[:] = found.runs_off & ~is_refuted[:, None]
    if is_last or ends.driver.history:
        return
    if len(rows := np.flatnonzero(is_lower)):
        before = ends.values(fields)
        fields.put(rows, _gone_on(ends.take(rows), found.lowest[rows], is_refuted[rows], solve))
        ends.ignored[before - ends.values(fields) > _GROWING * found.clear_gain] = 0  # it led on
    is_kinked = np.zeros(len(ends.x), bool) if model is None else model.is_kinked
    is_kinked &= ends.x.shape[1] <= MOST_FOR_A_SIMPLEX
    may_push = (fields.status == Status.CONVERGED) & (~is_lower | is_kinked) & ~is_loose
    may_push &= (each(ends.problem.limits.max_evals) == UNLIMITED) & (ends.x.shape[1] > 1)
    is_shown = ends.is_level if model is None else model.is_bowl
    may_push &= ~(found.is_smooth & is_shown)
    ends.was_pushed[may_push & is_kinked] = True
    # Of the methods without a gradient, the simplex follows a narrow valley best.
    is_blind = ends.driver.method.needs == Needs.VALUE and model is not None
    by_simplex = is_kinked | (is_blind and ends.x.shape[1] <= MOST_FOR_A_SIMPLEX)
    simplex = dataclasses.replace(ends.driver, method=NelderMead())
    for driver, chosen in ((ends.driver, ~by_simplex), (simplex, by_simplex)):
        if len(rows := np.flatnonzero(may_push & chosen)):
            own = ends.take(rows)
            direction = _weakest(own, None if model is None else model.directions[rows])
            best, is_gaining = push(
                own, driver, solve, direction, found.least_gain[rows], found.is_smooth[rows]
            )
            has_moved = own.values(best) < own.values(own.fields) - found.clear_gain[rows]
            best.status[~has_moved] = Status.CONVERGED
            best.doubt[:] = np.where(has_moved, Doubt.UNPROVEN, own.fields.doubt) * ~is_gaining
            best.status[has_moved & is_gaining] = Status.STALLED
            fields.put(rows, best)


@functools.cache
def _usual_limits(dtype: np.dtype[Any], derivatives: str) -> Limits:
    return resolve_stop(None, dtype, steps=0, derivatives=derivatives)


def _has_loose_tolerances(ends: Doubted) -> np.ndarray:
    limits = ends.problem.limits
    kind = "autodiff" if limits.noise is None else "python"
    usual = _usual_limits(ends.x.dtype, kind)
    is_loose = np.full(len(ends.x), limits.three_part is not None or limits.absolute is not None)
    for name in ("gtol", "xtol", "ftol", "gatol"):
        is_loose |= each(getattr(limits, name)) > min(_LOOSE * float(getattr(usual, name)), 1e-5)
    return is_loose


def _gone_on(ends: Doubted, starts: np.ndarray, is_refuted: np.ndarray, solve: Solve) -> Fields:
    """After a failure, a slight gain is forgotten."""
    first = ends.fields
    second = ends.go_on(first, starts, solve)
    # It began at the lowest point of a line, where its own tests may have had nothing to go by.
    is_over = (second.status == Status.CONVERGED) | (second.status == Status.FLAT)
    second.doubt[is_over] = Doubt.UNPROVEN
    second.status[is_over] = Status.CONVERGED
    first.nfev[:], first.doubt[:] = second.nfev, Doubt.UNPROVEN
    first.put(is_refuted | is_over, second.take(is_refuted | is_over))
    return first


def _weakest(ends: Doubted, directions: np.ndarray | None) -> np.ndarray:
    """The longest of the model's directions, or else the way from the start; as large as x."""
    directions = (ends.x - ends.start)[:, None] if directions is None else directions
    lengths = np.nan_to_num(np.abs(directions) / ends.reach[:, None]).max(axis=2)
    longest = np.arange(len(lengths)), lengths.argmax(axis=1)
    return np.asarray(np.nan_to_num(directions[longest] / lengths[longest][:, None]))
