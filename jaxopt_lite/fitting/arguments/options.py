"""The options of a fit that say how it is solved, and not what is fitted."""

import dataclasses
import numbers
from typing import Any

from ...batches.identity import common_settings
from ...core.stop import Stop
from ...intake.scipy_calls import ScipyExtras
from ...intake.scipy_options import read_derivatives, read_options

_EXTRAS = ("x_scale", "diff_step", "verbose", "full_output", "check_finite", "nan_policy")


def read_starts(starts: Any) -> tuple[int, str | None]:
    """How many, and the name of a search for them."""
    if isinstance(starts, str) and starts in ("auto", "global"):
        return 1, starts
    if not (isinstance(starts, numbers.Integral) and int(starts) >= 1):
        raise ValueError(
            f"starts must be 'auto', 'global' or a whole number, at least 1; got {starts!r}."
        )
    return int(starts), None


def _checked_quantile(loss: Any, quantile: Any) -> float | None:
    name = loss if isinstance(loss, str) else None
    if name != "quantile" and quantile is None:
        return 0.5 if name == "absolute" else None
    if name != "quantile" or not isinstance(quantile, numbers.Real) or not 0 < float(quantile) < 1:
        raise ValueError(
            "loss='quantile' goes with one number between 0 and 1, as in quantile=0.9; got "
            f"loss={loss!r} and quantile={quantile!r}."
        )
    return float(quantile)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """As the user gave them, with SciPy's translated."""

    method: Any
    stop: Stop | None
    derivatives: str
    jac: Any
    loss: Any  # a name or a function
    f_scale: Any
    quantile: float | None  # with "absolute" too
    absolute_sigma: bool
    starts: int
    rescues: bool  # starts="auto"
    is_global: bool  # starts="global"
    seed: Any
    extras: ScipyExtras

    @staticmethod
    def read(
        method: Any,
        stop: Stop | None,
        loss: Any,
        f_scale: Any,
        quantile: Any,
        absolute_sigma: bool,
        starts: int | str,
        seed: Any,
        scipy: dict[str, Any],
    ) -> "FitOptions":
        count, name = read_starts(starts)
        extras = ScipyExtras.take(scipy, _EXTRAS)
        stop = read_options(stop, scipy, "squares")
        derivatives, jac = read_derivatives("autodiff", scipy.get("jac"))
        return FitOptions(
            method=method,
            stop=stop,
            derivatives=derivatives,
            jac=jac,
            loss=loss,
            f_scale=f_scale,
            quantile=_checked_quantile(loss, quantile),
            absolute_sigma=bool(absolute_sigma),
            starts=count,
            rescues=name == "auto",
            is_global=name == "global",
            seed=seed,
            extras=extras,
        )

    @property
    def loss_name(self) -> str:
        return "function" if callable(self.loss) else str(self.loss)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint records of them."""
        name = "auto" if self.rescues else "global" if self.is_global else None
        return {
            **common_settings(self.method, self.stop, self.derivatives, self.jac),
            **self.extras.settings(),
            "loss": self.loss_name,
            "f_scale": self.f_scale,
            "quantile": self.quantile,
            "absolute_sigma": self.absolute_sigma,
            "job": "curve_fit",
            "starts": name or self.starts,
            "seed": self.seed if self.starts > 1 or name else None,
        }
