"""From the checked arguments of `curve_fit` to a driver and a problem for each block of curves."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..batches.execution import Execution
from ..core.bounds import Region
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
from ..solve.scalarised import WITHOUT_METHOD
from ..solve.scipy_extras import with_extras, with_steps
from .arguments.binding import Binding, NamedInputs, check_used
from .arguments.data import Block
from .arguments.errors_in_x import with_sigma_x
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
from .rounds.outputs import PerOutput
from .rounds.pointwise import OfPoints, Pointwise, compiled_values
from .rounds.quantiles import Quantile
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
    outputs: PerOutput | None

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
        data = given.read(precision.dtype, parameters.start_batch or parameters.path(request.l1))
        data = with_sigma_x(data, given, precision.dtype)
        outputs = PerOutput.of(data) if isinstance(given.sigma, str) else None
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
        return Setup(
            request, parameters, data, inputs, mask, model, precision, options, nlp, sigma, outputs
        )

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
        sigma = self.outputs or self._as_stages_call_it(self.sigma)
        return Reweighted(sigma, scales_priors) if sigma or scales_priors else None

    @property
    def loss_name(self) -> str:
        return self.options.loss_name

    @property
    def sigma_function(self) -> Any:
        return None if self.sigma is None else self.sigma.function

    @property
    def quantile(self) -> Quantile | None:
        share = self.options.quantile
        return None if share is None else Quantile(share, 1 + (self.options.loss == "absolute"))

    def description(self) -> dict[str, Any]:
        is_orthogonal = self.request.data.sigma_x is not None
        own = {
            "orthogonal": is_orthogonal or None,
            "quantile": self.options.quantile,
            "per_output": self.outputs and True,
        }
        return super().description() | {name: a for name, a in own.items() if a is not None}

    def _refuse_pairs(self) -> None:
        options, request = self.options, self.request
        used = {
            "l1=": request.l1 is not None,
            "sigma_x=": request.data.sigma_x is not None,
            "sigma='per_output'": self.outputs,
            "loss='poisson'": options.loss == "poisson",
            "a robust loss": options.loss_name in ROBUST,
            "a function as loss": callable(options.loss),
            "a function as sigma": self.sigma,
            "absolute_sigma=True": options.absolute_sigma,
            "complex data": self.model.is_complex,
            "constraints=": self.nlp and self.nlp.constraints,
            "prior=": self.parameters.priors,
            "shared=": self.parameters.shared,
            "starts='global'": options.is_global,
            "jac=": options.jac,
        }
        with_none = ("a function as loss", "constraints=", "shared=", "starts='global'")
        refused = {
            "l1=": (*with_none, "sigma_x="),
            f"loss={options.loss!r}": (
                *with_none,
                "sigma_x=",
                "prior=",
                "absolute_sigma=True",
                "a function as sigma",
                "sigma='per_output'",
                "complex data",
            ),
            "sigma_x=": ("a function as loss", "loss='poisson'", "a function as sigma", "jac="),
            "sigma='per_output'": ("absolute_sigma=True", "a robust loss", "complex data"),
        }
        for first, others in refused.items():
            is_quantile = first.startswith("loss")
            if options.quantile is not None if is_quantile else used[first]:
                if second := next((name for name in others if used[name]), None):
                    raise ValueError(f"{first} cannot be combined with {second}.")
                if (is_quantile or first == "l1=") and (options.method or options.extras.has_scale):
                    raise ValueError(WITHOUT_METHOD.format(first))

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
        self._refuse_pairs()
        if self.request.data.sigma_x is not None and execution.python_reason is not None:
            raise ValueError(
                "sigma_x= moves the predictors within a kernel, so the model must be one that is "
                f"compiled. This one runs in Python: {execution.python_reason}."
            )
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
            elif (sigma := self.sigma or self.outputs) and not self.precision.traced:
                part = with_first_weights(part, sigma)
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
        loss = "linear" if callable(options.loss) or options.quantile else options.loss
        f_scale = checked_loss(
            loss, options.f_scale, ("linear", *ROBUST, "poisson", "absolute", "quantile"), dtype
        )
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
            is_orthogonal=block.observed.sigma_x is not None,
            is_quantile=options.quantile is not None,
            variances=self.outputs.count if self.outputs else 1,
        )
        observed = block.observed._replace(f_scale=f_scale, prior=self._prior(own))
        limits = with_extras(prepared.with_noise(limits), options.extras, method, size)
        inputs = Inputs(
            tuple(with_steps(prepared, limits).constants), own.fixed, tuple(block.predictors)
        )
        # The zeros of a penalty are flagged as bounds are.
        far = np.full(size, np.inf, dtype)
        region = own.region if own.l1 is None or own.region.bounded else Region(-far, far)
        problem = Problem(own.x0, region, limits, inputs, observed, l1=own.l1)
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
