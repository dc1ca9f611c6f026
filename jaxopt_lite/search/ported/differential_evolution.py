"""SciPy's `differential_evolution`."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.aliases import BoundsLike, ConstraintsLike
from ...core.bounds import Box
from ...core.outcome import Fields
from ...intake.names import check_names
from ...intake.sampling import unit_points
from ...methods.populations.classic import MUTATIONS, Classic, Settings
from ..box import Boxed
from .run import Run, generator, refuse, run_in_a_box

_SAMPLERS = {"latinhypercube": "latin-hypercube", "sobol": "sobol", "random": "uniform"}
_FEWEST_MEMBERS = 5
_MARGIN = 4  # doublings of the way inside, since Python may round a constraint otherwise
_CONVERGED = "Optimization terminated successfully."


def differential_evolution(
    func: Callable[..., Any],
    bounds: BoundsLike,
    args: object = (),
    strategy: str = "best1bin",
    maxiter: int = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int = 1,
    constraints: ConstraintsLike = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> Any:
    """SciPy's function of this name, with `func` compiled. `global_minimize` finds more.

    Args:
        func, bounds, args, maxiter, popsize, tol, atol, mutation, recombination: as in SciPy.
        init, updating, x0, integrality, callback, disp: as in SciPy.
        strategy: any of SciPy's twelve names, but not a function.
        rng, seed: they fix the result, though not to SciPy's.
        polish: whether to end with a local search, as by `minimize`; not a function.
        constraints: as in `minimize`. Of two points that break them, the lesser sum wins.
        workers: only 1.
        vectorized: `func` and the constraints take a column for each point.

    Returns:
        SciPy's `OptimizeResult`, with `population` and `population_energies`. `success` says that
        the population's values have come to agree.

    Raises:
        ValueError, TypeError: an option is wrong or not available, or as in `global_minimize`.

    Example:
        >>> f = lambda x: (x[0] - 1) ** 2 + np.cos(5 * x[0])
        >>> print(jl.differential_evolution(f, [(-4, 4)], rng=0).x.round(3))
        [0.656]
    """
    if callable(strategy) or callable(polish):
        raise refuse("strategy" if callable(strategy) else "polish", "It cannot be a function.")
    if workers != 1:
        raise refuse("workers", "Use global_minimize, with threads= or executor=.")
    known = [name + kind for name in MUTATIONS for kind in ("bin", "exp")]
    check_names([strategy], known, "strategy", "the strategies")
    check_names([updating], ["immediate", "deferred"], "updating", "its values")
    weights = np.sort(np.ravel(mutation).astype(float))
    if len(weights) not in (1, 2) or not np.all((weights >= 0) & (weights < 2)):
        raise ValueError(f"mutation must be one or two numbers in [0, 2); got {mutation!r}.")
    maxiter = 1000 if maxiter is None else maxiter
    for name, value in (
        ("maxiter", maxiter),
        ("popsize", popsize),
        ("recombination", recombination),
    ):
        if not (isinstance(value, numbers.Real) and float(value) >= 0):
            raise ValueError(f"{name} must be a number, at least 0; got {value!r}.")
    boxed = Boxed.read(func, bounds, args, x0, integrality)
    if vectorized:  # each point is then a column of its own
        sides = Box(*(np.reshape(side, (-1, 1)) for side in boxed.box))
        start, whole = (a if a is None else np.reshape(a, (-1, 1)) for a in (x0, boxed.whole))
        boxed, updating = Boxed.read(func, sides, args, start, whole), "deferred"
    settings = Settings(weights[[0, -1]], recombination, tol, atol)
    seeds = generator(rng, seed).integers(2**63, size=2)

    def work(run: Run) -> Any:
        first = _first_members(run, init, int(popsize), x0, np.random.default_rng(seeds[0]))
        method = Classic(
            len(first), strategy[:-3], strategy.endswith("exp"), updating != "deferred"
        )
        if method.parents >= len(first):
            raise ValueError(f"The strategy {strategy!r} needs over {method.parents} members.")
        members = run.begin(method).members
        members.x[:] = first
        for part in members.merits:
            if part is not None:
                part[:] = np.inf
        message = _evolve(run, settings, int(maxiter), callback, disp)
        return _finished(run, message, bool(polish) and not (boxed.whole and all(boxed.whole)))

    return run_in_a_box(boxed, constraints, np.random.default_rng(seeds[1]), work)


def _first_members(
    run: Run, init: Any, popsize: int, x0: Any, random: np.random.Generator
) -> np.ndarray:
    """In the unit cube."""
    cube, size = run.cube, run.terrain.size
    count = max(_FEWEST_MEMBERS, popsize * max(int(np.sum(cube.lower < cube.upper)), 1))
    if not isinstance(init, str):
        given = np.asarray(init, float)
        if given.ndim != 2 or given.shape[1] != size or len(given) < _FEWEST_MEMBERS:
            raise ValueError(f"init must have shape (S, {size}) with S > 4; got {given.shape}.")
        unit = np.clip(cube.to_unit(given), 0, 1)
    elif init == "halton":
        from scipy.stats import qmc

        unit = qmc.Halton(size, rng=random).random(count)
    else:
        check_names([init], [*_SAMPLERS, "halton"], "init", "the samplers")
        count = 1 << (count - 1).bit_length() if init == "sobol" else count
        unit = unit_points(_SAMPLERS[init], size, random)(count)
    if x0 is not None:
        if np.any((x0 < cube.lower) | (x0 > cube.upper)):
            raise ValueError("Some entries in x0 lay outside of the specified bounds.")
        unit[0] = cube.to_unit(np.asarray(x0, float)[None])
    return np.asarray(unit)


def _so_far(run: Run, message: str) -> Any:
    from scipy.optimize import OptimizeResult

    (x, merits), best = run.state.method.members, run.state.best
    order = np.roll(np.arange(len(x)), -int(np.lexsort([a for a in merits if a is not None])[0]))
    return OptimizeResult(
        x=run.state.x.copy(),
        fun=best.value[()],
        nfev=run.nfev,
        nit=max(int(run.state.method.number) - 1, 0),
        message=message,
        success=message in (_CONVERGED, "in progress"),
        population=run.cube.from_unit(x[order]),
        population_energies=merits.if_feasible()[order],
    )


def _evolve(run: Run, settings: Settings, maxiter: int, callback: Any, disp: bool) -> str:
    """Return why it has ended."""
    count = len(run.state.method.members.x)
    run.go_on(count, settings)
    each = 1 if callback is not None or disp else maxiter
    while (made := int(run.state.method.number) - 1) < maxiter:
        has_converged = run.go_on(count * min(each, maxiter - made), settings)
        if disp:
            print(f"differential_evolution step {made + 1}: f(x)= {run.state.best.value}")
        if callback is not None and _asks_to_stop(callback, _so_far(run, "in progress"), settings):
            return "callback function requested stop early"
        if has_converged:
            return _CONVERGED
    return "Maximum number of iterations has been exceeded."


def _asks_to_stop(callback: Callable[..., Any], found: Any, settings: Settings) -> bool:
    values, eps = found.population_energies, np.finfo(float).eps
    spread = np.std(values) / (abs(np.mean(values)) + eps) if np.isfinite(values).all() else np.inf
    found.convergence = settings.tol / (spread + eps)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=found))
        return bool(callback(found.x, found.convergence))
    except StopIteration:
        return True


def _drawn_inside(run: Run, x: np.ndarray) -> Fields:
    """SciPy's answer meets its constraints exactly, as the best member does, not to rounding."""
    shares = np.geomspace(np.finfo(x.dtype).eps, 1)[:, None]
    fields = run.solved((1 - shares) * x + shares * run.state.x, 1)
    broken = np.flatnonzero(fields.violation[:-1] > 0)
    first = np.setdiff1d(np.arange(len(shares)), np.add.outer(broken, np.arange(_MARGIN)))
    return fields.take(first[:1] if len(first) else [-1])


def _finished(run: Run, message: str, polishes: bool) -> Any:
    found, terrain, best = _so_far(run, message), run.terrain, run.state.best
    if polishes:
        fields = run.solved(found.x[None], np.inf)
        found.nfev += int(fields.nfev[0])
        if (merit := terrain.merits(fields).at(0)).beats(best) and fields.status[0] == 0:
            if best.violation == 0:
                fields = _drawn_inside(run, fields.x[0])
            found.x, found.fun, best = fields.x[0], fields.fun[0], merit
            found.population[0], found.population_energies[0] = found.x, found.fun
            if fields.grad is not None:
                found.jac = fields.grad[0]
    if best.violation is not None:
        found.maxcv = found.constr_violation = run.solved(found.x[None], 1).violation[0]
        if best.violation > 0:
            found.success = False
            found.message = f"The solution does not satisfy the constraints, MAXCV = {found.maxcv}"
    return found
