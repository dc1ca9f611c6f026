"""A `Fit` as text."""

from collections.abc import Sequence

import numpy as np

from .estimates import Estimates

_BY_CHANCE = 0.01


def notes(fit: Estimates) -> list[str]:
    """What a reader must know about the error bars, even though the fit converged."""

    def listed(flags: dict[str, np.ndarray]) -> str:
        own = {name: tuple(range(np.ndim(fit.status), np.ndim(a))) for name, a in flags.items()}
        counts = {name: np.count_nonzero(np.any(a, own[name])) for name, a in flags.items()}
        batched = np.ndim(fit.status) > 0
        return ", ".join(
            f"{name} (in {n:,})" if batched else name for name, n in counts.items() if n
        )

    found = []
    if names := listed(fit.undetermined):
        other = " Or too few points lie beyond the quantile." * ("quantile" in fit._more)
        advice = f"fix one of them, or simplify the model.{other}"
        found.append(f"The data cannot determine {names}; {advice}")
    if names := listed(fit.at_bound):
        place = "On a bound or at 0 by l1" if "l1" in fit._more else "On a bound"
        effect = (
            "and held there for the others' errors"
            if fit._holds_bounds
            else "where an error bar is only a guide"
        )
        found.append(f"{place}, {effect}: {names}.")
    is_exact = (fit.dof == 0) & fit.success & (not fit._static["knows_variance"])
    if np.any(is_exact & np.isinf(fit._errors()).any(axis=-1)):
        found.append("With as many parameters as points the noise is unknown, so errors are inf.")
    if count := np.count_nonzero(fit._has_unknown_noise()):
        where = f" (in {count:,})" if np.ndim(fit.status) else ""
        found.append(
            f"The noise is well above f_scale{where}, so errors are inf: this loss then has "
            "many minima. Set f_scale to about twice the noise."
        )
    return found


def misfit_notes(flags: np.ndarray | None, batch: tuple[int, ...]) -> list[str]:
    """`flags` may be those of a sample. Noise alone sets a few in a batch."""
    if flags is None or not (count := np.count_nonzero(flags)):
        return []
    where = f" in {count:,} of {len(flags):,} fits" * bool(batch)
    where += " that were looked at" * bool(len(flags) < np.prod(batch))
    if count < _BY_CHANCE * len(flags):
        return [f"The residuals are unlike noise{where}, which chance explains (see misfit)."]
    return [
        f"The residuals are unlike noise{where} (see misfit). Try starts='auto', or another model."
    ]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(
            ["", name.ljust(widths[0]), *(c.rjust(w) for c, w in zip(cells, widths[1:]))]
        ).rstrip()
        for name, *cells in rows
    ]


def of_curve(fit: Estimates, free: Sequence[str]) -> str:
    rows = [["", "estimate", "stderr", "95% interval"]]
    for name, value, error, low, high in zip(
        fit.names, fit.x, fit._errors(), *fit._t_interval(0.95)
    ):
        spread = [f"{error:.4g}", f"{low:.6g} to {high:.6g}"]
        rows.append([name, f"{value:.8g}", *(spread if name in free else ["fixed", ""])])
    totals = f"  {fit._totals()}, {fit.nit} steps ({fit.backend})"
    return "\n".join([fit.message, *_table(rows), totals, *fit._in_python()])


def of_batch(fit: Estimates, heading: str) -> str:
    good = np.asarray(fit.success)
    rows = [["", "5%", "median", "95%", "median stderr"]]
    errors = fit._by_entry(fit._errors())
    for name, values in fit._by_entry(fit.x).items() if good.any() else ():
        spread = np.quantile(np.asarray(values)[good], [0.05, 0.5, 0.95])
        error = np.quantile(np.asarray(errors[name])[good], 0.5, method="nearest")
        rows.append([name, *(f"{value:.6g}" for value in spread), f"{error:.4g}"])
    remarks = [*notes(fit), *fit._remarks(), *fit._in_python()]
    return "\n".join([heading, *(_table(rows) if good.any() else []), *remarks])
