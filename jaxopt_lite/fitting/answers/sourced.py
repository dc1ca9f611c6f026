"""The part of a `Fit` that reads the fitted data again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.status import Status
from ..arguments.coordinates import Coordinates
from ..arguments.masks import with_gaps
from . import report
from .estimates import Estimates
from .fitted import Fitted
from .fitted_curves import FittedCurves

STATISTICS = (
    "total_squares",
    "r_squared",
    "aic",
    "bic",
    "variance",
    "noise",
    "misfit",
    "log_likelihood",
)
_SUMMARISED = 20_000  # curves, of which a summary looks for misfits


class Selection(NamedTuple):
    """Which curves of a call a `Fit` holds. Compared by identity, as part of a pytree's type."""

    source: Fitted | None
    rows: np.ndarray | None  # None for all, in order; -1 for a curve that is masked
    groups: np.ndarray | None
    coordinates: Coordinates | None = None
    inputs: dict[str, Any] | None = None  # those that all curves share
    sigma: Any = None  # if it is a function

    def __hash__(self) -> int:
        return hash(tuple(map(id, self)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Selection) and all(a is b for a, b in zip(self, other))


class Sourced(Estimates):
    @property
    def _selection(self) -> Selection:
        selection: Selection = self._static["selection"]
        return selection

    @property
    def _has_source(self) -> bool:
        source, rows, *_ = self._selection
        count = None if source is None else source.count if rows is None else rows.size
        return count == np.size(self.status)

    def _source(self, need: str) -> tuple[Fitted, np.ndarray]:
        source, rows, *_ = self._selection
        if source is None or not self._has_source:
            raise ValueError(
                f"{need} needs the fitted data, which a Fit keeps only if it comes straight from "
                "its call or at(), outside of jax.jit, and not from jl.load."
            )
        return source, np.arange(source.count) if rows is None else rows.reshape(-1)

    def _of_fitted(self, need: str, compute: Callable[[Any, np.ndarray], Any]) -> Any:
        """`compute` gives a row for each curve that is not masked. The others get NaN."""
        if "interval" in need and "l1" in self._more:
            raise ValueError(
                f"{need} is not valid after l1= has chosen the parameters. Fit those that it left "
                "to other data, with the rest fixed at 0."
            )
        source, rows = self._source(need)
        found = compute(source, rows[rows >= 0])
        found = found if len(found) == len(rows) else with_gaps(found, rows >= 0)
        return found.reshape(np.shape(self.status) + found.shape[1:])

    def _statistic(self, name: str) -> Any:
        if name in self._fields:
            return self._fields[name]
        if name == "misfit":
            return self._of_fitted("This statistic", FittedCurves.misfit)[()]
        return self._like_x(
            self._of_fitted(
                "This statistic", lambda source, rows: getattr(source.summary, name)[rows]
            )
        )

    @property
    def r_squared(self) -> Any:
        """1 - sse / (the same sum about the weighted mean)."""
        if "total_squares" not in self._fields or "r_squared" in self._fields:
            return self._statistic("r_squared")
        with np.errstate(all="ignore"):  # a file of version 1
            return 1 - self.sse / self._statistic("total_squares")

    @property
    def log_likelihood(self) -> Any:
        """Without priors and penalties; with `shared`, the whole batch's. NaN with a robust loss.

        A file of version 1 or 2 lacks it.
        """
        return self._statistic("log_likelihood")

    @property
    def aic(self) -> Any:
        """-2 log L + 2 k, where k counts an estimated variance too; NaN with a robust loss."""
        return self._statistic("aic")

    @property
    def bic(self) -> Any:
        """-2 log L + k log(points)."""
        return self._statistic("bic")

    @property
    def misfit(self) -> Any:
        """Whether the residuals have a shape along x, or a size, that noise would not give.

        The fit is then in a wrong minimum, or the model does not suit the data, or the noise is
        not independent. Under 1% of right fits with independent noise are flagged.
        """
        return self._statistic("misfit")

    @property
    def output_sigma(self) -> Any:
        """With `sigma="per_output"`, the standard deviation of each output, along a last axis."""
        if "output_sigma" in self._fields:
            return self._fields["output_sigma"]
        if "per_output" not in self._more:
            raise AttributeError("Only a fit with sigma='per_output' has 'output_sigma'.")
        return self._like_x(self._of_fitted("This statistic", FittedCurves.output_sigma))

    def _known_misfit(self, rows: np.ndarray) -> np.ndarray | None:
        """At these flat positions. None if the data are out of reach."""
        if "misfit" in self._fields:
            return np.asarray(np.ravel(self._fields["misfit"])[rows])
        try:
            source, own = self._source("A misfit")
            assert isinstance(source, FittedCurves)
            own = own[rows]
            return np.asarray(with_gaps(source.misfit(own[own >= 0]), own >= 0))
        except Exception:  # a file of the inputs may have been closed
            return None

    def _misfit_notes(self) -> list[str]:
        rows = np.flatnonzero(np.ravel(self.status) != Status.MASKED)
        sample = rows[
            np.linspace(0, len(rows) - 1, min(len(rows), _SUMMARISED)).round().astype(int)
        ]
        return report.misfit_notes(self._known_misfit(sample), rows.shape[: np.ndim(self.status)])

    def _summary(self) -> tuple[int, str]:
        count, caption = super()._summary()
        return count, "\n".join([caption, *self._misfit_notes()])

    def _columns(self, rows: np.ndarray | None) -> list[tuple[str, np.ndarray]]:
        columns = super()._columns(rows)
        flags = self._known_misfit(np.arange(np.size(self.status)) if rows is None else rows)
        return columns if flags is None else [*columns, ("misfit", flags)]

    def _noise(self) -> Any:
        """The standard deviation of a point, in units of its sigma."""
        if "variance" in self._fields and "noise" not in self._fields:  # a file of version 1
            return self._fields["variance"] ** 0.5
        return self._statistic("noise")
