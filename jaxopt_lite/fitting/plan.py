"""The plan of a fit: which stages its arguments call for, from the kernel outwards."""

import dataclasses
import functools

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..core.outcome import Outcome
from ..intake.sampling import fixed_seed
from ..plan.float64 import in_float32
from ..plan.several_starts import SeveralStarts
from ..plan.stages import Plan, Stage
from .curves import Curves
from .knots import BeyondKnots
from .rounds.after_plain import AfterPlain, without_extras
from .rounds.globally import globally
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
    is_squares = curves.problem.l1 is None and not objective.is_quantile
    is_narrow = curves.precision.dtype == np.float32
    return curves.local_plan.then(
        setup.quantile,
        SeveralStarts(starts, seed) if starts > 1 else None,
        globally(curves, setup.model.free, seed) if setup.options.is_global else None,
        FoundStarts(survey) if survey else None,
        FromSquares(setup.loss) if is_general or (objective.priors and survey) else None,
        _after_plain(setup, curves, searches=survey is not None),
        BeyondKnots() if interpolates and is_squares and not objective.shared else None,
        Jointly(searches) if objective.shared else None,
        setup.weights,
        InFloat64() if is_narrow and (is_general or objective.shared) else None,
    )


def _after_plain(setup: Setup, curves: Curves, *, searches: bool) -> AfterPlain | None:
    if curves.objective.is_orthogonal:  # plain steps cost a fraction of its own
        return AfterPlain("sigma_x=", is_needed=True, has_slopes=False)
    if setup.quantile is not None:
        return AfterPlain(setup.quantile.option, searches, has_slopes=False)
    return AfterPlain("l1=", searches, has_slopes=True) if curves.problem.l1 is not None else None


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
    with exploring(as_plain_squares(without_extras(curves), setup.loss)) as quiet:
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
