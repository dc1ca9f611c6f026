"""From the checked arguments of `fit_likelihood` to a driver and a problem for each block."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ...batches.execution import Execution
from ...batches.identity import probe_waves
from ...core.layout import Layout
from ...core.method import Needs
from ...core.problem import Problem
from ...core.stop import Stop, resolve_stop
from ...engine.driver import Driver
from ...engine.python.caller import quietly
from ...functions.prepare import Prepared, Starts
from ...functions.reference import row_of
from ...host.jax_version import has_tracer, is_tracer
from ...intake.arrays import Precision, is_masked, is_read_in_slices
from ...intake.constraints import make_sides
from ...intake.method_names import find_minimizer
from ...plan.task import Part
from ...solve.drivers import check_differentiable
from ...tracing.mentions import mentions
from ...tracing.typed import Convention, Operands, Typed
from ..arguments.binding import Binding, NamedInputs, check_used, own_type
from ..arguments.data import for_each_of
from ..arguments.masks import Mask
from ..arguments.predictors import Structure
from ..arguments.request import Request
from ..fit_call import FitCall
from ..model import Model
from ..nlp.functions import NlpFunctions
from ..residuals import Inputs, Observed
from .distributions import Family
from .gaps import ADVICE, MOST_LENGTHS, Sample, closes_a_hole, is_harmless
from .objective import ConstrainedLikelihood, Likelihood, Terms
from .parameters import ArrayParameters

# With more variables, the Hessian of a gradient that is taken backwards is the cheaper one.
_MOST_FORWARD = 8
_LEAST_GAIN = 1e-13  # as for a sum of squares: line searches grope in the rounding of many terms
_NUDGE = 0.05  # of a start, at which zeros may hide that one term depends on another


class Options(NamedTuple):
    domains: Any
    is_sandwich: bool
    method: Any
    stop: Stop | None
    family: Family | None
    solves: int  # of each data set


class PreparedPart(NamedTuple):
    part: Part[Likelihood]
    prepared: Prepared


@dataclasses.dataclass(frozen=True)
class _WithConstraints:
    nlp: NlpFunctions

    @property
    def functions(self) -> tuple[Any, ...]:
        return self.nlp.functions

    def pieces(self, model: Typed) -> tuple[Typed, ...]:
        return model, *self.nlp.pieces(model)


@dataclasses.dataclass(frozen=True, eq=False)
class LikelihoodSetup(FitCall):
    parameters: ArrayParameters
    options: Options
    nlp: NlpFunctions | None
    shapes: Any  # of a distribution: some that it can have

    loss_name = "likelihood"
    knows_variance = True

    @staticmethod
    def read(
        request: Request, options: Options, precision: Precision, *, as_arrays: bool
    ) -> "LikelihoodSetup":
        family, names = options.family, tuple(request.inputs)
        signature = request.model if family is None else family.signature()
        given = request.p0, request.bounds, request.fixed, request.shared, request.prior
        parameters = ArrayParameters(signature, *given, names)
        if family is None and any(parameters.unknown):
            lacking = (n for n, is_it in zip(parameters.free, parameters.unknown) if is_it)
            raise ValueError(f"p0 needs a start for {', '.join(lacking)}, as a dict by name.")
        data = request.data.read(precision.dtype, parameters.start_batch)
        parameters.shape(data.batch, options.domains, as_arrays=as_arrays)
        data, shapes = for_each_of(data, parameters.path(request.l1)), None
        if family is not None:
            shapes = family.valid_shapes({**request.inputs, **(request.fixed or {})})
            parameters.natural_sides = family.sides(shapes)
        rows = None if data.codes is None else len(data.codes)
        inputs = NamedInputs.read(request.inputs, data.batch, rows, as_given=True)
        binding = Binding.of_model(signature, parameters.names, names) if names else None
        model = Model(
            function=request.model if family is None else family.function,
            names=parameters.names,
            free=parameters.free,
            binding=Binding(tuple(family.names)) if family and names else binding,
            arrays=parameters.arrays,
            is_likelihood=True,
        )
        nlp = NlpFunctions.read(None, request.constraints, model.names, names)
        check_used(names, [binding, *(nlp.bindings if nlp else ())])
        mask = Mask.read(request.mask, data.batch, has_groups=data.groups is not None)
        return LikelihoodSetup(
            request, parameters, data, inputs, mask, model, precision, options, nlp, shapes
        )

    def description(self) -> dict[str, Any]:
        family, is_sandwich = self.options.family, self.options.is_sandwich
        own = {"errors": "sandwich" if is_sandwich else "observed"}
        return (
            super().description() | own | ({"family": family.distribution.name} if family else {})
        )

    def _y_type(self, y: Any) -> np.dtype[Any]:
        given = self.request.data.ydata
        kind = getattr(getattr(given, "dtype", None), "kind", None)
        if is_read_in_slices(given) and not is_masked(given):  # such integers may stand for floats
            kind = None
        kind = kind if kind in ("b", "i", "u") else y.array.dtype.kind
        if self.data.groups is not None and not hasattr(getattr(given, "dtype", None), "kind"):
            kind = np.asarray(given).dtype.kind  # the padding has made floats of them
        return own_type(
            np.dtype({"b": bool, "i": int, "u": int}.get(kind, float)), self.precision.dtype
        )

    def _samples(self) -> list[tuple[Sample, bool]]:
        """Each with whether it may have gaps."""
        found, exact = list[tuple[Sample, bool]](), list[Sample]()
        for block, own in self.blocks():
            y, weights = block.observed[:2]
            shape, wanted = self.data.shape or y.shape, block.observed.wanted
            sample = Sample(
                block.members, y, shape, weights, wanted, own, self.inputs, self._y_type(y)
            )
            if self.precision.traced and block.picks is not None and block.ragged:
                is_seen = np.diff(block.picks.astype(int), prepend=-1) != 0  # padding repeats a row
                exact += sample.by_length(is_seen)
            elif is_tracer(y.array) or (lacking := sample.lacking()) is None:
                found.append((sample.typed(has_gaps=False), is_tracer(y.array)))
            elif self._is_harmless(sample, lacking):
                found.append((sample.typed(has_gaps=True), True))
            else:
                exact += self._by_length(sample, lacking)
        if len(exact) > MOST_LENGTHS:
            raise ValueError(
                "Padding would change what loglike returns, so each length of data set is compiled "
                f"by itself. That is done for up to {MOST_LENGTHS} lengths, and these data have "
                f"{len(exact)}. {ADVICE}"
            )
        return found + [(sample, False) for sample in exact]

    def _is_harmless(self, sample: Sample, lacking: np.ndarray) -> bool:
        if has_tracer([getattr(a, "array", a) for a in jax.tree.leaves(sample.own)]):
            return True  # as for data that are traced
        knows_nan = mentions([self.model.function]).knows_nan
        return is_harmless(sample, lacking, self._in_python, knows_nan)

    def _by_length(self, sample: Sample, lacking: np.ndarray) -> Iterator[Sample]:
        is_seen = np.asarray(~lacking.any(axis=2))
        if np.any(is_seen != ~lacking.all(axis=2)):
            raise ValueError(
                "Some observations of y lack only some of their entries, and loglike does not "
                f"allow for that. {ADVICE}"
            )
        samples = list(sample.by_length(is_seen))
        try:
            self._in_python(samples[0].take(np.zeros(1, int)))
        except Exception as error:
            raise ValueError(
                "Missing observations change what loglike returns, and it fails on a data set "
                f"without them ({error}). Give it what has a row for each observation in inputs=. "
                f"Or else: {ADVICE}"
            ) from error
        if closes_a_hole(sample, is_seen, self._in_python):
            raise ValueError(
                "What loglike returns depends on the order of the observations, and some are "
                "missing between others. Have it step over NaN itself, as with np.nansum or "
                "`if np.isnan(v): continue`. To make neighbours of those that are left, drop the "
                "missing rows from a long table, and use by=."
            )
        return iter(samples)

    def _structure(self, sample: Sample) -> Structure:
        folds = [(-1, *sample.shape[1:])] * (len(sample.shape) > 1)
        return Structure(jax.tree.structure(0), {}, folds=folds)

    def _in_python(self, one: Sample) -> tuple[float, bool]:
        start = Starts(one.own.x0, one.own.region, 1)
        x = (x := start(0)) + _NUDGE * probe_waves(2, len(x))[1] * np.where(x == 0, 1, x)
        if one.own.region.bounded:
            x = (start(0) + x.clip(*(row_of(side, 0) for side in one.own.region))) / 2
        operands = (self._structure(one), [one.y], one.own.fixed, None, one.inputs, None)

        def called(convention: Convention) -> Any:
            form = self.model.form(*operands, convention, Operands.PYTHON)
            with quietly(), jax.enable_x64(), jax.ensure_compile_time_eval():
                return np.asarray(
                    form.pieces[0].raw(x, [row_of(a, 0)[()] for a in form.operands]), float
                )

        try:
            values = called(Convention.ARRAYS)
        except (AttributeError, jax.errors.JAXTypeError):
            values = called(Convention.JAX)
        terms, weights = Terms(values.shape, one.shape), one.weights
        weights = None if weights is None else row_of(weights, 0)
        with np.errstate(all="ignore"):
            total = terms.weighted(np, values.ravel(), row_of(one.y, 0), weights).sum()
        return float(total), terms.are_aligned

    def parts(self, execution: Execution) -> list[PreparedPart]:
        return [self._part(sample, has_gaps, execution) for sample, has_gaps in self._samples()]

    def _part(self, sample: Sample, has_gaps: bool, execution: Execution) -> PreparedPart:
        own, options, dtype = sample.own, self.options, self.precision.dtype
        prepared = self.model.prepared(
            self._structure(sample),
            [sample.y],
            own.fixed,
            None,
            Starts(own.x0, own.region, sample.count),
            self.precision,
            execution,
            sample.inputs,
            self.nlp and _WithConstraints(self.nlp),
        )
        function, derivatives, size = prepared.function, prepared.derivatives, own.x0.shape[0]
        terms, constraints = (
            self._terms(prepared.shapes[0], sample),
            self.nlp and self.nlp.constraints,
        )
        sides = (
            make_sides([c for c, _ in constraints], prepared.shapes[1:], dtype)
            if constraints
            else None
        )
        method = find_minimizer(
            options.method,
            Layout(jax.tree.structure(0), ((size,),)),
            dtype,
            function,
            constrained=sides is not None,
            cheap=derivatives != "autodiff"
            or prepared.is_long(Needs.HESSIAN)
            or function.factorises,
            many_starts=False,
        )
        if sides is None and hasattr(method, "without_constraints"):
            raise ValueError(f"method={options.method!r} is for constraints, and there are none.")
        check_differentiable(function, method, derivatives)
        prepared.weigh(Needs.HESSIAN, size, sample.count * options.solves, execution)
        prepared = prepared.placed(sample.count * options.solves, execution)
        fields: Mapping[str, Any] = {
            "function": function,
            "derivatives": derivatives,
            "reverse": function.prefers_reverse(
                (size > _MOST_FORWARD or function.factorises) and not has_gaps
            ),
            "forward": "custom_vjp_call" not in function.primitives,
            "terms": terms,
            "variables": self.model.variables,
            "priors": self.parameters.priors,
            "is_sandwich": options.is_sandwich,
            "shared": self.parameters.shared,
        }
        objective = (
            Likelihood(**fields)
            if sides is None
            else ConstrainedLikelihood(**fields, count=len(sides.lower))
        )
        limits = resolve_stop(
            options.stop, dtype, steps=method.default_steps(size), derivatives=derivatives
        )
        if options.stop is None and method.needs == Needs.GRADIENT:
            ftol: Any = np.asarray(max(float(limits.ftol), _LEAST_GAIN), dtype)
            limits = limits._replace(ftol=ftol)
        observed = Observed(
            sample.y,
            weights=sample.weights,
            first=own.x0,
            prior=self.prior(own),
            wanted=sample.wanted,
        )
        inputs = Inputs(tuple(prepared.constants), tuple(prepared.operands[:-1]), ())
        problem = Problem(
            own.x0, own.region, prepared.with_noise(limits), inputs, observed, sides, l1=own.l1
        )
        part: Part[Likelihood] = Part(
            Driver(objective, method), problem, sample.count, sample.members
        )
        return PreparedPart(part, prepared)

    def _terms(self, shape: tuple[int, ...], sample: Sample) -> Terms:
        terms = Terms(shape, sample.shape)
        if terms.size > math.prod(sample.shape) or not terms.size:
            raise ValueError(
                f"loglike must return a term for each observation of y, whose shape is "
                f"{sample.shape}, or their sum. It returned shape {shape}."
            )
        entries, size = math.prod(sample.shape), sample.own.x0.shape[0]
        if self.data.batch and entries < size and not terms.are_aligned and not self.request.inputs:
            warnings.warn(
                f"Each data set has {entries} values, for {size} parameters. If the rows of y are "
                "the observations of one data set, give axis=(-2, -1).",
                stacklevel=2,
            )
        has_weights = self.request.data.sigma is not None
        if (has_weights and not terms.are_aligned) or (
            self.options.is_sandwich and terms.size == 1
        ):
            raise ValueError(
                f"{'weights= needs' if has_weights else 'Sandwich errors need'} a term for each "
                f"observation, but loglike returned shape {shape}. Leave its sum out."
            )
        return terms
