"""A test problem, and a set of them."""

import dataclasses
import functools
import numbers
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...core.aliases import BoundsLike, ConstraintsLike
from ...core.layout import Layout
from ...host.jax_version import flatten_tree
from ...intake.bounds import as_box, example_from, make_region
from ...intake.constraints import as_constraints
from ...intake.names import check_names


def _sum_of_squares(residuals: Callable[[Any], Any], x: Any) -> Any:
    return (residuals(x) ** 2).sum()


def _vector(given: Any, name: str) -> np.ndarray:
    try:
        vector = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a flat array of finite numbers; got {given!r}.")
    return vector


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Problem:
    """A function of a flat array, to be minimised. Its arguments are its attributes.

    Args:
        fun: returns a scalar. With `residuals` it is left out, and is the sum of their squares.
        x0: the standard start. It may be left out if all bounds are finite, and is then drawn.
        bounds: as in `minimize`. They are kept as an array with a (low, high) in each row.
        best: the lowest value that is known. If it is None, a comparison takes the lowest that
            any of its solvers reaches, and makes every run twice for that.
        name: that of the function by default.
        constraints: as in `minimize`.
        residuals: returns an array, so that solvers for least squares can take part.
        scale: the unit of a comparison's tolerance. By default it is max(|best|, 1), or
            the median |f - best| at a few starts if that is less.
        x_best: a point where the value is `best`, if one is known.
        tags: words to select it by. "bounded", "constrained" and "squares" are added.
        source: where it was published.
    """

    fun: Callable[[Any], Any]
    x0: np.ndarray
    bounds: np.ndarray | None
    best: float | None
    name: str
    constraints: ConstraintsLike
    residuals: Callable[[Any], Any] | None
    scale: float | None
    x_best: np.ndarray | None
    tags: frozenset[str]
    source: str

    def __init__(
        self,
        fun: Callable[[Any], Any] | None = None,
        x0: Any = None,
        bounds: BoundsLike | None = None,
        best: float | None = None,
        name: str | None = None,
        *,
        constraints: ConstraintsLike = (),
        residuals: Callable[[Any], Any] | None = None,
        scale: float | None = None,
        x_best: Any = None,
        tags: Iterable[str] = (),
        source: str = "",
    ) -> None:
        if not callable(given := fun or residuals):
            raise TypeError(f"A Problem needs a function as fun or as residuals; got {given!r}.")
        for label, value, least in (("best", best, -np.inf), ("scale", scale, 0)):
            if not (value is None or (isinstance(value, numbers.Real) and least < value < np.inf)):
                raise ValueError(f"{label} must be a finite number above {least}; got {value!r}.")
        x0, pairs = _start_and_bounds(x0, bounds)
        kinds = {
            "bounded": pairs is not None,
            "constrained": bool(as_constraints(constraints)),
            "squares": residuals is not None,
        }
        vars(self).update(
            fun=fun or functools.partial(_sum_of_squares, given),
            x0=x0,
            bounds=pairs,
            best=best if best is None else float(best),
            name=str(getattr(given, "__name__", "problem") if name is None else name),
            constraints=constraints,
            residuals=residuals,
            scale=scale,
            x_best=x_best if x_best is None else _vector(x_best, "x_best"),
            tags=frozenset([*_words(tags), *filter(kinds.get, kinds)]),
            source=source,
        )

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.x0)

    def starts(self, count: int, seed: int = 0) -> np.ndarray:
        """The starts of a comparison: `x0`, and others that are drawn evenly.

        A variable is drawn between its bounds or, if one is missing, within |x0| of x0 (1 if that
        is 0).

        Args:
            count: how many. More starts begin with the same ones as fewer do.
            seed: fixes them, together with the problem's name.

        Returns:
            An array with a start in each row.

        Raises:
            ValueError: `count` or `seed` is negative.

        Example:
            >>> print(jl.benchmark.problems("mgh")["rosenbrock"].starts(100)[0])
            [-1.2  1. ]
        """
        lower, upper = (-np.inf, np.inf) if self.bounds is None else self.bounds.T
        reach = np.where(np.isfinite(upper - lower), np.inf, np.abs(self.x0) + (self.x0 == 0))
        centre = np.clip(self.x0, lower, upper)
        sides = np.maximum(centre - reach, lower), np.minimum(centre + reach, upper)
        random = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        starts = random.uniform(*sides, (count, self.size))
        starts[:1] = centre
        return starts

    def __repr__(self) -> str:
        return (
            f"Problem({self.name!r}, size={self.size}, best={self.best}, tags={sorted(self.tags)})"
        )


def _start_and_bounds(x0: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray | None]:
    box = as_box(bounds, pairs=True)
    if x0 is None and box is None:
        raise ValueError("A Problem needs x0, or finite bounds.")
    start = _vector(example_from(box) if x0 is None and box else x0, "x0")
    if box is None:
        return start, None
    layout = Layout(flatten_tree(start)[1], (start.shape,))
    pairs = np.transpose(make_region(box, layout, None, start.dtype))
    if x0 is None and not np.isfinite(pairs).all():
        raise ValueError("A Problem needs x0, unless all its bounds are finite.")
    # Not the centre, where many test functions have their minimum.
    start = np.random.default_rng(0).uniform(*pairs.T) if x0 is None else start
    return start, pairs if np.isfinite(pairs).any() else None


def _words(given: str | Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def distinct(names: Iterable[str]) -> list[str]:
    """A name that comes again gets a number."""
    found: dict[str, None] = {}
    for name in names:
        own, number = name, 1
        while own in found:
            own = f"{name} ({(number := number + 1)})"
        found[own] = None
    return list(found)


class ProblemSet(Sequence[Problem]):
    """Problems in order. Index it by position, slice or name, and join two with `+`."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        listed = list(problems)
        for problem in listed:
            if not isinstance(problem, Problem):
                raise TypeError(f"A problem must be a Problem(fun, x0); got {problem!r}.")
        self._by_name = {
            name: problem if name == problem.name else dataclasses.replace(problem, name=name)
            for name, problem in zip(distinct(problem.name for problem in listed), listed)
        }

    def __len__(self) -> int:
        return len(self._by_name)

    def __iter__(self) -> Iterator[Problem]:
        return iter(self._by_name.values())

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.select(key)._by_name[key]
        found = list(self._by_name.values())[key]
        return ProblemSet(found) if isinstance(key, slice) else found

    def __add__(self, other: Iterable[Problem]) -> "ProblemSet":
        return ProblemSet([*self, *other])

    def __repr__(self) -> str:
        return f"{len(self)} problem{'s' * (len(self) != 1)}: {', '.join(self._by_name)}"

    def select(
        self,
        names: str | Iterable[str] | None = None,
        *,
        tags: str | Iterable[str] = (),
        without: str | Iterable[str] = (),
        max_size: int | None = None,
    ) -> "ProblemSet":
        """Those that meet all these conditions. For any other, use a list comprehension.

        Args:
            names: one of these is its name.
            tags: it has all of these.
            without: it has none of these tags.
            max_size: it has at most so many variables.

        Returns:
            A smaller set.

        Raises:
            ValueError: no problem of the set has such a name, or one of `tags`.

        Example:
            >>> jl.benchmark.problems("mgh").select(tags="nonzero-residual", max_size=2)
            1 problem: jennrich_sampson
        """
        names, tags = _words(self._by_name if names is None else names), _words(tags)
        check_names(names, list(self._by_name), "The selection", "the problems")
        check_names(tags, sorted({tag for p in self for tag in p.tags}), "tags", "the tags")
        unwanted, most = _words(without), np.inf if max_size is None else max_size
        named = map(self._by_name.__getitem__, names)
        return ProblemSet(
            p for p in named if p.tags >= {*tags} and p.tags.isdisjoint(unwanted) and p.size <= most
        )
