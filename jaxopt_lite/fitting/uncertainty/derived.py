"""Functions of a fit's parameters, with their errors."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """What `Fit.derive` gives. It unpacks as `(value, stderr)`.

    Attributes:
        value: with the batch's axes in front of those that the function returns.
        stderr: by the function's slopes and the covariance; inf if that is unknown.
    """

    value: Any
    stderr: Any
    _critical: Callable[[float], Any]
    _bootstrap: Callable[[float, int, Any], Any]

    def intervals(
        self,
        level: float = 0.95,
        method: str = "t",
        *,
        resamples: int | None = None,
        seed: Any = None,
    ) -> tuple[Any, Any]:
        """`(low, high)`, by the method "t" or "bootstrap" of `Fit.intervals`.

        Args:
            level, method, resamples, seed: as there.

        Returns:
            Two arrays in the shape of `value`.

        Raises:
            ValueError: as there.

        Example:
            >>> fit = jl.curve_fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
            >>> print(np.round(fit.derive(lambda b: 2 * b).intervals(), 2))
            [3.43 4.41]
        """
        check_method(method, ("t", "bootstrap"), resamples, seed)
        critical = self._critical(level)
        if method == "bootstrap":
            low, high = self._bootstrap(level, *with_defaults(resamples, seed))
            return low, high
        extra = (1,) * (np.ndim(self.value) - np.ndim(critical))
        reach = critical.reshape(np.shape(critical) + extra) * self.stderr
        return self.value - reach, self.value + reach

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.stderr))

    def __repr__(self) -> str:
        with np.printoptions(threshold=20, precision=6, legacy="1.25"):
            return f"Derived(value={self.value!r}, stderr={self.stderr!r})"


def check_method(method: str, known: tuple[str, ...], resamples: Any, seed: Any) -> None:
    if method not in known:
        listed = f"{', '.join(map(repr, known[:-1]))} or {known[-1]!r}"
        raise ValueError(f"method must be {listed}; got {method!r}.")
    if method != "bootstrap" and (resamples is not None or seed is not None):
        raise ValueError("resamples and seed belong to method='bootstrap'.")


def with_defaults(resamples: int | None, seed: Any) -> tuple[int, Any]:
    return 999 if resamples is None else resamples, 0 if seed is None else seed
