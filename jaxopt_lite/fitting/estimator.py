"""How the curves of one call are fitted: a chunk at a time, or all together."""

import dataclasses
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.chunks import Job, portable_size, run_job
from ..batches.identity import Identity, Probe, open_checkpoint, probe_points, probe_rows
from ..core.outcome import Fields, Outcome
from ..host.devices import few_bytes
from ..plan.float64 import in_float32
from ..plan.in_place import solve_in_place
from ..plan.second_passes import ALWAYS
from ..results.encoding import encode_labels
from .arguments.axes import point_axes
from .arguments.data import Data
from .curves import Curves, Part
from .knots import beyond_knots
from .nlp.solver import NlpValues
from .rounds.pointwise import Pointwise
from .rounds.starts import FromSquares, as_plain_squares
from .rounds.weights import Weights
from .shared import fit_jointly
from .starting.fitting import exploring, fit_by_survey
from .starting.survey import Survey, make_survey, primitives_of
from .starting.tries import CLEARLY_LOWER, STEPS
from .starts import best_of_starts
from .uncertainty.statistics import has_extreme_units


def _is_out_of_range(curves: Curves) -> bool:
    """Whether a joint fit in float32, whose curves share their units, needs float64."""
    is_narrow = curves.precision.dtype == np.float32
    return is_narrow and has_extreme_units(curves, curves.given_starts())


def _probes(curves: Curves) -> np.ndarray:
    """Those of the residuals, and then those of a likelihood and constraints."""

    def sums(part: Part) -> np.ndarray:
        values = np.nan_to_num(curves.run(part, NlpValues).fields, nan=0, posinf=0, neginf=0)
        weights = 1 / (1 + np.arange(values.shape[1]) % 61)
        return np.stack([np.abs(values).sum(axis=1), values.sum(axis=1), values @ weights], axis=1)

    found = np.asarray(curves.compute(Probe).sums)
    if curves.objective.nlp is None:
        return found
    return np.concatenate([found, curves.joined(list(map(sums, curves.parts)))])


@dataclasses.dataclass(frozen=True)
class Estimator:
    names: tuple[str, ...]
    free: tuple[str, ...]
    starts: int
    seed: int
    interpolates: bool = False
    unknown: tuple[bool, ...] = ()  # the free parameters whose start is to be found
    insists: bool = False  # the given start is tried on every curve, whatever the pilots show
    loss: Pointwise | None = None
    weights: Weights | None = None
    plan: Survey | None = None

    def run(self, curves: Curves, checkpoint: Checkpoint | None) -> Outcome:
        """The fields of a `Fit`, with one batch axis."""
        plan = self._plan(curves)
        own = self if plan is None else dataclasses.replace(self, plan=plan)
        is_alone = curves.count == 1 and curves.execution.is_plain
        if curves.precision.traced or curves.objective.shared or is_alone:
            return own._solve(curves)
        return own._in_place(curves) or run_job(own._job(curves), curves.execution, checkpoint)

    def _in_place(self, curves: Curves) -> Outcome | None:
        """One fit of each curve can stay on the devices of its data."""
        part, is_plain = curves.parts[0], self.plan is None and self.starts == 1
        is_plain &= self.weights is None and part.objective.nlp is None
        if not is_plain or self.interpolates or part.members is not None:
            return None
        outcome = solve_in_place(part.driver, ALWAYS, part.problem, part.count, curves.execution)
        with few_bytes():
            return outcome and self._over_all_parameters(outcome, curves)

    def _may_search(self, curves: Curves) -> bool:
        """A user who allows only a few steps wants to see those from the start."""
        limits = curves.parts[0].problem.limits
        if curves.precision.traced or not any(self.unknown) or not curves.count:
            return False
        return bool(min(limits.max_steps, limits.max_evals) >= STEPS)

    def _plan(self, curves: Curves) -> Survey | None:
        if not self._may_search(curves):
            return None
        # A callback may raise at a far point, as Diffrax's does, and that ends the whole batch.
        if not self.insists and any("callback" in name for name in primitives_of(curves)):
            return None
        with exploring(as_plain_squares(curves, self.loss)) as quiet:
            return make_survey(
                quiet, self.unknown, self.seed, insists=self.insists or self.starts > 1
            )

    def checkpoint(
        self,
        curves: Curves,
        data: Data,
        settings: dict[str, Any],
        inputs: dict[str, Any],
        description: dict[str, Any],
    ) -> Checkpoint:
        probed = curves.quiet().take(probe_rows(curves.count))
        points = probe_points(probed.given_starts())
        groups, job = encode_labels(data.groups), self._job(curves)
        labels = None if groups is None else repr(groups["values"]).encode()
        by = None if labels is None else [data.codes, np.frombuffer(labels, np.uint8)]
        free = [self.names.index(name) for name in self.free]
        axes = point_axes(data.axis, len(data.batch) + len(data.shape or (1,)))

        def sse(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
            own = curves.quiet().take(rows)
            own = own if self.weights is None else self.weights.at(own, x[:, free])
            return np.asarray(own.starting(x[:, free]).compute(Probe).value)

        identity = Identity(
            {**settings, "parameters": self.names, "axis": axes if data.shape else axes[0]},
            {**inputs, "by": by},
            _probes(probed.starting(points)),
            sse,
        )
        return open_checkpoint(
            curves.execution,
            identity,
            problems=job.problems,
            chunk_size=portable_size(job.problems, job.row_bytes),
            result={**description, "groups": groups},
        )

    def _job(self, curves: Curves) -> Job:
        job = curves.job(self._solve)
        # Progress within a chunk does not show while its starts are tried.
        return job._replace(row_bytes=job.row_bytes * self.starts)

    def _solve(self, curves: Curves) -> Outcome:
        if curves.objective.shared and curves.count and _is_out_of_range(curves):
            outcome = self._solve(curves.widened())
            return outcome._replace(fields=in_float32(outcome.fields))
        if self.weights is None or not curves.count:
            return self._over_all_parameters(self._at_fixed_weights(curves), curves)
        from_there = dataclasses.replace(self, plan=None, starts=1, interpolates=False)
        outcome = self.weights.fit(curves, self._at_fixed_weights, from_there._at_fixed_weights)
        return self._over_all_parameters(outcome, curves)

    def _at_fixed_weights(self, curves: Curves) -> Outcome:
        if curves.objective.shared and curves.count:
            return self._jointly(curves)
        outcome = self._apart(curves)
        is_plain = not curves.objective.priors and curves.objective.nlp is None
        if self.interpolates and is_plain and not curves.precision.traced:
            return beyond_knots(curves, outcome)
        return outcome

    def _over_all_parameters(self, outcome: Outcome, curves: Curves) -> Outcome:
        fields = outcome.fields._replace(cost=None, shared=None)
        whole = fields if self.names == self.free else self._with_fixed(fields, curves)
        return outcome._replace(fields=whole)

    def _from_given(self, curves: Curves) -> Outcome:
        return (
            best_of_starts(curves, self.starts, self.seed)
            if self.starts > 1
            else curves.solve_whole()
        )

    def _by_squares(self, curves: Curves) -> Outcome:
        if self.plan is None or not curves.count:
            return self._from_given(curves)
        return fit_by_survey(curves, self.plan, self._from_given)

    def _apart(self, curves: Curves) -> Outcome:
        objective, is_searched = curves.objective, self.plan is not None
        if objective.nlp is None and not (objective.priors and is_searched):
            return self._by_squares(curves)
        if not curves.count:
            return curves.solve_whole()
        plain, found = as_plain_squares(curves, self.loss), None
        if is_searched or self.starts > 1:
            found = self._by_squares(plain := plain.in_memory())
        linear, moves = (self.plan.search.linear, self.plan.moves) if self.plan else ((), ())
        return FromSquares(plain, found, linear, moves).fit(curves)

    def _jointly(self, curves: Curves) -> Outcome:
        """The curves, fitted apart, may suggest the start of the joint fit."""
        apart, found = curves.with_objective(shared=()), []
        if self.plan is None or self.plan.given_steps != 0:
            given = curves.starting(self._from_given(apart).fields.x) if self.starts > 1 else curves
            found.append(fit_jointly(given).outcome)
        # Ones may suit every curve alone, and still lead them all astray together.
        if self._may_search(curves):
            found.append(fit_jointly(curves.starting(self._apart(apart).fields.x)).outcome)
        both = np.all([np.isfinite(outcome.fields.cost) for outcome in found], axis=0)
        costs = [outcome.fields.cost[both].sum() for outcome in found]
        return (
            found[-1] if costs[-1] < costs[0] * (1 - CLEARLY_LOWER) or not both.any() else found[0]
        )

    def _with_fixed(self, fields: Fields, curves: Curves) -> Fields:
        """The fields over all parameters, from those over the free ones."""
        held = [name for name in self.names if name not in self.free]
        xp, more = fields.x.__array_namespace__(), (0, len(held))
        back = np.array([[*self.free, *held].index(name) for name in self.names])

        def column(place: int) -> Any:
            return curves.gathered(lambda problem: problem.operands.fixed[place])

        columns = xp.stack([column(place) for place in range(len(held))], axis=1)
        at_bound = fields.at_bound
        return fields._replace(
            x=xp.concatenate([fields.x, columns], axis=1)[:, back],
            covariance=xp.pad(fields.covariance, [(0, 0), more, more])[:, back[:, None], back],
            covariance_unit=xp.pad(fields.covariance_unit, [(0, 0), more], constant_values=1)[
                :, back
            ],
            at_bound=None if at_bound is None else xp.pad(at_bound, [(0, 0), more])[:, back],
        )
