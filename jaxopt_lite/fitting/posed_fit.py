"""From the checked arguments of `curve_fit` to curves, and from their outcome to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.identity import SEARCH_SEED
from ..core.losses import ROBUST, checked_loss
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..core.stop import resolve_stop
from ..engine.driver import Driver
from ..engine.program import take_rows
from ..intake.arrays import Precision
from ..intake.method_names import FITTERS, find_method
from ..intake.sampling import fixed_seed
from ..methods.least_squares import HastenedFit
from ..solve.check import Check, discarding
from ..solve.in_place import on_host
from ..solve.ladder import Posed, Starts
from ..solve.reference import row_of
from ..solve.task import check_differentiable
from .curves import Curves, Part
from .data import Data, Given
from .estimator import Estimator
from .fit import Fit, Selection, described_fit
from .fitted_curves import FittedCurves
from .model import Model, present_points
from .objective import CurveObjective, Inputs
from .options import FitOptions
from .parameters import Parameters


@dataclasses.dataclass(frozen=True, eq=False)
class PosedFit:
    model: Model
    parameters: Parameters
    given: Given
    options: FitOptions
    data: Data
    curves: Curves
    estimator: Estimator
    posed: Sequence[Posed]  # the model, for each part of the curves

    @staticmethod
    def of(
        function: Callable[..., Any],
        parameters: Parameters,
        given: Given,
        options: FitOptions,
        precision: Precision,
        execution: Execution,
    ) -> "PosedFit":
        """Call it within the scope of the precision."""
        if parameters.shared:
            if precision.traced:
                raise ValueError("shared= cannot run under jax.jit, jax.vmap or jax.grad.")
            execution.refuse_chunking("with shared=, which needs the whole batch at each step")
        if options.rescues and precision.traced:
            raise ValueError("starts='auto' cannot run under jax.jit, jax.vmap or jax.grad.")
        model = Model(
            function,
            parameters.names,
            parameters.free,
            options.jac,
            options.derivatives,
            given.is_complex,
        )
        data = given.read(precision.dtype, parameters.start_batch)
        parts, posed = zip(*_parts(model, parameters, data, options, precision, execution))
        unknown = tuple(options.rescues or flag for flag in parameters.unknown)
        seed, interpolates = fixed_seed(options.seed), posed[0].interpolates
        estimator = Estimator(
            model.names,
            model.free,
            options.starts,
            seed,
            interpolates,
            unknown,
            options.rescues,
        )
        curves = Curves(parts, precision, execution)
        return PosedFit(model, parameters, given, options, data, curves, estimator, posed)

    def _description(self) -> dict[str, Any]:
        return {
            "kind": "Fit",
            "names": list(self.model.names),
            "free": list(self.model.free),
            "batch": list(self.data.batch),
            "axis": int(self.data.axis),
            "loss": self.options.loss,
            "weighted": self.given.sigma is not None,
            "knows_variance": self.curves.objective.knows_variance,
            **({"complex": True} if self.model.is_complex else {}),
        }

    def solve(self) -> Outcome:
        pairs = zip(self.curves.parts, self.posed)
        checks = [(part, check_of(part, posed, self.curves.execution)) for part, posed in pairs]
        for (part, check), posed in zip(checks, self.posed):
            # That check saves a batch from being solved in vain. Its answers are checked anyway.
            if not posed.is_recalled or part.count > 1:
                check.at_starts(part.count)
        outcome = self.estimator.run(self.curves, checkpoint := self._checkpoint())
        with discarding(checkpoint):
            for part, check in checks:
                answers = functools.partial(self._answers, outcome, part)
                check.at_answers(part.count, answers)
        return outcome

    def _answers(self, outcome: Outcome, part: Part, rows: list[int]) -> Fields:
        fields = on_host(
            outcome.fields, rows if part.members is None else part.members[rows].tolist()
        )
        return fields._replace(x=fields.x[:, self.model.free_places])

    def _checkpoint(self) -> Checkpoint | None:
        if self.curves.execution.checkpoint is None or self.curves.precision.traced:
            return None
        arrays = self.given.arrays()
        inputs, settings = {**arrays, **self.parameters.given()}, self.options.settings()
        settings[SEARCH_SEED] = self.options.seed if any(self.estimator.unknown) else None
        return self.estimator.checkpoint(
            self.curves, self.data, settings, inputs, self._description()
        )

    def fit(self, outcome: Outcome) -> Fit:
        curves, data, source = self.curves, self.data, None
        if not curves.precision.traced:
            kept = dataclasses.replace(curves, execution=curves.execution.local())
            origins = [posed.origin for posed in self.posed]
            source = FittedCurves(
                kept, data.structure, outcome.fields, self.model.free_places, origins
            )
        fields = outcome.fields.map(
            lambda a: curves.precision.output(a.reshape(data.batch + a.shape[1:]))
        )
        place = {"backend": outcome.backend, "backend_reason": outcome.reason}
        place["refusals"] = curves.execution.watch.note()
        selection = Selection(source, None, data.groups)
        return described_fit(self._description() | place, fields.named(), self.model, selection)


def _parts(
    model: Model,
    parameters: Parameters,
    data: Data,
    options: FitOptions,
    precision: Precision,
    execution: Execution,
) -> Iterator[tuple[Part, Posed]]:
    """A driver and its problem for each block of curves of one length."""
    dtype = precision.dtype
    f_scale = checked_loss(options.loss, options.f_scale, ("linear", *ROBUST, "poisson"), dtype)
    method = find_method(options.method, FITTERS, "lm")
    # A joint fit needs each curve's gradient at its end, and differences have their own economy.
    if options.method is None and not parameters.shared and execution.python_reason is None:
        method = HastenedFit()
    steps = method.default_steps(len(parameters.free))
    held = parameters.fixed(data.batch, dtype)
    whole = (parameters.starts(data.batch, dtype), parameters.region(data.batch, dtype), held)
    for members, predictors, observed, ragged in data.blocks:
        x0, region, fixed = whole if members is None else take_rows(whole, members)
        starts = Starts(x0, region, len(x0.array))
        posed = model.posed(
            data.structure, predictors, fixed, observed.y, starts, precision, execution
        )
        function, derivatives = posed.function, posed.derivatives
        limits = resolve_stop(
            options.stop, dtype, steps=steps, squares=True, derivatives=derivatives
        )
        check_differentiable(function, method, derivatives)
        posed.weigh(method.needs, len(model.free), starts.problems * options.starts, execution)
        objective = CurveObjective(
            function,
            derivatives,
            reverse=function.prefers_reverse(False),
            loss=options.loss,
            masked=ragged,
            absolute_sigma=options.absolute_sigma,
            shared=parameters.shared,
            is_complex=model.is_complex,
        )
        inputs = Inputs(tuple(posed.constants), tuple(fixed), tuple(predictors))
        problem = Problem(
            x0, region, posed.with_noise(limits), inputs, observed._replace(f_scale=f_scale)
        )
        yield Part(Driver(objective, method), problem, members), posed


def check_of(part: Part, posed: Posed, execution: Execution) -> Check:
    observed, predictors = part.problem.extra, part.problem.operands.predictors

    @functools.cache
    def observations(row: int) -> tuple[np.ndarray, Any, np.ndarray]:
        y = row_of(observed.y, row)
        sigma = 1 if observed.sigma is None else row_of(observed.sigma, row)
        return (
            y,
            sigma,
            present_points(y, [row_of(x, row) for x in predictors], 1 + part.objective.is_complex)
            & (sigma < np.inf),
        )

    def residuals(row: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, sigma, present = observations(row)
        both = np.where(present, np.array([values - y, y]) / sigma, 0)
        errors, data = both if observed.whitening is None else both @ observed.whitening.T
        return errors, data

    return Check(posed.reference, part.driver, part.problem, execution, residuals)
