"""Several starts for each problem of a batch, of which the best is kept."""

import dataclasses
import numbers
from typing import Any

import numpy as np

from ..batches.execution import Execution
from ..core.outcome import Fields, Outcome
from ..core.problem import Problem
from ..engine.driver import Driver
from ..engine.program import Rows, row_bytes, take_rows
from ..intake.sampling import fixed_seed, spread, unit_points
from .second_passes import SecondPass, solve_rows

_BYTES_AT_ONCE = 1 << 22
# Shares of f: more than a solve that has all but converged can still gain, and more than two ends
# of one minimum differ by.
FAILURE_MARGIN, TIE = 1e-4, 1e-9


def _each(leaf: Any, count: int) -> np.ndarray:
    array = leaf.read(slice(None)) if isinstance(leaf, Rows) else leaf
    return np.broadcast_to(array, (count, *leaf.shape))


@dataclasses.dataclass(frozen=True)
class SeveralStarts:
    count: int
    seed: int

    @staticmethod
    def read(starts: Any, seed: Any, *, traced: bool) -> "SeveralStarts | None":
        if not isinstance(starts, numbers.Integral) or (count := int(starts)) < 1:
            raise ValueError(f"starts must be a whole number, at least 1; got {starts!r}.")
        if count > 1 and traced:
            raise ValueError("starts= cannot run under jax.jit, jax.vmap or jax.grad.")
        seed = fixed_seed(seed)
        return SeveralStarts(count, seed) if count > 1 else None

    def solve(
        self,
        driver: Driver,
        passes: tuple[SecondPass, ...],
        problem: Problem,
        count: int,
        execution: Execution,
    ) -> Outcome:
        """Only each problem's best start so far is held, and the solve from it is made again."""
        x0, dtype = _each(problem.x0, count), problem.x0.dtype
        sides = (
            problem.region
            if problem.region.bounded
            else np.outer([-np.inf, np.inf], np.ones(x0.shape[1]))
        )
        lower, upper = (_each(side, count) for side in sides)
        best, lowest = x0.clip(lower, upper).astype(dtype), np.full(count, np.inf)
        given, draw, plain = (
            best.copy(),
            unit_points("sobol", 2 * x0.shape[1], self.seed),
            dataclasses.replace(driver, history=0),
        )
        at_once = max(
            _BYTES_AT_ONCE // ((row_bytes(problem) + 8 * best[:1].nbytes + 1) * max(count, 1)), 1
        )
        for first in (0, *range(1, self.count, at_once)) if count else ():
            unit = draw(min(at_once, self.count - first))[:, None] if first else None
            starts = (
                given[None] if unit is None else spread(unit, given, lower, upper).astype(dtype)
            )
            repeated = take_rows(problem, np.tile(np.arange(count), len(starts)))
            repeated = repeated._replace(x0=Rows(starts.reshape(-1, x0.shape[1]), dtype))
            fields = solve_rows(
                plain, passes, repeated, len(starts) * count, execution.quiet()
            ).fields
            # In turn, so that the earliest of those that tie wins however many ran at once.
            for start, merit in zip(starts, _merit(fields, driver, problem).reshape(-1, count)):
                with np.errstate(invalid="ignore"):
                    wins = (merit < lowest) & ~(merit >= lowest - TIE * np.abs(lowest))
                best[wins], lowest[wins] = start[wins], merit[wins]
        return solve_rows(driver, passes, problem._replace(x0=Rows(best, dtype)), count, execution)


def _merit(fields: Fields, driver: Driver, problem: Problem) -> np.ndarray:
    """A failure wins only if it is clearly lower and has no constraints to break."""
    objective = driver.objective
    value = (
        fields.cost if objective.squares else getattr(objective, "sign", 1) * fields.fun
    ).astype(float)
    failed = np.inf if problem.sides is not None else value * (1 + FAILURE_MARGIN * np.sign(value))
    return np.nan_to_num(np.where(fields.status == 0, value, failed), nan=np.inf, posinf=np.inf)
