"""The verdict on the ends that are in doubt, and the way on from those that are no minima."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...core.method import Needs
from ...core.outcome import Doubt, Fields
from ...core.status import Status
from ...core.stop import UNLIMITED, resolve_stop
from ...engine.python.caller import Caller
from ...methods.direct.simplex import MOST_FOR_A_SIMPLEX, NelderMead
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
_EVALUATIONS = 300  # for each variable: about the most that a verdict takes without pushes


def decide(ends: Doubted, solve: Solve) -> None:
    """Mend `ends.fields` in place."""
    last = _ROUNDS + min(ends.x.shape[1], MOST_VARIABLES)
    for turn in range(last + 1):
        if not len(rows := np.flatnonzero(_is_in_doubt(ends))):
            return
        own = ends if len(rows) == len(ends.x) else ends.take(rows)
        own.fields.doubt[:] = Doubt.NONE
        _examine(own, solve, is_last=turn == last)
        if own is not ends:
            ends.put(rows, own)


def _is_in_doubt(ends: Doubted) -> np.ndarray:
    """An end that the user's limit leaves no evaluations for keeps the status that it has."""
    fields, most = ends.fields, each(ends.problem.limits.max_evals)
    can_pay = fields.nfev < most - _EVALUATIONS * min(ends.x.shape[1], MOST_VARIABLES)
    return np.asarray((fields.doubt == Doubt.UNPROVEN) & can_pay)


def _at_first_sight(ends: Doubted) -> tuple[Model | None, Any]:
    size, is_minimum = ends.x.shape[1], np.zeros(len(ends.x), bool)
    if ends.problem.sides is not None:
        return None, is_minimum
    # The user's own gradient, in Python, takes far fewer calls than a stencil.
    has_jac = any(
        leaf.callee.jac for leaf in jax.tree.leaves(ends.problem) if isinstance(leaf, Caller)
    )
    if ends.driver.method.needs >= Needs.GRADIENT and (size > MOST_VARIABLES or has_jac):
        is_minimum = ends.run(Slopes, ends.reach, ends.start).is_minimum
        is_minimum &= ends.fields.status == Status.CONVERGED
    if size > MOST_VARIABLES or is_minimum.all():
        return None, is_minimum
    is_early = _has_loose_tolerances(ends) & (ends.fields.status == Status.CONVERGED)
    model = ends.run(Quadratic, ends.reach, is_early)
    return model, is_minimum | model.is_minimum


def _examine(ends: Doubted, solve: Solve, *, is_last: bool) -> None:
    """An end that moves is in doubt again, unless its method now vouches for it."""
    if ends.driver.objective.squares:  # whose own verdict has ruled out all else
        return _step_aside(ends, np.arange(len(ends.x)), solve, is_last)
    model, is_minimum = _at_first_sight(ends)
    ends.fields.status[is_minimum] = Status.CONVERGED
    if not len(rows := np.flatnonzero(~is_minimum)):
        return
    model = None if model is None else Model(*(field[rows] for field in model))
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
        fields.put(rows, _gone_on(ends.take(rows), found.lowest[rows], is_refuted[rows], solve))
    is_kinked = np.zeros(len(ends.x), bool) if model is None else model.is_kinked
    is_kinked &= ends.x.shape[1] <= MOST_FOR_A_SIMPLEX
    may_push = (fields.status == Status.CONVERGED) & (~is_lower | is_kinked) & ~is_loose
    may_push &= (each(ends.problem.limits.max_evals) == UNLIMITED) & (ends.x.shape[1] > 1)
    ends.was_pushed[may_push & is_kinked] = True
    by_values = dataclasses.replace(ends.driver, method=NelderMead())
    for driver, chosen in ((ends.driver, ~is_kinked), (by_values, is_kinked)):
        if len(rows := np.flatnonzero(may_push & chosen)):
            own = ends.take(rows)
            direction = _weakest(own, None if model is None else model.directions[rows])
            best, is_gaining = push(own, driver, solve, direction, found.least_gain[rows])
            has_moved = own.values(best) < own.values(own.fields) - found.clear_gain[rows]
            best.status[~has_moved] = Status.CONVERGED
            best.doubt[:] = np.where(has_moved, Doubt.UNPROVEN, own.fields.doubt) * ~is_gaining
            best.status[has_moved & is_gaining] = Status.STALLED
            fields.put(rows, best)


def _has_loose_tolerances(ends: Doubted) -> np.ndarray:
    limits = ends.problem.limits
    kind = "autodiff" if limits.noise is None else "python"
    usual = resolve_stop(None, ends.x.dtype, steps=0, derivatives=kind)
    is_loose = np.full(len(ends.x), limits.three_part is not None or limits.absolute is not None)
    for name in ("gtol", "xtol", "ftol", "gatol"):
        is_loose |= each(getattr(limits, name)) > np.minimum(_LOOSE * getattr(usual, name), 1e-5)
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
