"""The plan of a fit: which stages its arguments call for, from the kernel outwards."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..core.outcome import Fields, Outcome
from ..host.jax_version import is_tracer
from ..intake.sampling import fixed_seed
from ..plan.exploration.schedule import Brief
from ..plan.exploration.stage import Globally
from ..plan.float64 import in_float32
from ..plan.several_starts import SeveralStarts
from ..plan.stages import Plan, Stage
from .curves import Curves
from .knots import BeyondKnots
from .rounds.joint import Jointly
from .rounds.starts import FromSquares, as_plain_squares
from .setup import Setup
from .starting.fitting import FoundStarts, exploring
from .starting.saved import kept_in
from .starting.survey import Survey, make_survey, primitives_of
from .starting.tries import STEPS
from .uncertainty.statistics import has_extreme_units


def survey_of(setup: Setup, curves: Curves, checkpoint: Checkpoint | None) -> Survey | None:
    """Where starts are to be found, the pilots that find them are fitted now, before any chunk."""
    if not _may_search(setup, curves):
        return None
    make = functools.partial(_survey, setup, curves, fixed_seed(setup.options.seed))
    return make() if checkpoint is None else kept_in(checkpoint, make)


def plan_of(
    setup: Setup, curves: Curves, survey: Survey | None, *, interpolates: bool
) -> Plan[Curves]:
    objective, starts, seed = curves.objective, setup.options.starts, fixed_seed(setup.options.seed)
    searches, is_general = _may_search(setup, curves), objective.nlp is not None
    is_narrow = curves.precision.dtype == np.float32
    return curves.local_plan.then(
        SeveralStarts(starts, seed) if starts > 1 else None,
        _globally(setup, curves, seed) if setup.options.is_global else None,
        FoundStarts(survey) if survey else None,
        FromSquares(setup.loss) if is_general or (objective.priors and survey) else None,
        BeyondKnots() if interpolates and not objective.shared else None,
        Jointly(searches) if objective.shared else None,
        setup.weights,
        InFloat64() if is_narrow and (is_general or objective.shared) else None,
    )


def _globally(setup: Setup, curves: Curves, seed: int) -> Globally:
    for part in curves.parts:
        region = part.problem.region
        low, high = (getattr(a, "array", a) for a in region) if region.bounded else (0, np.inf)
        if not (is_tracer(low) or is_tracer(high)):
            is_open = ~np.isfinite(high - low) | np.zeros((1, len(setup.model.free)), bool)
            if is_open.any():
                raise ValueError(
                    "starts='global' searches within the bounds, so each free parameter needs "
                    f"finite ones. {setup.model.free[is_open.any(axis=0).argmax()]} has none."
                )
    return Globally(Brief(seed=seed, has_start=True), reports=False)


def _may_search(setup: Setup, curves: Curves) -> bool:
    """A user who allows only a few steps wants to see those from the start."""
    if (
        curves.precision.traced
        or setup.options.is_global
        or not any(setup.unknown)
        or not curves.count
    ):
        return False
    limits = curves.problem.limits
    return bool(min(limits.max_steps, limits.max_evals) >= STEPS)


def _survey(setup: Setup, curves: Curves, seed: int) -> Survey | None:
    options = setup.options
    # A callback may raise at a far point, as Diffrax's does, and that ends the whole batch.
    if not options.rescues and any("callback" in name for name in primitives_of(curves)):
        return None
    with exploring(as_plain_squares(curves, setup.loss)) as quiet:
        insists = options.rescues or options.starts > 1
        return make_survey(quiet, setup.unknown, seed, insists=insists)


@dataclasses.dataclass(frozen=True)
class InFloat64(Stage[Curves]):
    """For a likelihood or constraints, and for a joint fit whose common units are out of range."""

    in_lanes = "skipped"  # with the stages within it, which are refused

    def solve(self, curves: Curves, inner: Plan[Curves]) -> Outcome:
        if curves.objective.nlp is None and not (
            curves.count and has_extreme_units(curves, curves.given_starts())
        ):
            return inner.solve(curves)
        outcome = inner.solve(curves.widened())
        return outcome._replace(fields=in_float32(outcome.fields))


def over_all_parameters(
    names: tuple[str, ...], free: tuple[str, ...], fields: Fields, curves: Curves
) -> Fields:
    """The fields of a `Fit`, from those over the free parameters."""
    fields = fields._replace(cost=None, shared=None, multipliers=None)
    if names == free:
        return fields
    held = [name for name in names if name not in free]
    xp, more = fields.x.__array_namespace__(), (0, len(held))
    back = np.array([[*free, *held].index(name) for name in names])

    def column(place: int) -> Any:
        return curves.gathered(lambda problem: problem.operands.fixed[place])

    def padded(values: Any, fill: int = 0) -> Any:
        return xp.pad(values, [(0, 0), more], constant_values=fill)[:, back]

    columns = xp.stack([column(place) for place in range(len(held))], axis=1)
    return fields._replace(
        x=xp.concatenate([fields.x, columns], axis=1)[:, back],
        covariance=xp.pad(fields.covariance, [(0, 0), more, more])[:, back[:, None], back],
        covariance_unit=padded(fields.covariance_unit, 1),
        at_bound=None if fields.at_bound is None else padded(fields.at_bound),
    )
