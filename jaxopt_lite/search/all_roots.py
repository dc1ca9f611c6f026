"""The distinct roots in a box, by Newton's method from many starts."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ..batches.execution import Execution
from ..core.aliases import Backend, BoundsLike, Derivatives
from ..core.bounds import Box
from ..core.cube import Cube, spans_decades
from ..core.stop import Stop
from ..host.jax_version import is_being_traced
from ..intake.arguments import Call
from ..intake.bounds import as_box, example_from, make_region
from ..intake.sampling import unit_points
from ..methods.roots import DampedNewton
from ..results.result import Result
from ..solve.equations import find_roots
from .budget import checked_count
from .rounds import FIRST_ROUND, LARGEST_ROUND, UNSEEN, unseen_share

_NEIGHBOURS, _NEAR = 4, 0.01  # so many, within this share of the box, may be one root
_BETWEEN = 0.382  # of the way from one to the other, off any point of symmetry
_SAME_DIGITS = 0.7  # of those that the numbers have


def all_roots(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    args: object = (),
    *,
    n_starts: int | None = None,
    seed: int = 0,
    derivatives: Derivatives = "autodiff",
    backend: Backend = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """List the distinct roots of `fun(x, *args)` in a box. No finite search proves them all.

    Args:
        fun, args, derivatives: as in `root`.
        bounds: as in `global_minimize`, or one `(low, high)` for a scalar x.
        n_starts: how many starts to make. With None, rounds go on until the share of the box that
            leads to an unseen root is estimated to be under 0.001, or warn at 131,072.
        seed: fixes the starts.
        backend, threads, executor, progress: as in `minimize_batch`.

    Returns:
        A `Result` with a row for each root, in the order of x. Its `hits` are the starts that led
        to each. It has no rows if none was found.

    Raises:
        ValueError: a bound is not finite, the call is made under a JAX transformation, or as in
            `root`.
        TypeError: as in `root`.

    Example:
        >>> print(jl.all_roots(lambda x: np.sin(x) - x / 3, (-5, 5)).x.round(3) + 0)
        [-2.279  0.     2.279]
    """
    if is_being_traced():
        raise ValueError("all_roots cannot run under jax.jit or jax.vmap; use root_batch there.")
    execution = Execution(backend, threads, progress, executor)
    cap = checked_count("n_starts", n_starts) or LARGEST_ROUND
    is_pair = isinstance(bounds, tuple | list) and all(isinstance(b, numbers.Real) for b in bounds)
    box = as_box(bounds, pairs=not is_pair) or Box()
    one = Call(example_from(box), args, deciding=[])
    lower, upper = make_region(box, one.layout, None, one.precision.dtype)
    if not np.isfinite(upper - lower).all():
        raise ValueError("all_roots needs finite bounds on every variable.")
    args = args if type(args) is tuple else (args,)

    def solve(x: np.ndarray, execution: Execution, **how: Any) -> Result:
        call = Call(one.layout.unravel(x), args, (0, *[None] * len(args)), deciding=[])
        how |= {"box": box, "derivatives": derivatives, "tries_again": False}
        return find_roots(fun, call, execution, DampedNewton(), **how)

    def judged(x: np.ndarray) -> Result:
        """The trace has been checked, and at a root there is only rounding to compare."""
        own = "python" if ends.backend == "python" else backend
        return solve(x, Execution(own, threads, False), stop=Stop(max_evals=1), is_checked=False)

    def flat(result: Result) -> np.ndarray:
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result.x)]
        return np.asarray(one.layout.ravel(np, leaves, np.shape(result.status)))

    draw, decades = unit_points("sobol", len(lower), seed), spans_decades(lower, upper)
    x, hits, made = np.zeros((0, len(lower)), lower.dtype), np.zeros(0, int), 0
    while made < cap:
        count = min(n_starts or max(made, FIRST_ROUND), LARGEST_ROUND, cap - made)
        by_decades = decades & (np.arange(count) % 2 == 1)[:, None]
        ends = solve(Cube(lower, upper, by_decades).from_unit(draw(count)), execution)
        new, made = flat(ends)[np.asarray(ends.success)], made + count
        x, hits = np.concatenate([x, new]), np.r_[hits, np.ones(len(new), int)]
        x, hits = _distinct(x, hits, Cube(lower, upper), judged)
        if n_starts is None and unseen_share(len(x), hits.sum()) < UNSEEN and len(x):
            break
    else:
        if n_starts is None and len(x):
            warnings.warn(
                f"{made:,} starts found {len(x):,} roots, and there may be many more. Give a "
                "smaller box, or n_starts.",
                stacklevel=2,
            )
    order = np.lexsort(x.T[::-1])
    found = judged(x[order])
    found._fields["hits"] = hits[order]
    return found.at(np.asarray(found.success))


def _distinct(
    x: np.ndarray, hits: np.ndarray, cube: Cube, judged: Callable[[np.ndarray], Result]
) -> tuple[np.ndarray, np.ndarray]:
    """The ends at a multiple root scatter, so two are one if a point between them is a root too."""
    from scipy import sparse, spatial

    fraction, exponent = np.frexp(x)
    cells = np.c_[np.round(fraction * np.finfo(x.dtype).eps ** -_SAME_DIGITS), exponent]
    labels = np.unique(cells, axis=0, return_inverse=True)[1]
    while True:
        x, hits = x[np.unique(labels, return_index=True)[1]], np.bincount(labels, hits).astype(int)
        if len(x) < 2:
            return x, hits
        unit = cube.to_unit(x)
        others = spatial.KDTree(unit).query(unit, _NEIGHBOURS + 1, distance_upper_bound=_NEAR)[1]
        own, place = np.nonzero((others < len(x)) & (others != np.arange(len(x))[:, None]))
        other = others[own, place]
        is_same = np.asarray(judged(x[own] + _BETWEEN * (x[other] - x[own])).success)
        if not is_same.any():
            return x, hits
        links = sparse.coo_array((is_same[is_same], (own[is_same], other[is_same])), (len(x),) * 2)
        labels = sparse.csgraph.connected_components(links, directed=False)[1]
