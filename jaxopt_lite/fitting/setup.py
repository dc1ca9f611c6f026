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
from ..engine.program import Rows, take_rows
from ..functions.prepare import Prepared, Starts
from ..host.jax_version import is_tracer
from ..intake.arrays import Precision
from ..intake.constraints import make_sides
from ..intake.method_names import FITTERS, find_method
from ..methods.least_squares import MixedPrecisionLM
from ..plan.second_passes import with_objective
from ..solve.scipy_extras import with_extras, with_steps
from ..solve.task import check_differentiable
from .arguments.binding import Binding, NamedInputs, check_used
from .arguments.data import Block, Data
from .arguments.masks import Mask
from .arguments.options import FitOptions
from .arguments.parameters import Parameters
from .arguments.request import Request
from .curves import Part
from .model import Model
from .nlp.functions import NlpFunctions
from .nlp.solver import Nlp, NlpData
from .objective import CurveObjective
from .residuals import Inputs, Prior
from .rounds.pointwise import Pointwise
from .rounds.weights import Weights, with_first_weights


class PreparedPart(NamedTuple):
    part: Part
    model: Prepared
    nlp: Prepared | None


class _OfCurves(NamedTuple):
    """What the parameters and the inputs say, for the curves of a block."""

    x0: Any
    region: Any
    fixed: tuple[Any, ...]
    prior: tuple[Any, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    request: Request
    options: FitOptions
    parameters: Parameters
    data: Data
    inputs: NamedInputs
    mask: Mask | None
    model: Model
    nlp: NlpFunctions | None
    sigma: Pointwise | None

    @staticmethod
    def read(request: Request, options: FitOptions, dtype: np.dtype[Any]) -> "Setup":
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
        data = given.read(dtype, parameters.start_batch)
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
        return Setup(request, options, parameters, data, inputs, mask, model, nlp, sigma)

    @property
    def loss(self) -> Pointwise | None:
        if self.nlp is None or self.nlp.loss is None:
            return None
        return _pointwise(*self.nlp.loss, "loss(model, y)", self.inputs)

    @property
    def knows_variance(self) -> bool:
        return self.options.absolute_sigma or self.options.loss_name in ("poisson", "function")

    @property
    def weights(self) -> Weights | None:
        scales_priors = bool(self.parameters.priors) and not self.knows_variance
        return Weights(self.sigma, scales_priors) if self.sigma or scales_priors else None

    def refuse_what_cannot_run(self, precision: Precision, execution: Execution) -> None:
        nlp, weights, options = self.nlp, self.weights, self.options
        features = {
            "constraints=": bool(nlp and nlp.constraints),
            "A function as loss": self.loss is not None,
            "A prior without absolute_sigma=True": bool(weights and weights.scales_priors),
        }
        if self.parameters.shared:
            if options.extras.has_scale:
                raise ValueError("x_scale cannot be combined with shared=.")
            if name := next((name for name, is_used in features.items() if is_used), None):
                raise ValueError(f"{name} cannot be combined with shared=.")
            execution.refuse_chunking("with shared=, which needs the whole batch at each step")
        features |= {"A function as sigma": bool(self.sigma), "starts='auto'": options.rescues}
        features |= {"shared=": bool(self.parameters.shared)}
        if precision.traced and (name := next((n for n, used in features.items() if used), None)):
            raise ValueError(f"{name} cannot run under jax.jit, jax.vmap or jax.grad.")
        if self.loss is not None and (options.jac is not None or options.method is not None):
            raise ValueError(
                "With a function as loss, leave out jac and method: it is minimised by a trust "
                "region with its exact Hessian."
            )

    def _blocks(self, dtype: np.dtype[Any]) -> Iterator[tuple[Block, _OfCurves]]:
        parameters, batch, found = self.parameters, self.data.batch, []
        whole = _OfCurves(
            x0=parameters.starts(batch, dtype),
            region=parameters.region(batch, dtype),
            fixed=(*parameters.fixed(batch, dtype), *self.inputs.operands(batch, dtype)),
            prior=parameters.prior(batch, dtype),
        )
        for block in self.data.blocks:
            own = whole if block.members is None else take_rows(whole, block.members)
            if columns := [Rows(a[block.picks], dtype) for a in self.inputs.columns.values()]:
                own = own._replace(fixed=(*own.fixed, *columns))
            if self.mask is not None:
                members, (predictors, observed, own) = self.mask.of_block(
                    block.members, (block.predictors, block.observed, own)
                )
                block = Block(members, predictors, observed, block.ragged)
            found.append((block, own))
        return iter([(block, own) for block, own in found if len(own.x0.array)] or found[:1])

    def parts(self, precision: Precision, execution: Execution) -> Iterator[PreparedPart]:
        for block, own in self._blocks(precision.dtype):
            prepared = self._part(block, own, precision, execution)
            if self.nlp is not None:
                prepared = self._with_nlp(prepared, block, own, precision, execution)
            if self.sigma is not None:
                prepared = prepared._replace(part=with_first_weights(prepared.part, self.sigma))
            yield prepared

    def _method(self, execution: Execution) -> Any:
        # A joint fit needs each curve's last gradient, and differences have their own economy.
        extrapolates = not self.parameters.shared and execution.python_reason is None
        if self.options.method is None and extrapolates and not self.options.extras.has_scale:
            return MixedPrecisionLM()
        return find_method(self.options.method, FITTERS, "lm")

    def _prepared(
        self,
        block: Block,
        own: _OfCurves,
        precision: Precision,
        execution: Execution,
        nlp: Any = None,
    ) -> Prepared:
        starts, y = Starts(own.x0, own.region, len(own.x0.array)), block.observed.y
        predictors = (*block.predictors, *[y] * (nlp is not None))
        return self.model.prepared(
            self.data.structure,
            predictors,
            own.fixed,
            y,
            starts,
            precision,
            execution,
            self.inputs,
            nlp,
        )

    def _part(
        self, block: Block, own: _OfCurves, precision: Precision, execution: Execution
    ) -> PreparedPart:
        options, dtype, size = self.options, precision.dtype, len(self.model.free)
        loss = "linear" if callable(options.loss) else options.loss
        f_scale = checked_loss(loss, options.f_scale, ("linear", *ROBUST, "poisson"), dtype)
        method, prepared = self._method(execution), self._prepared(block, own, precision, execution)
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
        return PreparedPart(Part(Driver(objective, method), problem, block.members), prepared, None)

    def _prior(self, own: _OfCurves) -> Prior | None:
        if not own.prior:
            return None
        mean, sd = (a.array if isinstance(a, Rows) else a for a in own.prior)
        if not is_tracer(mean) and not is_tracer(sd):
            is_valid = np.atleast_2d(np.isfinite(mean) & (np.asarray(sd) > 0)).all(axis=0)
            if not is_valid.all():
                name = self.model.free[self.parameters.priors[is_valid.argmin()]]
                raise ValueError(
                    f"prior[{name!r}] needs a finite mean and a positive sd. An sd of inf leaves a "
                    "curve without a prior."
                )
        ones = Rows(np.broadcast_to(1.0, len(own.x0.array)), own.x0.dtype)
        return Prior(own.prior[0], own.prior[1], None if self.knows_variance else ones)

    def _with_nlp(
        self,
        prepared: PreparedPart,
        block: Block,
        own: _OfCurves,
        precision: Precision,
        execution: Execution,
    ) -> PreparedPart:
        assert self.nlp is not None
        found, part = self._prepared(block, own, precision, execution, self.nlp), prepared.part
        constraints = [constraint for constraint, _ in self.nlp.constraints]
        shapes = found.shapes[self.loss is not None :]
        sides = make_sides(constraints, shapes, precision.dtype) if constraints else None
        count = 0 if sides is None else len(sides.lower)
        nlp = Nlp(found.function, found.derivatives, self.loss is not None, count)
        steps = nlp.method.default_steps(len(self.model.free))
        limits = resolve_stop(
            self.options.stop, precision.dtype, steps=steps, derivatives=found.derivatives
        )
        limits = (found if self.loss else prepared.model).with_noise(limits)
        part = part.observing(nlp=NlpData(tuple(found.constants), sides, limits))
        part = dataclasses.replace(part, driver=with_objective(part.driver, nlp=nlp))
        return PreparedPart(part, prepared.model, found)


def _pointwise(function: Any, binding: Binding, name: str, inputs: NamedInputs) -> Pointwise:
    return Pointwise(function, binding, name, inputs.operand_names, inputs.constants)
