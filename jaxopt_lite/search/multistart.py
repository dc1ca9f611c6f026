"""Global search by very many local ones."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core.bounds import Box
from ..core.status import Status
from ..core.stop import Stop
from ..engine.chunks import Execution
from ..solve.arrays import flatten, is_being_traced
from ..solve.assembly import to_result
from ..solve.boxes import as_box, example_from
from ..solve.call import Call
from ..solve.minimize import prepare
from .catalogue import Catalogue
from .kinds import Kind
from .landscape import Ends, Landscape, pick
from .minima import Minima
from .samplers import SAMPLERS, Space, checked_seed, unit_points

_UNSEEN = 1e-3
_FIRST_ROUND, _LARGEST_ROUND, _DEFAULT_CAP = 1 << 10, 1 << 17, 1 << 17
_ELITE, _ROUNDS_WITHOUT_GAIN = 32, 10


def multistart(
    fun: Callable[..., Any],
    bounds: Any,
    n_starts: int | None = None,
    args: Any = (),
    *,
    maximize: bool = False,
    method: Any = None,
    constraints: Any = (),
    sampler: Any = "sobol",
    seed: int = 0,
    hopping: bool = False,
    max_starts: int | None = None,
    stop: Stop | None = None,
    derivatives: str = "autodiff",
    backend: str = "auto",
    threads: int | None = None,
    progress: bool | None = None,
) -> Minima:
    """Find the local minima of `fun(x, *args)` in a box, by a local search from many starts.

    Args:
        fun: returns a scalar.
        bounds: `Box(lower, upper)` with at least one side shaped like x, or a `(low, high)` pair
            for each variable. It must be finite unless `sampler` gives the starts.
        n_starts: how many starts to make. With None, rounds go on until the share of the box that
            leads to an unseen optimum is estimated to be under 0.001.
        args: further arguments of `fun`, the same for all starts.
        maximize: look for maxima instead.
        method: the local method, as in `minimize`; by default "bfgs", or "sqp" with constraints.
        constraints: as in `minimize`. Only feasible points are listed.
        sampler: "sobol", "latin-hypercube", "uniform", "log-uniform" (for the variables whose
            lower bound is positive), or an array with a start in each row.
        seed: fixes the result, whatever the number of threads.
        hopping: after the first round, start near the best points so far, for landscapes with
            too many minima for blind starts. With `n_starts=None` it ends after ten rounds
            without a gain.
        max_starts: the cap on starts when `n_starts` is None; 131,072 by default.
        stop: tolerances and limits of each local search.
        derivatives: "autodiff", "forward" or "central".
        backend: "auto", "native" or "xla".
        threads: how many to use; all cores by default.
        progress: whether to show a bar; by default on a terminal or in a notebook, after a second.
    """
    if is_being_traced():
        raise ValueError(
            "multistart cannot run under jax.jit or jax.vmap; use minimize_batch there."
        )
    execution = Execution(backend, threads, progress)
    box = as_box(bounds, pairs=True)
    random = checked_seed(seed)
    for name, value in (("n_starts", n_starts), ("max_starts", max_starts)):
        if value is not None and not (isinstance(value, numbers.Integral) and value >= 1):
            raise ValueError(f"{name} must be a whole number, at least 1, or None; got {value!r}.")
    if n_starts is not None and max_starts is not None:
        raise ValueError("max_starts caps a search with n_starts=None; give only one of the two.")
    call, given = _call(box, sampler, args)
    if given is not None and not hopping:
        if n_starts not in (None, len(given)) or max_starts is not None:
            raise ValueError(
                f"sampler holds {len(given)} starts, so leave out n_starts and max_starts."
            )
        n_starts = len(given)
    with call.precision.scope():
        driver, problem, shapes = prepare(
            fun,
            call,
            -1 if maximize else 1,
            method=method,
            bounds=box or Box(),
            constraints=constraints,
            stop=stop,
            derivatives=derivatives,
            cheap=True,
        )
        space = _space(*problem.region, given, sampler)
        landscape = Landscape(driver, problem, execution, space)
        draw = _drawing(given, sampler, space, random)
        first = min(_FIRST_ROUND if hopping or not n_starts else n_starts, _LARGEST_ROUND)
        first = len(given) if given is not None and hopping else first
        search = _Search(landscape, n_starts or max_starts or _DEFAULT_CAP)
        stopped = search.run(draw, first, random if hopping else None, adaptive=n_starts is None)
    return _minima(search, call, shapes, stopped, "maximum" if maximize else "minimum")


def _call(box: Box | None, sampler: Any, args: Any) -> tuple[Call, np.ndarray | None]:
    """The call for one local search, and the user's own starts if there are any."""
    if isinstance(sampler, str):
        if sampler not in SAMPLERS:
            raise ValueError(
                f"sampler must be an array of starts or one of {', '.join(SAMPLERS)}; got "
                f"{sampler!r}."
            )
        return Call(example_from(box), args, deciding=[]), None
    starts = Call(sampler, (), 0, name="sampler")
    if not starts.count:
        raise ValueError("sampler holds no starts.")
    call = Call(starts.layout.unravel(starts.x0.array[0]), args, deciding=flatten(sampler)[0])
    return call, np.asarray(starts.x0.array, float)


def _space(lower: np.ndarray, upper: np.ndarray, given: np.ndarray | None, sampler: Any) -> Space:
    lower, upper = lower.astype(float), upper.astype(float)
    if given is not None:  # where the box is open, the starts say what the scale is
        finite = np.where(np.isfinite(given), given, 0)
        reach = np.where(np.any(finite, axis=0), np.abs(finite).max(axis=0), 1)
        lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - reach)
        upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + reach)
    if not np.isfinite(upper - lower).all():
        raise ValueError(
            "multistart needs finite bounds on every variable, or the starts as sampler=."
        )
    logarithmic = (lower > 0) & (given is None and sampler == "log-uniform")
    if given is None and sampler == "log-uniform" and not logarithmic.any():
        raise ValueError("sampler='log-uniform' needs lower bounds above 0, such as 1e-6.")
    return Space(lower, upper, logarithmic)


def _drawing(
    given: np.ndarray | None, sampler: Any, space: Space, random: np.random.Generator
) -> Callable[[int, int], np.ndarray]:
    """A function from (starts made, starts wanted) to the next starts."""
    if given is not None:
        return lambda made, count: given[made : made + count]
    draw = unit_points(sampler, len(space.lower), random)
    return lambda made, count: space.from_unit(draw(count))


class _Search:
    def __init__(self, landscape: Landscape, cap: int) -> None:
        self.landscape, self.catalogue, self.cap = landscape, Catalogue(landscape), cap
        self.made, self.unseen = 0, 1.0

    def run(
        self,
        draw: Callable[[int, int], np.ndarray],
        count: int,
        hops: np.random.Generator | None,
        *,
        adaptive: bool,
    ) -> str:
        """Work in rounds, and say what ended them."""
        record, barren = np.inf, 0
        while self.made < self.cap:
            count, blind = min(count, self.cap - self.made), hops is None or record == np.inf
            starts = draw(self.made, count) if blind or hops is None else self._hops(count, hops)
            if not len(starts):
                break
            self._round(starts)
            values = self.catalogue.optima["value"]
            if blind:
                self.unseen = _unseen(
                    len(values), self.made - sum(self.catalogue.failures.values())
                )
            if len(values):
                gained = values[0] < record and not self.landscape.are_level(values[0], record)
                record, barren = min(values[0], record), 0 if gained else barren + 1
            if adaptive and self.unseen < _UNSEEN:
                return "unseen"
            if adaptive and hops is not None and barren >= _ROUNDS_WITHOUT_GAIN:
                return "no_gain"
            count = _FIRST_ROUND if hops is not None else min(self.made, _LARGEST_ROUND)
        return "max_starts" if adaptive else "n_starts"

    def _round(self, starts: np.ndarray) -> None:
        ends = self.landscape.solve(starts, shown=True)
        if not self.made:
            good = ends["value"][ends["status"] == 0]
            self.landscape.measure_spread(starts[:256], good.min() if len(good) else np.inf)
        self.made += len(starts)
        self.catalogue.add(ends)

    def _hops(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Jumps of every size from the best points, each in a few variables or in many."""
        space = self.landscape.space
        elite = space.to_unit(self.catalogue.optima["x"][:_ELITE])
        size = elite.shape[1]
        origins = elite[(random.random(count) ** 2 * len(elite)).astype(int)]
        moves = random.random((count, size)) < size ** -random.random((count, 1))
        moves[np.arange(count), random.integers(0, size, count)] = True
        jumps = (
            moves
            * random.standard_normal((count, size))
            * 10 ** random.uniform(-2.5, -0.5, (count, 1))
        )
        return space.from_unit(1 - np.abs(1 - np.abs(origins + jumps) % 2))


def _unseen(optima: int, ends: int) -> float:
    """Boender and Rinnooy Kan's estimate of the share of the box in basins not yet found."""
    return 1.0 if ends < optima + 2 else optima * (optima + 1) / (ends * (ends - 1))


def _minima(search: _Search, call: Call, shapes: Any, stopped: str, word: str) -> Minima:
    catalogue, latest, output = search.catalogue, search.landscape.latest, call.precision.output
    optima, saddles = catalogue.optima, catalogue.saddles
    best = pick(optima if len(optima["x"]) else catalogue.least_bad, 0)
    if not len(optima["x"]) and best["status"] == 0:
        best["status"] = np.array(Status.SADDLE, np.int32)

    def points(ends: Ends) -> Any:
        return jax.tree.map(output, call.layout.unravel(ends["x"]))

    return Minima(
        x=points(optima),
        fun=output(optima["fun"]),
        hits=output(optima["hits"]),
        kind=np.where(optima["kind"] == Kind.FLAT, "flat", word),
        best=to_result(
            latest._replace(fields={name: best[name] for name in latest.fields}), call, shapes
        ),
        saddles=points(saddles),
        saddle_fun=output(saddles["fun"]),
        n_starts=search.made,
        failures=dict(sorted(catalogue.failures.items())),
        unseen=search.unseen,
        stopped=stopped,
    )
