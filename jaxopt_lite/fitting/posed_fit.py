"""The curves of one call: their checks, their solve, and the `Fit` that they end in."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.identity import SEARCH_SEED
from ..core.outcome import Fields, Outcome
from ..engine.program import take_rows
from ..functions.check import Check, check_values, discarding
from ..functions.prepare import Prepared
from ..functions.reference import row_of
from ..intake.arrays import Precision
from ..intake.sampling import fixed_seed
from ..plan.in_place import on_host
from ..results.encoding import encode_array
from .answers.fitted_curves import FittedCurves
from .answers.sourced import Selection
from .arguments.options import FitOptions
from .arguments.request import Request
from .curves import Curves, Part
from .estimator import Estimator
from .fit import Fit, described_fit
from .model import present_points
from .nlp.solver import NlpValues
from .rounds.starts import without_nlp
from .setup import PreparedPart, Setup


@dataclasses.dataclass(frozen=True, eq=False)
class PosedFit:
    setup: Setup
    curves: Curves
    estimator: Estimator
    prepared: Sequence[PreparedPart]

    @staticmethod
    def of(
        request: Request, options: FitOptions, precision: Precision, execution: Execution
    ) -> "PosedFit":
        """Call it within the scope of the precision."""
        setup = Setup.read(request, options, precision.dtype)
        setup.refuse_what_cannot_run(precision, execution)
        prepared = list(setup.parts(precision, execution))
        estimator = Estimator(
            names=setup.model.names,
            free=setup.model.free,
            starts=options.starts,
            seed=fixed_seed(options.seed),
            interpolates=prepared[0].model.interpolates,
            unknown=tuple(options.rescues or flag for flag in setup.parameters.unknown),
            insists=options.rescues,
            loss=setup.loss,
            weights=setup.weights,
        )
        curves = Curves([each.part for each in prepared], precision, execution)
        return PosedFit(setup, curves, estimator, prepared)

    def _description(self) -> dict[str, Any]:
        setup, model = self.setup, self.setup.model
        axis = setup.data.axis
        return {
            "kind": "Fit",
            "names": list(model.names),
            "free": list(model.free),
            "batch": list(setup.data.batch),
            "axis": list(axis) if isinstance(axis, tuple) else axis,
            "loss": setup.options.loss_name,
            "weighted": setup.request.data.sigma is not None,
            "knows_variance": setup.knows_variance,
            **({"complex": True} if model.is_complex else {}),
            **({"inputs": list(setup.request.inputs)} if setup.request.inputs else {}),
        }

    def _checks(self, curves: Curves) -> list[tuple[Part, Check]]:
        curves = curves if self.setup.nlp is None else without_nlp(curves)
        pairs = zip(curves.parts, self.prepared)
        return [(part, check_of(part, each.model, curves.execution)) for part, each in pairs]

    def solve(self) -> Outcome:
        checks = self._checks(self.curves)
        for (part, check), prepared in zip(checks, self.prepared):
            # That check saves a batch from being solved in vain. Its answers are checked anyway.
            if not prepared.model.is_recalled or part.count > 1:
                check.at_starts(part.count)
        outcome = self.estimator.run(self.curves, checkpoint := self._checkpoint())
        with discarding(checkpoint):
            if self.setup.sigma is not None:
                checks = self._checks(self._weighted(outcome.fields))
            for (part, check), prepared in zip(checks, self.prepared):
                answers = functools.partial(self._answers, outcome, part)
                check.at_answers(part.count, answers)
                self._check_nlp(prepared, answers)
        return outcome

    def _check_nlp(self, prepared: PreparedPart, answers: Any) -> None:
        reference = None if prepared.nlp is None else prepared.nlp.reference
        if reference is None or not prepared.part.count:
            return
        x = answers(rows := list(reference.starts)).x
        probed = Part(prepared.part.driver, take_rows(prepared.part.problem, np.array(rows)), None)
        curves = dataclasses.replace(
            self.curves, parts=[probed], execution=self.curves.execution.local()
        )
        found = curves.starting(x).compute(NlpValues)
        check_values(reference, dict(zip(rows, found)), dict(zip(rows, x)))

    def _weighted(self, fields: Fields) -> Curves:
        if (weights := self.estimator.weights) is None:
            return self.curves
        return weights.at(
            self.curves, fields.x[:, self.setup.model.free_places], fields.prior_scale
        )

    def _answers(self, outcome: Outcome, part: Part, rows: list[int]) -> Fields:
        own, seen = rows if part.members is None else part.members[rows].tolist(), outcome.fields
        fields = on_host(Fields(x=seen.x, status=seen.status, sse=seen.sse), own)
        return fields._replace(x=fields.x[:, self.setup.model.free_places])

    def _checkpoint(self) -> Checkpoint | None:
        if self.curves.execution.checkpoint is None or self.curves.precision.traced:
            return None
        setup, description = self.setup, self._description()
        inputs = {**setup.request.data.arrays(), **setup.parameters.given()}
        inputs |= {"inputs": setup.request.inputs, "mask": setup.mask}
        inputs["constraints"] = getattr(self.curves.parts[0].problem.extra.nlp, "sides", None)
        settings = setup.options.settings()
        settings[SEARCH_SEED] = setup.options.seed if any(self.estimator.unknown) else None
        if setup.mask is not None:
            description["mask"] = encode_array(setup.mask.wanted)
        if setup.request.coordinates is not None:
            description["coordinates"] = setup.request.coordinates.encoded()
        return self.estimator.checkpoint(self.curves, setup.data, settings, inputs, description)

    def fit(self, outcome: Outcome) -> Fit:
        curves, setup, fields, source = self.curves, self.setup, outcome.fields, None
        data, mask = setup.data, setup.mask
        if not curves.precision.traced:
            kept = dataclasses.replace(self._weighted(fields), execution=curves.execution.local())
            origins = [p.origin for each in self.prepared for p in each[1:] if p is not None]
            source = FittedCurves(
                kept, data.structure, fields, setup.model.free_places, origins, setup.loss
            )
        fields = fields._replace(prior_scale=None)
        fields = fields if mask is None else mask.restored(fields)
        named = fields.map(
            lambda a: curves.precision.output(a.reshape(data.batch + a.shape[1:]))
        ).named()
        own, shared = setup.inputs.kept(data.batch)
        place = {"backend": outcome.backend, "backend_reason": outcome.reason}
        place["refusals"] = curves.execution.watch.note()
        selection = Selection(
            source=source,
            rows=None if mask is None else mask.places,
            groups=data.groups,
            coordinates=setup.request.coordinates,
            inputs=shared or None,
            sigma=None if setup.sigma is None else setup.sigma.function,
        )
        named |= {"inputs": own} if own else {}
        return described_fit(self._description() | place, named, setup.model, selection)


def check_of(part: Part, prepared: Prepared, execution: Execution) -> Check:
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

    return Check(prepared.reference, part.driver, part.problem, execution, residuals)
