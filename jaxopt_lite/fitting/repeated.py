"""One small curve after another, as a loop that was written for SciPy fits them.

Reading a call takes several times as long as such a fit. So a call that differs from a recent one
only in its numbers puts them in that one's place. Anything unusual takes the long way.
"""

import ctypes
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..batches.portions import chosen, inputs_of
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..engine.backends import Compiled
from ..engine.program import Backend, Rows
from ..functions.check import TOLERANCE
from ..host.jax_version import is_being_traced
from ..tracing.snapshot import snapshot
from .answers.fitted_curves import FittedCurves
from .curves import Curves
from .fits import over_all_parameters
from .setup import PreparedPart, Setup

_REMEMBERED, _MOST_POINTS = 8, 4096


class Numbers(NamedTuple):
    """In the order of their places in a problem."""

    p0: np.ndarray
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None = None

    def put_into(self, problem: Problem) -> Problem:
        return problem._replace(
            x0=Rows(self.p0[None], self.p0.dtype),
            operands=problem.operands._replace(predictors=(self.x,)),
            extra=problem.extra._replace(y=Rows(self.y[None], self.y.dtype), sigma=self.sigma),
        )


class _Precedent(NamedTuple):
    setup: Setup
    source: FittedCurves
    outcome: Outcome
    code: Compiled
    backend: Backend
    inputs: list[np.ndarray]
    places: list[int]  # of the numbers among them
    is_checked: bool


_precedents: dict[Hashable, _Precedent] = {}


@dataclasses.dataclass(frozen=True)
class SmallCall:
    model: Callable[..., Any]
    numbers: Numbers  # copies
    key: Hashable

    @staticmethod
    def of(model: Any, given: tuple[Any, ...], others: tuple[Any, ...]) -> "SmallCall | None":
        """`given` is in the order of `Numbers`."""
        arrays, kinds = [], []
        for value in given[: 4 - (given[3] is None)]:
            is_listed = type(value) in (list, tuple) and all(
                isinstance(v, float | int) for v in value
            )
            if (
                not (is_listed or type(value) is np.ndarray)
                or len(value := np.atleast_1d(value)) > _MOST_POINTS
            ):
                return None
            if value.dtype.char not in "dl" or value.ndim != 1:
                return None
            arrays.append(value.astype(float))
            kinds.append((is_listed, value.dtype.char, len(value)))
        if not (seen := snapshot(model, *others)) or is_being_traced():
            return None
        return SmallCall(model, Numbers(*arrays), (seen, *kinds, jax.default_device.value))

    def remember(
        self, setup: Setup, prepared: PreparedPart, source: FittedCurves, outcome: Outcome
    ) -> None:
        """For a call whose plan has no stages."""
        curves, extras, problem = source.curves, setup.options.extras, prepared.part.problem
        is_plain = setup.mask is None and setup.data.groups is None and not setup.inputs.values
        is_plain &= not (extras.verbose or extras.full_output or setup.model.jac or setup.sigma)
        if not is_plain or outcome.backend != "native" or len(problem.operands.predictors) != 1:
            return
        code, backend, _ = chosen(curves.driver, problem, curves.execution)
        own = self.numbers.put_into(problem)
        before, (after, structure) = inputs_of(problem, 1), jax.tree.flatten(own)
        inputs = inputs_of(own, 1)
        usual: Any = jax.tree.structure(problem)
        if usual == structure and all(map(np.array_equal, before, inputs)) and backend.is_brief:
            numbers = own.x0, *own.operands.predictors, own.extra.y, own.extra.sigma
            places = [k for a in numbers for k, leaf in enumerate(after) if leaf is a]
            is_checked = prepared.model.reference is not None
            found = setup, source, outcome, code, backend, list(map(np.array, inputs)), places
            _precedents[self.key] = _Precedent(*found, is_checked)
            for oldest in list(_precedents)[:-_REMEMBERED]:
                _precedents.pop(oldest, None)

    def solved(self) -> tuple[Setup, Outcome, FittedCurves] | None:
        """None unless it has a precedent, and succeeds at the first pass."""
        if (known := _precedents.get(self.key)) is None or not self._is_ordinary(
            known.source.curves
        ):
            return None
        results = known.code.results
        inputs: list[Any] = list(known.inputs)
        for place, array in zip(known.places, self.numbers):
            inputs[place] = array
        known.backend.solve(inputs, outputs := results.empty(1), 1, ctypes.c_int32())
        fields = results.structure.unflatten(outputs)
        if fields.status[0] or fields.doubt[0]:
            return None
        part, old = known.source.curves.parts[0], known.source.curves
        part = type(part)(part.driver, self.numbers.put_into(part.problem), 1)
        curves, model = Curves([part], old.precision, old.execution), known.setup.model
        fields = over_all_parameters(model.names, model.free, fields._replace(doubt=None), curves)
        if known.is_checked and not self._agrees(fields):
            return None
        setup = known.setup
        if model.function is not self.model:
            setup = dataclasses.replace(
                setup, model=dataclasses.replace(model, function=self.model)
            )
        source = dataclasses.replace(known.source, curves=curves, answers=fields)
        return setup, known.outcome._replace(fields=fields), source

    def _is_ordinary(self, curves: Curves) -> bool:
        """The kernel itself fails on a y that is not finite."""
        (p0, x, _, sigma), region = self.numbers, curves.problem.region
        if region.bounded and not np.all((region.lower <= p0) & (p0 <= region.upper)):
            return False
        is_weighted = sigma is None or 0 < sigma.min() <= sigma.max() < math.inf
        return is_weighted and bool(np.isfinite(x).all() and np.isfinite(p0).all())

    def _agrees(self, fields: Fields) -> bool:
        """With what Python computes at the answer."""
        _, x, y, sigma = self.numbers
        try:
            with np.errstate(all="ignore"):
                errors = self.model(x.copy(), *fields.x[0]) - y
                errors, y = (errors, y) if sigma is None else (errors / sigma, y / sigma)
                found, data = math.sqrt(errors @ errors), math.sqrt(y @ y)
        except Exception:  # which the long way raises or counts
            return False
        return abs(math.sqrt(fields.sse[0]) - found) < TOLERANCE[8] * (found + data)
