"""The result of `fit_likelihood`."""

from typing import Any, NoReturn

import numpy as np

from ...intake.arrays import namespace
from ..fit import Fit


def _only_of_curves(name: str) -> Any:
    def refused(self: Any) -> NoReturn:
        raise AttributeError(
            f"Only a fit of curves has '{name}'. One of a likelihood has log_likelihood, aic and "
            "bic, and derive() for functions of its parameters."
        )

    return property(refused)


class LikelihoodFit(Fit):
    """It has no model of the data's values, and so no residuals and no predictions."""

    sse = _only_of_curves("sse")
    r_squared = _only_of_curves("r_squared")
    misfit = _only_of_curves("misfit")
    predict = _only_of_curves("predict")
    band = _only_of_curves("band")
    _statistics = ()

    @property
    def aic(self) -> Any:
        return 2 * (self._fields["estimated"].astype(self.x.dtype) - self.log_likelihood)

    @property
    def bic(self) -> Any:
        observations = self._fields["observations"]
        with np.errstate(all="ignore"):
            cost = namespace(observations).log(observations) * self._fields["estimated"].astype(
                self.x.dtype
            )
        return cost - 2 * self.log_likelihood

    def _known_misfit(self, rows: np.ndarray) -> None:
        return None

    def _measures(self) -> list[tuple[str, Any]]:
        return [("log_likelihood", self.log_likelihood), ("dof", self.dof)]

    def _totals(self) -> str:
        errors = ", sandwich errors" * (self._more.get("errors") == "sandwich")
        count = self._fields["observations"]
        return f"log-likelihood {self.log_likelihood:.8g} of {count:g} observations{errors}"
