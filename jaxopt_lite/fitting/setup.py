"""From the checked arguments of `curve_fit` to a driver and a problem for each block of curves."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..batches.execution import Execution
from ..core.losses import ROBUST, checked_loss
from ..core.problem import Problem
from ..core.stop import resolve_stop
from ..engine.driver import Driver
from ..engine.program import Rows
from ..functions.prepare import Prepared, Starts
from ..intake.arrays import Precision
from ..intake.constraints import make_sides
from ..intake.method_names import FITTERS, find_method
from ..methods.least_squares import MixedPrecisionLM
from ..plan.task import Part, with_objective
from ..solve.drivers import check_differentiable
from ..solve.scipy_extras import with_extras, with_steps
from .arguments.binding import Binding, NamedInputs, check_used
from .arguments.data import Block
from .arguments.masks import Mask
from .arguments.options import FitOptions
from .arguments.parameters import Parameters
from .arguments.request import Request
from .curves import CurvePart
from .fit_call import FitCall, OfFits
from .model import Model
from .nlp.functions import NlpFunctions
from .nlp.solver import Nlp, NlpData
from .objective import CurveObjective
from .residuals import Inputs, Prior
from .rounds.pointwise import OfPoints, Pointwise, compiled_values
from .rounds.weights import Reweighted, with_first_weights


class PreparedPart(NamedTuple):
    part: CurvePart
    model: Prepared
    nlp: Prepared | None


@dataclasses.dataclass(frozen=True, eq=False)
class Setup(FitCall):
    options: FitOptions
    nlp: NlpFunctions | None
    sigma: Pointwise | None

    @staticmethod
    def read(request: Request, options: FitOptions, precision: Precision) -> "Setup":
        function, given, names = request.model, request.data, tuple(request.inputs)
        parameters = Parameters(
            function,
            request.p0,
            request.bounds,
            request.fixed,
            request.shared,
            request.prior,
            names,
        )
        data = given.read(precision.dtype, parameters.start_batch)
        rows = None if data.codes is None else len(data.codes)
        inputs, sigma = NamedInputs.read(request.inputs, data.batch, rows), None
        if callable(given.sigma):
            label = "sigma(model)"
            sigma = _pointwise(
                given.sigma, Binding.by_name(given.sigma, names, label, 1), label, inputs
            )
        model = Model(
            function=function,
            names=parameters.names,
            free=parameters.free,
            jac=options.jac,
            derivatives=options.derivatives,
            is_complex=given.is_complex,
            shape=data.shape,
            binding=Binding.of_model(function, parameters.names, names) if names else None,
        )
        nlp = NlpFunctions.read(options.loss, request.constraints, model.names, names)
        check_used(
            names,
            [
                model.binding,
                sigma.binding if sigma else None,
                *(nlp.bindings if nlp else ()),
            ],
        )
        mask = Mask.read(request.mask, data.batch, has_groups=data.groups is not None)
        return Setup(request, parameters, data, inputs, mask, model, precision, options, nlp, sigma)

    @property
    def unknown(self) -> tuple[bool, ...]:
        """The free parameters whose start is to be found."""
        return tuple(self.options.rescues or flag for flag in self.parameters.unknown)

    @property
    def _typed_loss(self) -> Pointwise | None:
        if self.nlp is None or self.nlp.loss is None:
            return None
        return _pointwise(*self.nlp.loss, "loss(model, y)", self.inputs)

    def _as_stages_call_it(self, function: Pointwise | None) -> OfPoints | None:
        return function and (compiled_values if self.precision.traced else function)

    @property
    def loss(self) -> OfPoints | None:
        return self._as_stages_call_it(self._typed_loss)

    @property
    def knows_variance(self) -> bool:
        return self.options.absolute_sigma or self.options.loss_name in ("poisson", "function")

    @property
    def weights(self) -> Reweighted | None:
        scales_priors = bool(self.parameters.priors) and not self.knows_variance
        sigma = self._as_stages_call_it(self.sigma)
        return Reweighted(sigma, scales_priors) if sigma or scales_priors else None

    @property
    def loss_name(self) -> str:
        return self.options.loss_name

    @property
    def sigma_function(self) -> Any:
        return None if self.sigma is None else self.sigma.function

    def _prior(self, own: OfFits) -> Prior | None:
        ones = Rows(np.broadcast_to(1.0, len(own.x0.array)), own.x0.dtype)
        return self.prior(own, None if self.knows_variance else ones)

    def refuse_what_cannot_run(self, execution: Execution) -> None:
        nlp, options, traced = self.nlp, self.options, self.precision.traced
        features = {
            "x_scale": options.extras.has_scale,
            "starts='global'": options.is_global,
            "constraints=": nlp and nlp.constraints,
            "A function as loss": self.loss,
            "A prior without absolute_sigma=True": self.weights and self.weights.scales_priors,
        }
        self.refuse_with_shared(features, execution)
        if options.rescues:
            self.refuse_if_traced("starts='auto'")
        if options.extras.full_output and (self.data.batch or traced):
            raise ValueError(
                "full_output is for one curve, outside of jax.jit. A Fit holds the rest."
            )
        if self.loss is not None and (options.jac is not None or options.method is not None):
            raise ValueError(
                "With a function as loss, leave out jac and method: it is minimised by a trust "
                "region with its exact Hessian."
            )

    def parts(self, execution: Execution) -> Iterator[PreparedPart]:
        for block, own in self.blocks():
            part, model = self._part(block, own, execution)
            nlp = None if self.nlp is None else self._prepared(block, own, execution, self.nlp)
            if nlp is not None:
                part = self._with_nlp(part, model, nlp)
            if self.precision.traced and (function := self.sigma or self._typed_loss):
                part = function.compiled_into(part, self.precision, execution)
            elif self.sigma is not None:
                part = with_first_weights(part, self.sigma)
            yield PreparedPart(part, model, nlp)

    def _method(self, execution: Execution) -> Any:
        # A joint fit needs each curve's last gradient, and differences have their own economy.
        extrapolates = not self.parameters.shared and execution.python_reason is None
        if self.options.method is None and extrapolates and not self.options.extras.has_scale:
            return MixedPrecisionLM()
        return find_method(self.options.method, FITTERS, "lm")

    def _prepared(
        self, block: Block, own: OfFits, execution: Execution, nlp: NlpFunctions | None = None
    ) -> Prepared:
        starts, y = Starts(own.x0, own.region, len(own.x0.array)), block.observed.y
        predictors = (*block.predictors, *[y] * (nlp is not None))
        return self.model.prepared(
            self.data.structure,
            predictors,
            own.fixed,
            y,
            starts,
            self.precision,
            execution,
            self.inputs,
            nlp,
        )

    def _part(self, block: Block, own: OfFits, execution: Execution) -> tuple[CurvePart, Prepared]:
        options, dtype, size = self.options, self.precision.dtype, len(self.model.free)
        loss = "linear" if callable(options.loss) else options.loss
        f_scale = checked_loss(loss, options.f_scale, ("linear", *ROBUST, "poisson"), dtype)
        method, prepared = self._method(execution), self._prepared(block, own, execution)
        function, derivatives = prepared.function, prepared.derivatives
        limits = resolve_stop(
            options.stop,
            dtype,
            steps=method.default_steps(size),
            squares=True,
            derivatives=derivatives,
        )
        check_differentiable(function, method, derivatives)
        prepared.weigh(method.needs, size, len(own.x0.array) * options.starts, execution)
        objective = CurveObjective(
            function,
            derivatives,
            reverse=function.prefers_reverse(False),
            loss=loss,
            masked=block.ragged,
            absolute_sigma=options.absolute_sigma or callable(options.loss),
            shared=self.parameters.shared,
            is_complex=self.model.is_complex,
            shape=self.data.shape,
            priors=self.parameters.priors,
        )
        observed = block.observed._replace(f_scale=f_scale, prior=self._prior(own))
        limits = with_extras(prepared.with_noise(limits), options.extras, method, size)
        inputs = Inputs(
            tuple(with_steps(prepared, limits).constants), own.fixed, tuple(block.predictors)
        )
        problem = Problem(own.x0, own.region, limits, inputs, observed)
        return Part(Driver(objective, method), problem, len(own.x0.array), block.members), prepared

    def _with_nlp(self, part: CurvePart, model: Prepared, found: Prepared) -> CurvePart:
        assert self.nlp is not None
        constraints, dtype = [c for c, _ in self.nlp.constraints], self.precision.dtype
        function, size, has_loss = found.function, len(self.model.free), self.loss is not None
        sides = make_sides(constraints, found.shapes[has_loss:], dtype) if constraints else None
        nlp = Nlp(
            function,
            found.derivatives,
            reverse=function.prefers_reverse(False),
            forward="custom_vjp_call" not in function.primitives,
            has_likelihood=has_loss,
            constraints=0 if sides is None else len(sides.lower),
            has_kinks=model.interpolates,
        )
        steps = nlp.method.default_steps(size)
        limits = resolve_stop(self.options.stop, dtype, steps=steps, derivatives=found.derivatives)
        limits = (found if has_loss else model).with_noise(limits)
        limits = limits._replace(**self.options.extras.limits(size, dtype))
        data = NlpData(tuple(with_steps(found, limits).constants), sides, limits)
        return dataclasses.replace(
            part.observing(nlp=data), driver=with_objective(part.driver, nlp=nlp)
        )


def _pointwise(function: Any, binding: Binding, name: str, inputs: NamedInputs) -> Pointwise:
    return Pointwise(function, binding, name, inputs.operand_names, inputs.constants)
