"""The fit of some curves by a survey."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from ...batches.watch import FORECAST, Watch
from ...core.outcome import Doubt, Outcome
from ...engine.python.caller import Refusals
from ...host.muting import muted
from ...plan.stages import Plan, Stage
from ..curves import Curves
from .dictionary import Dictionary
from .screen import Screen, suspects
from .survey import Survey, needs_a_search
from .symmetries import in_one_way, is_out_of_line, with_positive_amplitudes
from .tries import STEPS, Trials, briefly, from_each, judged

_GIVEN, _MATCHED, _FOUND = range(3)


@contextlib.contextmanager
def exploring(curves: Curves) -> Iterator[Curves]:
    """At points that the user never asked for, a function may raise or warn of anything."""
    curves = curves.quiet().with_objective(shared=())
    if curves.execution.python_reason is None:
        yield curves
        return
    watch = Watch(Refusals(kinds=(Exception,)))
    with muted(but=FORECAST):
        yield dataclasses.replace(
            curves, execution=dataclasses.replace(curves.execution, watch=watch)
        )


@dataclasses.dataclass(frozen=True)
class FoundStarts(Stage[Curves]):
    survey: Survey

    option = "A fit without p0"

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        return _by_survey(curves, self.survey, inner.solve) if curves.count else inner.solve(curves)


def _by_survey(curves: Curves, survey: Survey, from_given: Callable[[Curves], Outcome]) -> Outcome:
    """`from_given` is the fit from the start that was given, or from ones."""
    if survey.given_steps is None:
        given = from_given(curves)
        with exploring(curves) as quiet:
            rows, ends = suspects(quiet, given, survey.screen)
        if len(rows):
            own = given._replace(fields=given.fields.take(rows))
            given.fields.put(rows, _improved(curves.quiet().take(rows), survey, own, ends).fields)
        return given
    if not survey.given_steps:
        return _improved(curves, survey, None, None)
    with exploring(curves) as quiet:
        ends = judged(quiet, briefly(quiet, None, survey.given_steps))
    return _improved(curves, survey, None, ends, from_given)


def _improved(
    curves: Curves,
    survey: Survey,
    given: Outcome | None,
    best: Trials | None,
    from_given: Callable[[Curves], Outcome] | None = None,
) -> Outcome:
    """`best` are the ends from the given start. `from_given` makes their fits, if not `given`."""
    outcome, source = given, np.full(curves.count, _GIVEN)
    with exploring(curves) as quiet:
        if survey.first is not None:
            matched = briefly(quiet, _matches(quiet, survey, survey.first))
            ends, outcome = _all_ends(quiet, matched, survey.screen), given or matched
            source[:] = _MATCHED if best is None else _GIVEN
            if best is not None:
                source[best.improve(np.arange(curves.count), ends)] = _MATCHED
            best, fields = best or ends, matched.fields
            is_unfinished = (fields.status != 0) | (fields.doubt != Doubt.NONE)
            source[(source == _MATCHED) & is_unfinished] = _FOUND
        assert best is not None and outcome is not None
        source[_rescue(quiet, survey, best)] = _FOUND
        source[_to_one_way(quiet, survey, best, np.flatnonzero(source != _GIVEN))] = _FOUND
    fields = outcome.fields._replace(doubt=None)
    if given is not None and (rows := np.flatnonzero(source == _MATCHED)).size:
        fields.put(rows, matched.fields.take(rows))
    if from_given is not None and (rows := np.flatnonzero(source == _GIVEN)).size:
        fields.put(rows, from_given(curves.quiet().take(rows)).fields)
    if (rows := np.flatnonzero(source == _FOUND)).size:
        own = curves.quiet().take(rows).starting(best.x[rows])
        fields.put(rows, own.local_plan.solve(own).fields)
    return outcome._replace(fields=fields)


def _matches(curves: Curves, survey: Survey, dictionary: Dictionary) -> np.ndarray:
    starts = dictionary.closest(curves, survey.search)
    if curves.parts[0].problem.region.bounded:  # a move may leave the box
        return in_one_way(curves, starts, survey.moves, survey.search)
    return with_positive_amplitudes(starts, survey.moves)


def _all_ends(curves: Curves, outcome: Outcome, screen: Screen | None) -> Trials:
    rows, ends = suspects(curves, outcome, screen)
    if len(rows) == curves.count:
        return ends
    every = Trials.of_good_fits(outcome.fields)
    every.put(rows, ends)
    return every


def _rescue(curves: Curves, survey: Survey, best: Trials) -> np.ndarray:
    """More tries for the fits that are poor, and a search for those that stay so. Which gained."""
    gained, standard = np.zeros(curves.count, bool), survey.standard
    is_open = (
        ~standard.is_blank(best) if survey.is_small and survey.first else standard.is_open(best)
    )
    if not len(rows := np.flatnonzero(is_open)):
        return gained
    for piece in curves.take(rows).in_pieces(survey.tries):
        if len(piece):
            own = curves.take(rows[piece])
            starts = survey.second.best(own, survey.search, survey.tries)
            lowest = from_each(own, starts).take(slice(None, None, starts.shape[1]))
            gained[rows[piece]] = best.improve(rows[piece], lowest)
    if survey.is_given_last and len(left := rows[standard.is_open(best.take(rows))]):
        own = curves.take(left)
        gained[left] |= best.improve(left, judged(own, briefly(own, None, 4 * STEPS)))
    if (rows := rows[needs_a_search(survey, best.take(rows))]).size:
        gained[rows] |= best.improve(rows, survey.search.run(curves.take(rows), best.take(rows)))
    return gained


def _to_one_way(curves: Curves, survey: Survey, best: Trials, rows: np.ndarray) -> np.ndarray:
    """Those of `rows` that moved. A move is kept only if the fit from there is as good."""
    rows = rows.compress(is_out_of_line(best.x[rows], survey.moves))
    if not len(rows):
        return rows
    moved = in_one_way(curves.take(rows), best.x[rows], survey.moves, survey.search)
    has_moved = np.any(moved != best.x[rows], axis=1)
    if len(rows := rows.compress(has_moved)):
        ends = from_each(curves.take(rows), moved[has_moved, None])
        is_as_good = ~best.take(rows).beats(ends)
        best.put(rows := rows.compress(is_as_good), ends.take(is_as_good))
    return rows
