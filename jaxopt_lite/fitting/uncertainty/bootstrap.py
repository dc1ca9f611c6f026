"""Bootstrap intervals: each simulated curve is one more problem of a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.outcome import Fields
from ...engine.program import Rows
from ...plan.task import Part
from ..fits import Fits
from ..shared import fit_jointly
from .statistics import critical_value

# (fits of some curves, their rows) -> quantities and their errors, with a row for each
Measure = Callable[[Fields, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Scheme(NamedTuple):
    """How new data are drawn, and how the refits make an interval."""

    # (fits that start at their answers, their rows, a generator) -> those with new data
    simulated: Callable[[Any, np.ndarray, np.random.Generator], Any]
    by_percentiles: bool  # and not studentised
    stage: Any = None  # that a refit needs
    dof: np.ndarray | None = None  # if points are resampled, whose spread is itself uncertain


def with_drawn_priors(part: Part[Any], x: np.ndarray, random: np.random.Generator) -> Part[Any]:
    """A prior counts as one more measurement of its parameter. `x` are the estimates."""
    prior, x = part.problem.extra.prior, x[:, part.objective.priors]
    sd = prior.sd.read(slice(None)) if isinstance(prior.sd, Rows) else prior.sd
    mean = x + np.where(sd < np.inf, sd, 0) * random.standard_normal(x.shape)
    return part.observing(prior=prior._replace(mean=Rows(mean, x.dtype)))


def drawn_counts(present: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """How often each point is drawn, in as many draws as a row has points."""
    shares = (present + 1e-300) / np.sum(present + 1e-300, axis=1, keepdims=True)
    return random.multinomial(present.sum(axis=1), shares)


def _pivots(found: Any, errors: Any, truth: np.ndarray, stderr: np.ndarray, plain: bool) -> Any:
    """Studentised errors or what gives percentiles, which cover better for counts."""
    pivots = (found - truth) / (-stderr if plain else errors)
    return np.where(np.isfinite(errors), pivots, np.nan)


def _quantiles(pivots: np.ndarray, level: float) -> np.ndarray:
    """Over the first axis. NaN if more than a tenth of the refits gave no error bar."""
    ordered, counts = np.sort(pivots, axis=0), np.sum(~np.isnan(pivots), axis=0)
    ends = []
    for share in ((1 + level) / 2, (1 - level) / 2):
        place = np.clip(share * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
        below, above = (
            np.take_along_axis(ordered, f(place).astype(int)[None], 0)[0]
            for f in (np.floor, np.ceil)
        )
        ends.append(below + (above - below) * (place % 1))
    return np.where(counts >= 0.9 * len(pivots), ends, np.nan)


def bootstrap_intervals(
    fitted: Fits[Any],
    scheme: Scheme,
    measure: Measure,
    estimates: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray,
    level: float,
    resamples: int,
    seed: Any,
) -> np.ndarray:
    """Shape (2, chosen curves, quantities), about their `estimates` with errors.

    The curves start at their answers.
    """
    if not isinstance(resamples, int | np.integer) or (resamples + 1) * (1 - level) < 2 - 1e-9:
        least = int(np.ceil(2 / (1 - level) - 1 - 1e-9))
        raise ValueError(
            f"resamples must be a whole number, at least {least} at this level; got {resamples!r}."
        )
    random, objective, (values, stderr) = np.random.default_rng(seed), fitted.objective, estimates
    simulated, plain, stage, dof = scheme

    def quantiles(refits: Fields, piece: Any) -> np.ndarray:
        measured = measure(refits, np.tile(chosen[piece], resamples))
        found, errors = (a.reshape(resamples, *values[piece].shape) for a in measured)
        return _quantiles(_pivots(found, errors, values[piece], unit[piece], plain), level)

    unit = np.where(np.isfinite(stderr), 1, stderr) if plain else stderr
    with np.errstate(all="ignore"):
        if objective.shared:
            rows = np.arange(fitted.count)
            joint = (fit_jointly(simulated(fitted, rows, random)) for _ in range(resamples))
            first, *others = (j.outcome.fields._replace(shared=None).take(chosen) for j in joint)
            pieces = [quantiles(first.map(lambda *a: np.concatenate(a), *others), slice(None))]
        else:
            pieces = []
            for piece in fitted.take(chosen).in_pieces(resamples):
                rows = np.tile(chosen[piece], resamples)
                refit = simulated(fitted.take(rows), rows, random).refit(stage)
                pieces.append(quantiles(refit.fields, piece))
        reach = np.concatenate(pieces, axis=1) * unit
        if dof is not None:
            widening = critical_value(level, dof, False) / critical_value(level, dof, True)
            reach *= widening[chosen, None]
        ends = np.where(unit == 0, values, values - reach)
    return np.where(np.isfinite(ends), ends, np.array([-np.inf, np.inf])[:, None, None])
