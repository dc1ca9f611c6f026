"""Maximum likelihood for one data set or for very many."""

import contextlib
import dataclasses
import functools
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import numpy as np

from ..batches.checkpoint import Checkpoint
from ..batches.execution import Execution
from ..batches.identity import Identity, common_settings, probe_points, probe_rows
from ..core.aliases import ArrayLike, Backend, BoundsLike, ConstraintsLike, MethodLike
from ..core.outcome import Fields
from ..core.stop import Stop
from ..functions.check import discarding
from ..functions.extremes import extreme_rows
from ..host.files import PathLike
from ..intake.arrays import Precision, flatten
from ..intake.sampling import fixed_seed
from ..plan.fallbacks import with_fallbacks
from ..plan.in_place import on_host
from ..plan.runner import checkpoint_for, run
from ..plan.several_starts import Rescue, SeveralStarts
from ..plan.stages import Plan
from ..tracing.errors import UntraceableError
from ..tracing.integrations import integrates
from .arguments.binding import checked_inputs
from .arguments.data import Given
from .arguments.options import read_starts
from .arguments.request import Request
from .fit import Fit
from .likelihood.data_sets import DataSets, finished
from .likelihood.distributions import Family, FromQuartiles, is_distribution
from .likelihood.fit import LikelihoodFit
from .likelihood.fitted import FittedSets
from .likelihood.parameters import by_name
from .likelihood.setup import LikelihoodSetup, Options, PreparedPart
from .likelihood.values import LikelihoodCheck, LogLikelihood, Sums
from .rounds.globally import globally
from .rounds.joint import Jointly


def fit_likelihood(
    loglike: Callable[..., Any] | Any,
    y: ArrayLike,
    p0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    inputs: Mapping[str, Any] | None = None,
    bounds: BoundsLike | None = None,
    domains: Mapping[str, Literal["positive", "simplex", "ordered", "covariance"]] | None = None,
    fixed: Mapping[str, Any] | None = None,
    shared: Sequence[str] | None = None,
    prior: Mapping[str, tuple[Any, Any]] | None = None,
    constraints: ConstraintsLike = (),
    l1: ArrayLike | Mapping[str, Any] | None = None,
    weights: ArrayLike | None = None,
    errors: Literal["observed", "sandwich"] = "observed",
    mask: ArrayLike | Mapping[Any, Any] | None = None,
    by: ArrayLike | None = None,
    axis: int | str | Sequence[int] | Sequence[str] = -1,
    starts: int | Literal["auto", "global"] = 1,
    seed: int = 0,
    method: MethodLike | None = None,
    stop: Stop | None = None,
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Maximise `loglike(y, *params, **inputs)`, written for one data set, for each of `y`.

    Args:
        loglike: returns the log-likelihood of each observation, or their sum. Its own names name
            the parameters. A distribution of `scipy.stats` may stand for it.
        y: shape (m,) or (..., m). Integers and booleans stay so. NaN or a mask marks a missing
            observation.
        p0: a dict by name, or shape (n,) or (..., n). In a dict, an array makes its parameter an
            array; one with the batch's axes in front has a start for each data set. A
            distribution needs none.
        inputs: a dict of the function's arguments that are no parameters, as in `curve_fit`.
            Integers and booleans stay so.
        bounds: `Box`, `(lower, upper)`, or a dict of name to `(low, high)`.
        domains: a dict of name to "positive", "simplex" (shares along the last axis), "ordered"
            (rising along it) or "covariance".
        fixed, shared, prior, constraints, l1: as in `curve_fit`.
        weights: of the observations' terms, broadcast against `y`.
        errors: "observed" inverts the observed information. "sandwich" also holds where the
            model is wrong about the noise.
        mask, by, axis: as in `curve_fit`. With several axes, the first counts the observations.
        starts: how many starts to try on each data set, `p0` among them. With "auto", others are
            tried where `p0` fails. With "global", each gets a global search within the bounds.
        seed: fixes those starts.
        method: as in `minimize`.
        stop, backend, threads, executor, checkpoint, progress: as in `curve_fit`.

    Returns:
        A `Fit`, in float64 unless it is under a JAX transformation. A data set that fails does not
        raise: it has its own status and errors of inf, so check `success`.

    Raises:
        ValueError: an argument has a wrong value or shape, a name is not one of the function's,
            two options do not go together, or `checkpoint` holds another call.
        TypeError: `loglike` is neither a function nor a distribution.
        OSError: `checkpoint` cannot be written.

    Example:
        >>> waits = lambda y, rate: np.log(rate) - rate * y
        >>> fit = jl.fit_likelihood(waits, [[1, 2, 2, 3], [3, 4, 4, 5]], {"rate": 1})
        >>> print(fit.params["rate"].round(3), fit.stderr["rate"].round(3))
        [0.5  0.25] [0.25  0.125]
    """
    execution, inputs = (
        Execution(backend, threads, progress, executor, checkpoint),
        checked_inputs(inputs),
    )
    if errors not in ("observed", "sandwich"):
        raise ValueError(f"errors must be 'observed' or 'sandwich'; got {errors!r}.")
    search, family = _Search(*read_starts(starts), fixed_seed(seed)), None
    if is_distribution(loglike):
        family = Family.of(loglike, [*inputs, *(fixed if isinstance(fixed, Mapping) else ())])
        fixed = family.with_held(fixed, inputs)
    elif not callable(loglike) or str(getattr(loglike, "__module__", "")).startswith(
        "scipy.stats._new"
    ):
        raise TypeError(
            "loglike must be a function loglike(y, a, b, ...), or a distribution such as "
            f"scipy.stats.gamma; got {loglike!r}."
        )
    else:
        p0 = by_name(loglike, p0, [*inputs, *(fixed if isinstance(fixed, Mapping) else ())])
    options = Options(domains, errors == "sandwich", method, stop, family, search.count)
    with _in_our_words():
        request = Request(
            model=loglike,
            data=Given(xdata=(), ydata=y, sigma=weights, by=by, axis=axis),
            p0=p0,
            bounds=bounds,
            fixed=fixed,
            shared=shared,
            prior=prior,
            constraints=constraints,
            inputs=_as_arrays(inputs),
            mask=mask,
            l1=l1,
        ).in_order()
        _check_data(request.data)

    def attempt(execution: Execution) -> Fit:
        precision = Precision.of(flatten((request.data.ydata, request.p0))[0], wide=True)
        with precision.scope():
            setup, prepared = _prepared(
                request, options, precision, own := execution.at(precision.home)
            )
            return _fitted(setup, prepared, search, own)

    return with_fallbacks(execution, attempt)


@dataclasses.dataclass(frozen=True)
class _Search:
    count: int
    name: str | None  # "auto" or "global"
    seed: int


_OUR_WORDS = {"ydata": "y", "sigma": "weights", "curve": "data set", "model(x,": "loglike(y,"}
_OUR_WORDS |= {"curve_fit(model, xdata,": "fit_likelihood(loglike,", "curve_fit": "fit_likelihood"}


@contextlib.contextmanager
def _in_our_words() -> Iterator[None]:
    """The intake is that of curves, and names their arguments. Names in quotes are the user's."""
    try:
        yield
    except (TypeError, ValueError) as error:
        words = "|".join(map(re.escape, sorted(_OUR_WORDS, key=len, reverse=True)))
        pattern = rf"(?<![\w'])(?<!: )(?<!, )({words})(?!')|(?<=[:,] )(ydata|curve)"
        error.args = (re.sub(pattern, lambda found: _OUR_WORDS[found[0]], str(error)),)
        raise


def _as_arrays(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """A table of numbers is a design matrix, whose rows must follow those of y."""

    def converted(value: Any) -> Any:
        is_table = hasattr(value, "columns") and np.asarray(value).dtype.kind in "biuf"
        return np.asarray(value) if is_table else value

    return {name: converted(value) for name, value in inputs.items()}


def _check_data(data: Given) -> None:
    if data.is_complex:
        raise ValueError("y must be real. Stack its two parts along an axis of their own.")
    if callable(data.sigma) or (np.ndim(data.sigma) > np.ndim(data.ydata)):
        raise ValueError("weights must be numbers that broadcast against y.")
    is_at_hand = isinstance(data.sigma, np.ndarray | list | numbers.Real) or hasattr(
        data.sigma, "iloc"
    )
    if is_at_hand and np.any(np.asarray(data.sigma) < 0):
        raise ValueError("weights must not be negative. A weight of 0 leaves an observation out.")
    data.check("linear")


def _prepared(
    request: Request, options: Options, precision: Precision, execution: Execution
) -> tuple[LikelihoodSetup, list[PreparedPart]]:
    """A start with the batch's shape may also be one array, which shows when the function fails."""

    def read(*, as_arrays: bool) -> LikelihoodSetup:
        with _in_our_words():
            setup = LikelihoodSetup.read(request, options, precision, as_arrays=as_arrays)
        features = {"constraints=": setup.nlp, "errors='sandwich'": options.is_sandwich}
        setup.refuse_with_shared(features, execution)
        return setup

    setup = read(as_arrays=False)
    try:
        return setup, setup.parts(execution)
    except Exception as error:
        if isinstance(error, UntraceableError) and not precision.traced:
            raise
        if setup.parameters.ambiguous(setup.data.batch):
            with contextlib.suppress(TypeError, ValueError, IndexError):
                return (other := read(as_arrays=True)), other.parts(execution)
        raise


def _plan(setup: LikelihoodSetup, sets: DataSets, search: _Search) -> Plan[DataSets]:
    parameters, family, found = setup.parameters, setup.options.family, None
    setup.refuse_with_shared({"starts='global'": search.name == "global"}, sets.execution)
    if family is not None and any(parameters.unknown):
        unknown = [name for name, is_it in zip(parameters.free, parameters.unknown) if is_it]
        held = [
            *(n for n in parameters.names if n not in parameters.free),
            *setup.inputs.operand_names,
        ]
        found = FromQuartiles.of(family, setup.shapes, parameters.free, unknown, held)
    labels = [p.name for p in setup.model.variables.parameters for _ in p.sides]
    return sets.local_plan.then(
        SeveralStarts(search.count, search.seed) if search.count > 1 else None,
        Rescue(search.seed) if search.name == "auto" else None,
        globally(sets, labels, search.seed) if search.name == "global" else None,
        found,
        Jointly(searches=True, always_apart=True) if parameters.shared else None,
    )


def _checkpoint(
    setup: LikelihoodSetup, sets: DataSets, plan: Plan[DataSets], search: _Search
) -> Checkpoint | None:
    if sets.execution.checkpoint is None or sets.precision.traced:
        return None
    (inputs, result), options, free = setup.for_checkpoint(), setup.options, setup.model.free_places
    settings = common_settings(options.method, options.stop, "autodiff") | {
        "job": "fit_likelihood",
        "parameters": setup.model.parameters.labels,
        "domains": setup.parameters.domains,
        "errors": result["errors"],
        "axis": result["axis"],
        "starts": search.name or search.count,
        "seed": search.seed if search.count > 1 or search.name else None,
    }

    def log_likelihoods(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        own = sets.quiet().take(rows).starting(sets.as_variables(x[:, free]))
        return np.asarray(own.compute(LogLikelihood))

    probed = sets.quiet().take(probe_rows(sets.count))
    sums = np.asarray(probed.starting(probe_points(probed.given_starts())).compute(Sums))
    inputs |= {"constraints": sets.problem.sides}
    identity = Identity(
        settings, inputs, sums, log_likelihoods, integrates(sets.objective.function)
    )
    return checkpoint_for(sets, plan, identity, result)


def _fitted(
    setup: LikelihoodSetup, prepared: list[PreparedPart], search: _Search, execution: Execution
) -> Fit:
    sets, model = (
        DataSets([each.part for each in prepared], setup.precision, execution),
        setup.model,
    )
    plan = _plan(setup, sets, search)
    checks = [
        LikelihoodCheck(each.prepared.reference, each.part.driver, each.part.problem, execution)
        for each in prepared
    ]
    for check, each in zip(checks, prepared):
        if not each.prepared.is_recalled or each.part.count > 1:
            check.at_starts(each.part.count)
    checkpoint = _checkpoint(setup, sets, plan, search)
    outcome = run(sets, plan, checkpoint, functools.partial(finished, model.parameters.labels))
    source = None
    if not setup.precision.traced:
        with discarding(checkpoint):
            for check, part in zip(checks, sets.parts):
                _check_at_answers(check, part, sets, outcome.fields, model.free_places)
        family = setup.options.family
        source = FittedSets(
            curves=dataclasses.replace(sets, execution=execution.local()),
            answers=outcome.fields,
            free=model.free_places,
            origins=[each.prepared.origin for each in prepared],
            held=len(model.names) - len(model.free),
            distribution=family and family.distribution,
        ).with_own_data()
    return setup.as_fit(outcome, source, execution.watch.note(), LikelihoodFit)


def _check_at_answers(
    check: LikelihoodCheck, part: Any, sets: DataSets, fields: Fields, free: list[int]
) -> None:
    if check.reference is None or not part.count:
        return
    extremes = extreme_rows(part.own(fields.x), part.own(fields.status))
    rows = list(dict.fromkeys([*check.reference.starts, *extremes]))
    own = rows if part.members is None else part.members[rows].tolist()
    x = sets.as_variables(on_host(Fields(x=fields.x), own).x[:, free])
    check.at_points(rows, x, part.count)
