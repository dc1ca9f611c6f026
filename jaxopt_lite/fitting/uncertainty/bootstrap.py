"""Bootstrap intervals: each simulated curve is one more problem of a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.outcome import Fields
from ...engine.program import Rows
from ..curves import CurvePart, Curves
from ..shared import fit_jointly
from .statistics import Fitted, critical_value

# (fits of some curves, their rows) -> quantities and their errors, with a row for each
Measure = Callable[[Fields, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _simulated(curves: Curves, inflation: np.ndarray, random: np.random.Generator) -> Curves:
    """New data around each curve's start: by the known distribution, or by its own residuals."""

    def simulate(part: CurvePart) -> CurvePart:
        fitted, observed = curves.run(part, Fitted).fields, part.problem.extra
        values, present = fitted.values, fitted.present
        if part.objective.priors:
            part = _with_drawn_priors(part, random)
        if part.objective.has_likelihood:
            return _with_resampled_points(part, present, random)
        if part.objective.loss == "poisson":
            y = random.poisson(np.clip(np.nan_to_num(values), 0, 1e18))
        else:
            if part.objective.absolute_sigma:
                noise = random.standard_normal(values.shape)
            else:
                counts = np.maximum(present.sum(axis=1, keepdims=True), 1)
                pool = np.take_along_axis(fitted.errors, np.argsort(~present, 1, kind="stable"), 1)
                noise = np.take_along_axis(pool, random.integers(0, counts, values.shape), 1)
                noise = noise * random.choice([-1, 1], values.shape) * part.own(inflation)[:, None]
            if observed.whitening is not None:
                noise = np.linalg.solve(observed.whitening, noise.T).T
            if observed.sigma is not None:
                noise = noise * getattr(observed.sigma, "array", observed.sigma)
            y = values + noise
        return part.observing(y=Rows(np.where(present, y, np.nan), observed.y.dtype))

    return curves.changed(simulate)


def _with_drawn_priors(part: CurvePart, random: np.random.Generator) -> CurvePart:
    """A prior counts as one more measurement of its parameter."""
    prior, x = part.problem.extra.prior, part.problem.x0.read(slice(None))[:, part.objective.priors]
    sd = prior.sd.read(slice(None)) if isinstance(prior.sd, Rows) else prior.sd
    mean = x + np.where(sd < np.inf, sd, 0) * random.standard_normal(x.shape)
    return part.observing(prior=prior._replace(mean=Rows(mean, x.dtype)))


def _with_resampled_points(
    part: CurvePart, present: np.ndarray, random: np.random.Generator
) -> CurvePart:
    """A likelihood alone gives no new data, so each point counts as often as it is drawn."""
    shares = (present + 1e-300) / np.sum(present + 1e-300, axis=1, keepdims=True)
    counts = random.multinomial(present.sum(axis=1), shares)
    return part.observing(sigma=Rows(counts**-0.5, part.problem.extra.y.dtype))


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
    fitted: Curves,
    measure: Measure,
    estimates: tuple[np.ndarray, np.ndarray],
    inflation: np.ndarray,
    dof: np.ndarray,
    chosen: np.ndarray,
    level: float,
    resamples: int,
    seed: Any,
) -> np.ndarray:
    """Shape (2, chosen curves, quantities), about their `estimates` with errors.

    The curves start at their answers. `inflation` undoes the residuals' shrinkage.
    """
    if not isinstance(resamples, int | np.integer) or (resamples + 1) * (1 - level) < 2 - 1e-9:
        least = int(np.ceil(2 / (1 - level) - 1 - 1e-9))
        raise ValueError(
            f"resamples must be a whole number, at least {least} at this level; got {resamples!r}."
        )
    random, objective, (values, stderr) = np.random.default_rng(seed), fitted.objective, estimates
    # On a constraint an error may be 0, and a pivot then has no meaning.
    plain = objective.loss == "poisson" or objective.nlp is not None

    def quantiles(refits: Fields, piece: Any) -> np.ndarray:
        measured = measure(refits, np.tile(chosen[piece], resamples))
        found, errors = (a.reshape(resamples, *values[piece].shape) for a in measured)
        return _quantiles(_pivots(found, errors, values[piece], unit[piece], plain), level)

    unit = np.where(np.isfinite(stderr), 1, stderr) if plain else stderr
    with np.errstate(all="ignore"):
        if objective.shared:
            joint = (fit_jointly(_simulated(fitted, inflation, random)) for _ in range(resamples))
            first, *others = (j.outcome.fields._replace(shared=None).take(chosen) for j in joint)
            pieces = [quantiles(first.map(lambda *a: np.concatenate(a), *others), slice(None))]
        else:
            pieces = []
            for piece in fitted.take(chosen).in_pieces(resamples):
                rows = np.tile(chosen[piece], resamples)
                refit = _simulated(fitted.take(rows), inflation[rows], random).refit()
                pieces.append(quantiles(refit.fields, piece))
        reach = np.concatenate(pieces, axis=1) * unit
        if objective.has_likelihood:  # the spread of a few resampled points is itself uncertain
            widening = critical_value(level, dof, False) / critical_value(level, dof, True)
            reach *= widening[chosen, None]
        ends = np.where(unit == 0, values, values - reach)
    return np.where(np.isfinite(ends), ends, np.array([-np.inf, np.inf])[:, None, None])
