"""The profile and the bootstrap of likelihoods that have been fitted."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ...core.outcome import Fields
from ...engine.program import Rows
from ...plan.task import Part
from ...plan.values import Values
from ..answers.fitted import CHANGED, Fitted
from ..uncertainty.bootstrap import (
    Measure,
    Scheme,
    bootstrap_intervals,
    drawn_counts,
    with_drawn_priors,
)
from ..uncertainty.profile import Centres, profile_intervals
from ..uncertainty.statistics import critical_value
from .data_sets import DataSets, in_users_terms
from .objective import Likelihood
from .values import LogLikelihood

_SAME = 1e-6  # of the log-likelihood
_FIRST_REACH = 0.1  # of its size: the guess at an error that a bound has left unknown


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FittedSets(Fitted):
    curves: DataSets
    held: int  # how many of `Inputs.fixed` are parameters
    distribution: Any = None

    @functools.cached_property
    def _at_answers(self) -> DataSets:
        x = self.fields.x[:, self.free].astype(self.curves.precision.dtype)
        sets, x = self.curves.quiet(), self.curves.as_variables(x)
        if self.distribution is not None:  # whose first starts were found with the answers
            sets = sets.with_first(
                np.where(self.fields.at_bound[:, self.free], sets.given_starts(), x)
            )
        return sets.starting(x)

    def _check_unchanged(self, rows: np.ndarray) -> None:
        rows = np.arange(self.count) if self.curves.objective.shared else rows
        rows = rows[self.fields.status[rows] == 0]
        if len(rows) and self.may_have_changed:
            now, before = (
                self._at_answers.take(rows).compute(LogLikelihood),
                self.fields.log_likelihood[rows],
            )
            if not np.allclose(
                now.sum() if self.curves.objective.shared else now, before, _SAME, _SAME
            ):
                raise ValueError(CHANGED)

    def _free_fields(self) -> Fields:
        """An entry on a bound is held, as it is in a refit."""
        fields, free = self.fields, self.free
        is_held, covariance = fields.at_bound[:, free], fields.covariance[:, free][:, :, free]
        covariance = np.where(is_held[..., None] | is_held[:, None], 0, covariance)
        x = fields.x[:, free].astype(self.curves.precision.dtype)
        return Fields(
            x=x,
            status=fields.status,
            covariance=covariance,
            covariance_unit=np.ones_like(x),
            at_bound=is_held,
        )

    def profile(self, rows: np.ndarray, level: float) -> np.ndarray:
        sets, fields = self._at_answers, self._free_fields()
        if sets.objective.is_sandwich:
            raise ValueError(
                "A profile takes the likelihood at its word, which errors='sandwich' does not. Use "
                "method='t' or 'bootstrap', or fit without that option."
            )
        self._check_unchanged(rows)
        guesses = np.where(
            fields.status[:, None] == 0, _FIRST_REACH * np.maximum(abs(fields.x), 1), np.inf
        )
        covariance = fields.covariance + np.where(
            fields.at_bound[..., None] & np.eye(len(self.free), dtype=bool),
            guesses[..., None] ** 2,
            0,
        )
        critical = critical_value(level, self.dof, True)
        centres = Centres(fields.x, covariance, sets.compute(Values), critical, critical**2 / 2)
        variables = sets.objective.variables
        shared = np.flatnonzero(variables.links[list(sets.objective.shared)].any(axis=0)).tolist()
        ends, (lower, upper) = (
            profile_intervals(sets, centres, rows, shared),
            sets.take(rows).sides_of_estimates(),
        )
        # The likelihood may have no value on the bound itself.
        is_low, is_held = fields.x[rows] - lower < upper - fields.x[rows], fields.at_bound[rows]
        is_held &= np.isin(np.arange(len(self.free)), list(variables.plain_places))
        return np.where([is_held & is_low, is_held & ~is_low], [lower, upper], ends)

    def bootstrap(
        self,
        rows: np.ndarray,
        level: float,
        resamples: int,
        seed: Any,
        measure: Measure | None = None,
    ) -> np.ndarray:
        self._check_unchanged(rows)
        sets = self._at_answers
        if not sets.objective.terms.are_aligned:
            self._check_exchangeable(sets.take(rows[self.fields.status[rows] == 0]))

        def own(fields: Fields, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            errors = np.sqrt(np.diagonal(fields.covariance, axis1=1, axis2=2))
            errors = np.where(fields.status[:, None] == 0, errors, np.inf)
            return (fields.x, errors) if measure is None else measure(fields, rows)

        def of_refits(fields: Fields, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return own(in_users_terms(fields, sets.take(rows)), rows)

        dof = self.dof
        if not (sets.objective.is_sandwich or sets.objective.shared):
            dof = np.maximum(self.fields.observations - self.fields.estimated, 0)
        scheme = Scheme(self._resampled, True, dof=dof)
        estimates = own(self._free_fields().take(rows), rows)
        ends = bootstrap_intervals(sets, scheme, of_refits, estimates, rows, level, resamples, seed)
        return ends if measure else np.clip(ends, *sets.take(rows).sides_of_estimates())

    def _resampled(self, sets: DataSets, rows: np.ndarray, random: np.random.Generator) -> DataSets:
        """Each observation counts as often as it is drawn."""

        def resampled(part: Part[Likelihood]) -> Part[Likelihood]:
            if part.objective.priors:
                part = with_drawn_priors(
                    part, sets.as_estimates(part.problem.x0.read(slice(None))), random
                )
            weights = _weights(part)
            if not part.objective.terms.are_aligned:
                order, counts = np.argsort(weights == 0, 1, kind="stable"), np.sum(weights != 0, 1)
                draws = random.integers(0, counts.clip(1)[:, None], weights.shape)
                places = np.where(
                    weights != 0, np.take_along_axis(order, draws, 1), np.arange(weights.shape[1])
                )
                return self._at(part, places)
            entries = part.problem.extra.y.shape[0] // weights.shape[1]
            if part.objective.is_sandwich or np.all(weights * (weights - 1) == 0):
                weights = weights * drawn_counts(weights != 0, random)
            else:  # they count like observations, each of which is drawn by itself
                totals = weights.sum(axis=1)
                shares = weights / np.where(totals > 0, totals, 1)[:, None]
                weights = random.multinomial(np.rint(totals).astype(int), shares) * 1.0
            weights = np.repeat(weights, entries, axis=1)
            return part.observing(weights=Rows(weights, sets.precision.dtype))

        return sets.changed(resampled)

    def _at(self, part: Part[Likelihood], places: np.ndarray) -> Part[Likelihood]:
        """With these observations, and these rows of the inputs that have one for each."""
        rows, length = np.arange(part.count)[:, None], places.shape[1]
        y, operands = part.problem.extra.y, part.problem.operands

        def picked(leaf: Any) -> Any:
            if leaf.shape[:1] != (length,):
                return leaf
            return Rows(
                leaf.array[:][rows, places] if isinstance(leaf, Rows) else leaf[places], leaf.dtype
            )

        held = self.held
        fixed = (*operands.fixed[:held], *map(picked, operands.fixed[held:]))
        drawn = y.read(slice(None)).reshape(part.count, length, -1)[rows, places]
        part = part.observing(y=Rows(drawn.reshape(part.count, -1), y.dtype))
        return part.having(operands=operands._replace(fixed=fixed))

    def _check_exchangeable(self, sets: DataSets) -> None:
        """Only then can the observations of a function that sums for itself be drawn anew."""

        def shuffled(part: Part[Likelihood]) -> Part[Likelihood]:
            length = part.objective.terms.of_y[0]
            order = np.random.default_rng(0).permutation(length)
            return self._at(part, np.broadcast_to(order, (part.count, length)))

        usual, other = (own.compute(LogLikelihood) for own in (sets, sets.changed(shuffled)))
        if sets.count and not np.allclose(usual, other, _SAME, _SAME):
            raise ValueError(
                "The bootstrap draws observations, but the sum that loglike returns depends on "
                "their order. Use method='profile', or have it return as many terms as y has rows."
            )

    def observations(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of one data set that are not missing, with their weights."""
        self._check_unchanged(np.array([row]))
        (part,) = self.curves.take(np.array([row])).parts
        y, (weights,) = part.problem.extra.y.read(slice(None))[0], _weights(part)
        return y[weights != 0], weights[weights != 0]


def _weights(part: Part[Likelihood]) -> np.ndarray:
    """A row for each data set."""
    y, given = part.problem.extra.y.read(slice(None)), part.problem.extra.weights
    given = given.read(slice(None)) if isinstance(given, Rows) else given
    return np.asarray(part.objective.terms.weights(np, y, given), float)
