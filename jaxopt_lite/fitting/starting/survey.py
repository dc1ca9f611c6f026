"""What a sample of the batch teaches about all of its curves.

It is made before the batch is cut into chunks, and a curve's answer depends only on it and on the
curve.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..abscissae import abscissae, varies
from ..curves import Curves
from .dictionary import Dictionary, around, has_one_design, weighted_data
from .screen import Screen
from .search import FEW_POINTS, SHAPED, SMALL_SHARE, Effort, StartSearch, linear_parameters
from .symmetries import Symmetry, find_moves, in_one_way, is_out_of_line
from .tries import STEPS, Trials, briefly, from_each, judged

_PLAINLY_SHAPED = 5  # standard deviations, as `SHAPED`: noise exceeds it in no batch
# Data with less of a shape are noise, as 99% of noise is. Fewer points than these show no shape.
_BLANK, _FEWEST_FOR_A_BLANK = 2.5, 8
_NEARLY_ALL = 0.8  # if more of the sample looks blank on a few points, those hide its shape
_WORSE = 3  # times the variance that the others leave: a fit is then poor, whatever its shape
_USUAL_FITS = 0.95  # the quantile of the sample's fits that counts as what the others leave
_RARE = 0.06  # of the sample: hardly more than that quantile leaves out by itself
_BY_CHANCE = 0.01  # of it: so few faint shapes are noise, and call for more tries but no pilots
_MOST_SEARCHES = 64  # about a second's worth, which is spent even if the pilots' did not pay
_SMALL_BATCH = 1000  # up to this size several tries for each curve cost no more than the pilots
_SLOW = 12  # evaluations from ones: a match and the fit from it cost about as much
_ROUNDS_OF_PILOTS = 3  # the first for the usual curves, and two for kinds that those did not show


class Budget(NamedTuple):
    sample: int  # curves
    pilots: int  # in each round
    effort: Effort
    entries: tuple[int, int]  # of the first and the second dictionary, if each costs an evaluation
    tries: int  # from the second


# Each is what a fraction of a second buys at the cost of such a model.
_USUAL = Budget(256, 8, Effort(96, 16, 8), (24, 256), 4)
_WITH_LOOPS = Budget(64, 4, Effort(24, 8, 5), (12, 64), 4)  # an integrator, say
_IN_PYTHON = Budget(16, 2, Effort(32, 4, 4), (6, 24), 2)
# With one design an entry costs only a product. The first dictionary then grows until each curve
# of the sample has a match that misses this share of its variance at most.
_SHARED_ENTRIES, _MOST_ENTRIES, _CLOSE = 1024, 128, 0.05
_MOST_TABULATED = 4096  # points: beyond them the curves of the entries take hundreds of megabytes


@dataclasses.dataclass(frozen=True)
class Standard:
    """What makes a fit poor."""

    has_order: bool  # one predictor varies, so data without a shape along it are blank
    usual_share: float = 0  # if even the best fits have a shape, what they leave unexplained
    worst_share: float = SMALL_SHARE

    def is_blank(self, ends: Trials) -> np.ndarray:
        is_noise = (ends.signal < _BLANK) & (ends.points >= _FEWEST_FOR_A_BLANK) & self.has_order
        return np.asarray(
            is_noise | (ends.points < ends.x.shape[1]) | (ends.cost <= ends.floor) & ends.converged
        )

    def is_poor(self, ends: Trials, shaped: float = SHAPED) -> np.ndarray:
        is_worse = ends.share > self.worst_share
        is_shaped = (ends.shape > shaped) & (ends.share > self.usual_share)
        is_unclear = (ends.points < FEW_POINTS) | (not self.has_order)
        return np.asarray(
            ~self.is_blank(ends) & (is_shaped | is_unclear & is_worse | ~np.isfinite(ends.cost))
        )

    def is_open(self, ends: Trials, shaped: float = SHAPED) -> np.ndarray:
        return np.asarray(self.is_poor(ends, shaped) | ~ends.converged & ~self.is_blank(ends))


@dataclasses.dataclass(frozen=True)
class Survey:
    search: StartSearch
    standard: Standard
    given_steps: int | None  # for the start that was given, or ones: None for all, and 0 for none
    is_given_last: bool  # it is tried after all where a fit is poor
    first: Dictionary | None  # None if that start is good
    second: Dictionary
    tries: int
    moves: Sequence[Symmetry]
    screen: Screen | None
    searches_again: bool
    is_small: bool


def primitives_of(curves: Curves) -> frozenset[str]:
    function: Any = curves.objective.function
    return frozenset(getattr(function, "narrow", function).primitives)


def _budget(curves: Curves) -> Budget:
    if curves.execution.python_reason is not None:
        return _IN_PYTHON
    return _WITH_LOOPS if "while" in primitives_of(curves) else _USUAL


def _has_order(sample: Curves) -> bool:
    if sample.objective.shape is not None:
        return False
    return all(sum(varies(x).any() for x in abscissae(part)) == 1 for part in sample.parts)


def make_survey(
    curves: Curves, unknown: tuple[bool, ...], seed: int, *, insists: bool
) -> Survey | None:
    """None if the given start has served every curve. With `insists` it is tried on each."""
    budget, random = _budget(curves), np.random.default_rng([seed, 2])
    sample = curves.take(
        random.choice(curves.count, min(budget.sample, curves.count), replace=False)
    )
    outcome = briefly(sample, None, 4 * STEPS)
    given, standard = judged(sample, outcome), Standard(_has_order(sample))
    if np.all(given.points < FEW_POINTS) and standard.is_blank(given).mean() > _NEARLY_ALL:
        standard = Standard(has_order=False)
    useful = np.flatnonzero(~standard.is_blank(given))
    if not len(useful):  # a single curve that looks like noise may still have been meant
        useful = np.flatnonzero(~(given.cost <= given.floor) & (given.points >= len(unknown)))[:1]
    # Alone, a few points cannot show that a fit is the best.
    is_sure = (given.points >= FEW_POINTS) | (len(useful) > budget.pilots)
    is_open = standard.is_open(given)
    if sample.count < curves.count and is_open.sum() < _BY_CHANCE * len(useful):
        is_open = standard.is_open(given, _PLAINLY_SHAPED)
    is_doubtful = (is_open | ~is_sure | (given.signal < _BLANK))[useful]
    # Images never began at ones, whose answers stay as they are, and so all can end in one way.
    keeps_ones = curves.objective.shape is None or insists
    needs_search = bool(is_doubtful.any() or (not keeps_ones and len(useful)))
    if not needs_search and (sample.count == curves.count or not len(useful)):
        return None
    reference = sample.take(useful[:1])
    linear = linear_parameters(reference, unknown, seed, is_exact=budget is _USUAL)
    search = StartSearch(unknown, linear, budget.effort, seed)
    lessons = _Lessons(
        sample, given.take(np.arange(sample.count)), useful, search, standard, budget
    )
    if needs_search:
        lessons.learn()
    is_right = (given.converged & ~lessons.best.beats(given))[useful] & keeps_ones
    # A curve that was not searched may have found nothing better either.
    ever_right = is_right[np.isin(useful, lessons.searched)].any()
    is_small = curves.count <= _SMALL_BATCH and budget is not _IN_PYTHON
    in_full = insists or is_right.mean() > 0.5 or (ever_right and is_small)
    left = standard.is_poor(lessons.best, _PLAINLY_SHAPED).mean() * (curves.count > sample.count)
    first = lessons.first_dictionary() if needs_search and not is_right.all() else None
    given_steps, is_given_last = None if in_full else STEPS * bool(ever_right), False
    is_large = curves.count > _SMALL_BATCH and budget is not _IN_PYTHON
    if is_large and not insists and given_steps != 0 and np.mean(outcome.fields.nfev) > _SLOW:
        matches = first or lessons.first_dictionary()
        # Answers from ones have the signs and the order that a program may have come to expect.
        is_same_way = not is_out_of_line(given.x[useful[is_right]], lessons.moves).any()
        if not in_full or (is_same_way and lessons.is_served_by(matches, useful[is_right])):
            first, given_steps, is_given_last = matches, 0, True
    return Survey(
        search=search,
        standard=lessons.standard,
        given_steps=given_steps,
        is_given_last=is_given_last,
        first=first,
        second=lessons.second_dictionary(),
        tries=budget.tries,
        moves=lessons.moves,
        screen=None if is_small else lessons.screen(),
        searches_again=left * curves.count <= _MOST_SEARCHES or lessons.searches_pay,
        is_small=is_small,
    )


def needs_a_search(survey: Survey, ends: Trials) -> np.ndarray:
    standard = survey.standard
    is_plain = (ends.signal > SHAPED) | survey.is_small | (not standard.has_order)
    return np.asarray(standard.is_poor(ends, _PLAINLY_SHAPED) & is_plain & survey.searches_again)


class _Lessons:
    """The sample's best ends so far."""

    def __init__(
        self,
        sample: Curves,
        best: Trials,
        useful: np.ndarray,
        search: StartSearch,
        standard: Standard,
        budget: Budget,
    ) -> None:
        self._sample, self._useful, self._search, self._budget = sample, useful, search, budget
        self.best, self.standard, self.moves = best, standard, list[Symmetry]()
        self.searched, self.searches_pay = np.zeros(0, int), False
        self._good, self._is_shared = useful, has_one_design(sample, search)
        self._is_shared &= sample.problem.extra.y.shape[0] <= _MOST_TABULATED

    def learn(self) -> None:
        """Search the pilots, let the others try their answers, and search those that stay poor."""
        waiting = self._useful
        for turn in range(_ROUNDS_OF_PILOTS):
            pilots, others = np.split(waiting, [self._budget.pilots])
            self.best.put(
                pilots, self._search.run(self._sample.take(pilots), self.best.take(pilots))
            )
            searched = self.searched = np.r_[self.searched, pilots]
            if not turn:
                self._set_standard(pilots)
            else:  # the answers of the others had not served them
                self.searches_pay = self.standard.is_poor(self.best)[pilots].mean() < 0.5
            self._good = np.union1d(searched, self._good if turn else searched)
            self._in_one_way(pilots)
            if len(others):
                self._try_answers(others)
                self._good = np.union1d(
                    searched,
                    np.setdiff1d(self._useful, np.flatnonzero(self.standard.is_open(self.best))),
                )
                self._in_one_way(self._good)
            if not len(waiting := others[self.standard.is_poor(self.best)[others]]):
                break
        shares = self.best.share[self._good]
        self.standard = dataclasses.replace(
            self.standard, worst_share=_WORSE * np.quantile(shares, _USUAL_FITS, method="lower")
        )
        self._doubt_worse_fits()

    def _doubt_worse_fits(self) -> None:
        """Gaps, uneven steps and few points hide a shape, in the data and in the residuals.

        So a fit that is far worse than the others counts as poor, unless blanks are common.
        """
        if len(rows := np.flatnonzero(self.best.share > self.standard.worst_share)):
            self._try_answers(rows)
        if np.mean(self.best.share > self.standard.worst_share) < _RARE:
            self.standard = dataclasses.replace(self.standard, has_order=False)

    def _set_standard(self, pilots: np.ndarray) -> None:
        """Until the whole sample is fitted: twice as lenient as these few suggest."""
        ends = self.best.take(pilots)
        usual = np.median(ends.share) if np.median(ends.shape) > SHAPED else 0
        self.standard = Standard(
            self.standard.has_order,
            2 * usual,
            2 * _WORSE * np.quantile(ends.share, 0.75, method="lower"),
        )
        clearest = pilots[np.argmin(ends.share)]
        self.moves = find_moves(
            self._sample.take(clearest[None]), self.best.x[clearest], self._search
        )

    def _in_one_way(self, rows: np.ndarray) -> None:
        self.best.x[rows] = in_one_way(
            self._sample.take(rows), self.best.x[rows], self.moves, self._search
        )

    def _try_answers(self, rows: np.ndarray) -> None:
        curves, tries = self._sample.take(rows), self._budget.tries
        ends = from_each(
            curves, starts := self.second_dictionary().best(curves, self._search, tries)
        )
        self.best.improve(rows, ends.take(slice(None, None, starts.shape[1])))

    def is_served_by(self, dictionary: Dictionary, rows: np.ndarray) -> bool:
        """Whether the fits from its matches are as low as the best, on all of these curves."""
        curves = self._sample.take(rows)
        ends = judged(curves, briefly(curves, dictionary.closest(curves, self._search)))
        return not self.best.take(rows).beats(ends).any()

    def screen(self) -> Screen | None:
        good = np.flatnonzero(self.best.converged & ~self.standard.is_poor(self.best))
        return Screen.of(self._sample.take(good), self.best.take(good))

    def _dictionary(self, count: int) -> Dictionary:
        answers, random = self.best.x[self._good].astype(float), self._search.random(3)
        points = np.r_[answers[: count // 2], around(answers, count, random)][:count]
        points = random.permutation(points)
        if not self._is_shared:
            return Dictionary(points)
        return Dictionary.of(points, self._sample.take(self._useful[:1]), self._search)

    def second_dictionary(self) -> Dictionary:
        is_cheap = (
            self._is_shared and self._budget is _USUAL and len(self._useful) > self._budget.pilots
        )
        return self._dictionary(_SHARED_ENTRIES if is_cheap else self._budget.entries[1])

    def first_dictionary(self) -> Dictionary:
        """As few of the answers as give each curve of the sample a close match."""
        answers, most = self.best.x[self._good].astype(float), self._budget.entries[0]
        if not self._is_shared:
            return Dictionary(answers[:most])
        whole = Dictionary.of(answers, self._sample.take(self._useful[:1]), self._search)
        if whole.basis is None:
            return whole.take(np.arange(min(most, len(answers))))
        y = weighted_data(self._sample.take(self._good), slice(None))
        scores = whole.scores(y)
        with np.errstate(all="ignore"):
            spread = np.sum((y - y.mean(axis=1, keepdims=True)) ** 2, axis=1, keepdims=True)
            gaps = np.nan_to_num((scores - scores.min(axis=1, keepdims=True)) / spread)
        chosen = [int(gaps.mean(axis=0).argmin())]
        while (left := gaps[:, chosen].min(axis=1)).max() > _CLOSE and len(chosen) < _MOST_ENTRIES:
            chosen.append(
                int(np.maximum(np.minimum(gaps, left[:, None]), _CLOSE).sum(axis=0).argmin())
            )
        return whole.take(np.array(chosen))
