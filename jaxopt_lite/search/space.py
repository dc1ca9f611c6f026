"""The box in which a search draws its starts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..batches.identity import PROBES, probe_rows, probe_waves
from ..core.cube import Cube, spans_decades
from ..intake.sampling import unit_points
from ..intake.stacks import in_blocks


def space_of(lower: np.ndarray, upper: np.ndarray, given: np.ndarray | None, sampler: Any) -> Cube:
    lower, upper = lower.astype(float), upper.astype(float)
    if given is not None:  # where the box is open, the starts say what the scale is
        sizes = (np.abs(np.where(np.isfinite(b), b, 0.0)).max(axis=0) for b in in_blocks(given))
        reach = functools.reduce(np.maximum, sizes)
        reach = np.where(reach > 0, reach, 1)
        lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0) - reach)
        upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0) + reach)
    if not np.isfinite(upper - lower).all():
        raise ValueError(
            "multistart needs finite bounds on every variable, or the starts as sampler=."
        )
    logarithmic = (lower > 0) & (given is None and sampler == "log-uniform")
    if given is None and sampler == "log-uniform" and not logarithmic.any():
        raise ValueError("sampler='log-uniform' needs lower bounds above 0, such as 1e-6.")
    return Cube(lower, upper, logarithmic if logarithmic.any() else None)


def drawing(
    given: np.ndarray | None, sampler: Any, space: Cube, random: np.random.Generator
) -> Callable[[int, int], np.ndarray]:
    """A function from (starts made, starts wanted) to the next starts."""
    if given is not None:
        return lambda made, count: np.asarray(given[made : made + count], float)
    draw = unit_points(sampler, len(space.lower), random)
    return lambda made, count: space.from_unit(draw(count))


def probes_in(space: Cube, given: np.ndarray | None) -> np.ndarray:
    """Points that stand for the starts."""
    if given is not None:
        return np.asarray(given[probe_rows(len(given))], float)
    unit: np.ndarray = (1 + probe_waves(PROBES, len(space.lower))) / 2
    return space.from_unit(unit)


def with_decades(space: Cube) -> Cube:
    """Rates are searched for on a logarithmic scale."""
    wide = spans_decades(space.lower, space.upper)
    return (
        space
        if space.logarithmic is not None or not wide.any()
        else space._replace(logarithmic=wide)
    )
