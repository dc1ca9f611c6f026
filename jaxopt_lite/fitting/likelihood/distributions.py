"""A distribution of `scipy.stats` in place of a function: its parameters, bounds and starts."""

import dataclasses
import functools
import inspect
import itertools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...core.outcome import Outcome
from ...host.jax_version import is_tracer
from ...plan.stages import Plan, Stage
from ...plan.values import Values
from ..fits import nearest_quantiles
from .data_sets import DataSets

# Of a shape parameter. Those that SciPy accepts tell its range, and are tried as starts.
_SHAPES = (-3, -1, -0.4, -0.15, -0.02, 0.1, 0.3, 0.6, 0.9, 1.5, 3, 7, 20, 100, 1e3, 1e5)
_MOST_STARTS = 64
_QUARTILES = np.array([0.25, 0.5, 0.75])
_MARGIN = 0.05  # of the quartiles' distance: how far the support begins before the data do


def is_distribution(value: Any) -> bool:
    stats = sys.modules.get("scipy.stats")
    kinds = () if stats is None else (stats.rv_continuous, stats.rv_discrete)
    if isinstance(getattr(value, "dist", None), kinds):
        raise TypeError(
            f"Give the family itself, as scipy.stats.{value.dist.name}, and what is known of its "
            "parameters in fixed=."
        )
    return isinstance(value, kinds)


@dataclasses.dataclass(frozen=True)
class Family:
    """Its parameters are SciPy's. A discrete one has no `loc` unless that is given."""

    distribution: Any
    has_loc: bool

    @staticmethod
    def of(distribution: Any, mentioned: Any) -> "Family":
        return Family(distribution, hasattr(distribution, "logpdf") or "loc" in mentioned)

    @property
    def is_discrete(self) -> bool:
        return not hasattr(self.distribution, "logpdf")

    @property
    def shapes(self) -> list[str]:
        return str(self.distribution.shapes or "").replace(",", " ").split()

    @property
    def names(self) -> list[str]:
        return [*self.shapes, *["loc"] * self.has_loc, *["scale"] * (not self.is_discrete)]

    def with_held(self, fixed: Any, inputs: Any) -> Any:
        """A periodic density rises without end as its scale falls, so SciPy holds that at 1 too."""
        if self.distribution.name != "vonmises" or "scale" in inputs:
            return fixed
        return {"scale": 1.0, **(fixed or {})} if isinstance(fixed, Mapping | None) else fixed

    @property
    def function(self) -> Any:
        return self.distribution.logpmf if self.is_discrete else self.distribution.logpdf

    def signature(self) -> Callable[..., Any]:
        """A stand-in from which the names are read as from the user's own function."""
        stand_in: Any = functools.partial(self.function)
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        stand_in.__signature__ = inspect.Signature(
            [inspect.Parameter(n, kind) for n in ("y", *self.names)]
        )
        return stand_in  # type: ignore[no-any-return]

    def valid_shapes(self, known: Mapping[str, Any]) -> np.ndarray:
        """A row for each combination. `known` are those that are not fitted."""

        def typical(value: Any) -> float:
            return (
                1.0
                if is_tracer(value)
                else float(np.nanquantile(np.asarray(value, float), 0.5, method="nearest"))
            )

        axes = [[typical(known[name])] if name in known else _SHAPES for name in self.shapes]
        grid = np.array(list(itertools.product(*axes)), float)
        with np.errstate(all="ignore"):
            valid = grid[~np.isnan(self.distribution.support(*grid.T)[0] + 0 * grid.sum(axis=1))]
        for name, values in zip(self.shapes, valid.T):
            if name not in known and np.all(values % 1 == 0):
                raise ValueError(
                    f"{name!r} of {self.distribution.name} cannot be fitted, since it is a whole "
                    "number or the others leave it no value. Give it in fixed= or inputs=."
                )
        return np.asarray(valid)

    def sides(self, shapes: np.ndarray) -> dict[str, tuple[float, float]]:
        ends = zip(self.shapes, shapes.min(axis=0, initial=1), shapes.max(axis=0, initial=0))
        found = {n: (0 if low > 0 else -np.inf, 1 if high < 1 else np.inf) for n, low, high in ends}
        return found | {"scale": (0, np.inf)} if not self.is_discrete else found


@dataclasses.dataclass(frozen=True)
class FromQuartiles(Stage[DataSets]):
    """For each of some shapes, `loc` and `scale` match the quartiles. The likeliest one wins."""

    names: tuple[str, ...]
    free: tuple[str, ...]
    unknown: tuple[str, ...]  # those that have no start
    shapes: tuple[tuple[float, ...], ...]
    standard: tuple[tuple[float, ...], ...]  # for each: the support's ends, around its quartiles
    held: tuple[str, ...]  # the names of `Inputs.fixed`

    option = "A distribution without p0"

    @staticmethod
    def of(
        family: Family, shapes: np.ndarray, free: Any, unknown: Any, held: Any
    ) -> "FromQuartiles":
        shapes = shapes[np.unique(np.linspace(0, len(shapes) - 1, _MOST_STARTS).astype(int))]
        standard = np.zeros((len(shapes), 0))
        if not family.is_discrete:
            with np.errstate(all="ignore"):
                columns = (column[:, None] for column in shapes.T)
                standard = np.atleast_2d(family.distribution.ppf(np.r_[0, _QUARTILES, 1], *columns))
            is_usable = np.isfinite(standard[:, 1:4]).all(axis=1) & (
                standard[:, 1] < standard[:, 3]
            )
            shapes, standard = shapes[is_usable], standard[is_usable]
        tried, ends = (tuple(map(tuple, a.tolist())) for a in (shapes, standard))
        return FromQuartiles(
            tuple(family.names), tuple(free), tuple(unknown), tried, ends, tuple(held)
        )

    def solve(self, sets: DataSets, inner: Plan[DataSets]) -> Outcome:
        if not sets.count:
            return inner.solve(sets)
        sets, given = sets.in_memory(), sets.given_starts()
        own = (p.problem.extra.y.read(slice(None)).astype(float) for p in sets.parts)
        data = sets.joined([nearest_quantiles(y, np.r_[0, _QUARTILES, 1]) for y in own]).T
        known = {n: given[:, k] for k, n in enumerate(self.free) if n not in self.unknown}
        for name in {"loc", "scale"} & set(self.held):
            known[name] = self._held(sets, self.held.index(name))
        lower, upper = map(np.array, sets.sides())
        # Such a likelihood is often highest where its support begins, which a bound can mark.
        if "loc" in self.free and all(ends[:1] == (0,) for ends in self.standard):
            k = self.free.index("loc")
            upper[:, k] = np.clip(np.nan_to_num(data[0]), lower[:, k], upper[:, k])
        elif "scale" in self.free and "loc" in known and all(e[:1] == (1,) for e in self.standard):
            k = self.free.index("scale")
            upper[:, k] = np.clip(np.nan_to_num(data[0] - known["loc"]), lower[:, k], upper[:, k])
        best, lowest = given, np.full(sets.count, np.inf)
        for shapes, standard in zip(self.shapes, self.standard):
            with np.errstate(all="ignore"):
                values = dict(zip(self.names, shapes)) | _matched(data, standard, known) | known
            x = np.stack([np.broadcast_to(values[name], sets.count) for name in self.free], axis=1)
            x = np.clip(np.where(np.isfinite(x), x, given), lower, upper)
            cost = sets.starting(x).compute(Values) if len(self.shapes) > 1 else 0
            wins = (cost < lowest) & (cost > -np.inf)
            best, lowest = np.where(wins[:, None], x, best), np.where(wins, cost, lowest)
        return inner.solve(sets.starting(best, (lower, upper)).with_first(best))

    def _held(self, sets: DataSets, place: int) -> np.ndarray:
        """Its mean, if it has a value for each observation."""

        def of_part(part: Any) -> np.ndarray:
            leaf = part.problem.operands.fixed[place]
            rows = leaf.read(slice(None)) if hasattr(leaf, "read") else np.asarray(leaf)[None]
            return np.broadcast_to(rows.reshape(len(rows), -1).mean(axis=1), part.count)

        return np.asarray(sets.joined(list(map(of_part, sets.parts))))


def _matched(data: np.ndarray, standard: tuple[float, ...], known: Any) -> dict[str, Any]:
    """`loc` and `scale` with which the support holds all the data."""
    if not standard:
        return {"loc": data[0]}
    (least, low, median, high, largest), (first, below, middle, above, last) = data, standard
    spread = np.select([high > low, largest > least], [high - low, largest - least], 1)
    scale, margin = spread / (above - below), _MARGIN * spread
    least, largest = least - margin, largest + margin
    if "loc" in known:
        loc = known["loc"]
        scale = (
            np.where((median - loc) / middle > 0, (median - loc) / middle, scale)
            if first >= 0
            else scale
        )
        for end, value in ((first, least), (last, largest)):
            scale = (
                np.fmax(scale, (value - loc) / end) if end * (value is largest or -1) > 0 else scale
            )
        return {"scale": np.fmin(scale, (data[0] - loc) / first) if first > 0 else scale}
    scale = known.get("scale", np.fmax(scale, (largest - least) / (last - first)))
    loc = np.fmax(median - scale * middle, largest - scale * last)
    return {"loc": np.fmin(loc, least - scale * first), "scale": scale}
