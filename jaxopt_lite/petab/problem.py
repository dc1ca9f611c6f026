"""A problem that was read from PEtab."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.control import where
from ..host.extras import optional
from ..host.files import PathLike
from ..host.jax_version import has_tracer
from ..intake.arrays import Precision, as_array
from ..intake.sampling import SAMPLERS, unit_points
from ..science.ode.effort import integrated
from ..search.minima import Minima
from ..search.multistart import MOST_STARTS, STARTS_OF_A_RACE, multistart
from ..search.profiles import profile_intervals
from ..search.rounds import round_of_hops
from .experiments import Experiments
from .parameters import SCALES, misfit, scaled, unscaled
from .study import Measurement, Study, read_study
from .tables import Row, as_number

_CURVE_POINTS = 100


class Curve(NamedTuple):
    measurements: list[Measurement]
    scale: str
    times: np.ndarray
    values: np.ndarray


def load(path: PathLike) -> "Problem":
    """Read a problem in PEtab's version 1, with a model in SBML.

    Args:
        path: its YAML file. The files that this names must be local.

    Returns:
        A `Problem`.

    Raises:
        ValueError: a file is damaged, or uses what is not supported. The message names the file,
            and the row or the line.
        OSError: a file cannot be read.
        ModuleNotFoundError: the extra `petab` is not installed.

    Example:
        >>> print(jl.petab.load("examples/enzyme/problem.yaml").names)
        ['k_on', 'k_off', 'k_cat', 'scale', 'sigma']
    """
    return Problem(read_study(Path(path).expanduser()))


class Problem:
    """A model with its measurements, as `load` gives it.

    Each `x` is a vector of the estimated parameters, on the scales that their table gives them.

    Attributes:
        names: those of the estimated parameters.
        scales: "lin", "log" or "log10" for each.
        bounds: an array with a row `(low, high)` for each.
        nominal: their nominal values; NaN where the table has none.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._experiments, own = study, Experiments(study), study.parameters.values()
        self.names, self.scales = list(study.parameters), [parameter.scale for parameter in own]
        self.bounds = np.array([(p.lower, p.upper) for p in own], float).reshape(-1, 2)
        self.nominal = np.array([parameter.nominal for parameter in own], float)

    def __repr__(self) -> str:
        study = self._study
        counts = {
            "states": len(study.model.rates),
            "parameters": len(self.names),
            "conditions": len({row[1:3] for row in study.measurements}),
            "measurements": len(study.measurements),
        }
        listed = (f"{n:,} {what[: None if n != 1 else -1]}" for what, n in counts.items())
        return f"PEtab problem: {', '.join(listed)}"

    def _predicted(self, x: Array) -> Array:
        bases = np.array([SCALES[scale] for scale in self.scales], x.dtype)
        values = where(bases == 0, x, jnp.exp(bases * x))
        return integrated(values, loop=self._experiments).reshape(2, -1)

    def _nll(self, x: Array, laplace: str = "laplace") -> Array:
        rows, observables = self._experiments.rows, self._study.observables
        own = [observables[row.observable] for row in rows]
        data = np.array([scaled(row.value, o.scale) for row, o in zip(rows, own)], x.dtype)
        # The density is that of the measurement itself, whatever the scale of its noise.
        stretch = sum(
            math.log(r.value * SCALES[o.scale]) for r, o in zip(rows, own) if SCALES[o.scale]
        )
        simulated, log_noise = self._predicted(x)
        is_normal = np.array([o.distribution == "normal" for o in own])
        terms = misfit("normal", simulated - data, log_noise)
        if not is_normal.all():
            terms = where(is_normal, terms, misfit(laplace, simulated - data, log_noise))
        return jnp.sum(terms) + stretch

    def _objective(self, x: Array, laplace: str = "laplace") -> Array:
        own = enumerate(self._study.parameters.values())
        penalties = (p.prior.penalty(x[k], p.scale, laplace) for k, p in own if p.prior)
        return sum(penalties, self._nll(x, laplace))

    def _without_kinks(self, x: Array) -> Array:
        return self._objective(x, "rounded")

    def _at(self, function: Callable[[Array], Array], x: Any) -> Any:
        precision = Precision.of([x])
        with precision.scope():
            x = jnp.asarray(as_array(x, "x"), precision.dtype)
            if x.shape != (len(self.names),):
                raise ValueError(
                    f"x must hold the {len(self.names)} estimated parameters; got shape {x.shape}."
                )
            found = function(x)
            return found if has_tracer(found) else precision.output(found)[()]

    def nll(self, x: Any) -> Any:
        """The negative log-likelihood. It works under `jit`, `vmap` and `grad`, and in any solver.

        Args:
            x: the estimated parameters.

        Returns:
            A number, which is NaN where an integration fails.

        Raises:
            ValueError: `x` has another shape than `nominal`.

        Example:
            >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
            >>> print(problem.nll(problem.nominal).round(2))
            -63.7
        """
        return self._at(self._nll, x)

    def objective(self, x: Any) -> Any:
        """`nll`, less the logarithms of the objective priors' densities if there are any.

        Args:
            x: as in `nll`.

        Returns:
            The number that `multistart` minimises.

        Raises:
            ValueError: as in `nll`.

        Example:
            >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
            >>> print(problem.objective(problem.nominal) == problem.nll(problem.nominal))
            True
        """
        return self._at(self._objective, x)

    def simulate(self, x: Any) -> Any:
        """PEtab's simulation table: that of the measurements, with `simulation` in their place.

        Args:
            x: as in `nll`.

        Returns:
            A pandas `DataFrame`, with NaN where an integration fails.

        Raises:
            ValueError: as in `nll`.

        Example:
            >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
            >>> print(list(problem.simulate(problem.nominal).columns[:4]))
            ['observableId', 'simulationConditionId', 'time', 'simulation']
        """
        table = _frame([measurement.row for measurement in self._study.measurements])
        table["measurement"] = self._simulated(x)
        return table.drop(columns="simulation", errors="ignore").rename(
            columns={"measurement": "simulation"}
        )

    def _simulated(self, x: Any) -> np.ndarray:
        """In the order of the measurements."""
        study, own = self._study, np.asarray(self._at(self._predicted, x)[0], float)
        found = dict(zip(map(id, self._experiments.rows), own))
        return np.array(
            [
                unscaled(found[id(m)], study.observables[m.observable].scale)
                for m in study.measurements
            ]
        )

    def _curves(self, x: Any) -> list[Curve]:
        """One for each series of measurements that differ only in their time and their noise."""
        study, series = self._study, dict[Any, list[Measurement]]()
        for m in study.measurements:
            own = (value for name, value in m.overrides.items() if name.startswith("observable"))
            series.setdefault((*m[:3], *own), []).append(m)
        grids = []
        for rows in series.values():
            times = np.array([row.time for row in rows])
            last = times[np.isfinite(times)].max(initial=0)
            grids.append(
                np.union1d(times, np.linspace(0, last, _CURVE_POINTS)[: None if last else 0])
            )
        pairs = list(zip(series.values(), grids))
        dense = [rows[0]._replace(time=time) for rows, grid in pairs for time in grid.tolist()]
        values = Problem(dataclasses.replace(study, measurements=dense))._simulated(x)
        parts = np.split(values, np.cumsum([len(grid) for grid in grids[:-1]]))
        return [
            Curve(rows, study.observables[rows[0].observable].scale, grid, own)
            for (rows, grid), own in zip(pairs, parts)
        ]

    def parameter_table(self, x: Any) -> Any:
        """PEtab's parameter table, with `x` for the nominal values, which are on the linear scale.

        Args:
            x: as in `nll`.

        Returns:
            A pandas `DataFrame`.

        Raises:
            ValueError: as in `nll`.

        Example:
            >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
            >>> print(problem.parameter_table([0, 1, 2, 0, 0]).nominalValue.round(6).tolist()[:3])
            [1.0, 10.0, 100.0]
        """
        rows, x = dict(self._study.parameter_rows), self._at(lambda x: x, np.asarray(x, float))
        for name, scale, own in zip(self.names, self.scales, x):
            low, high = map(rows[name].number, ("lowerBound", "upperBound"))
            value = unscaled(own, scale)
            nearest = np.clip(value, low, high)  # rounding must not take it out of its bounds
            text = repr(float(nearest if np.isclose(value, nearest, 1e-12, 0) else value))
            rows[name] = rows[name]._replace(cells=rows[name].cells | {"nominalValue": text})
        return _frame(list(rows.values()))

    def multistart(self, n_starts: int | None = None, **options: Any) -> Minima:
        """Minimise `objective` from many starts within the bounds.

        Args:
            n_starts: how many; by default 1,024, or as many as `max_time` allows.
            **options: those of `jl.multistart`. A named `sampler` follows any priors for starts.

        Returns:
            `Minima`, whose `x` is on the parameters' scales.

        Raises:
            ValueError: no parameter is estimated, a bound is not finite, or as in `jl.multistart`.

        Example:
            >>> print(jl.petab.load("examples/enzyme/problem.yaml").multistart(50).fun[0].round(2))
            -68.25
        """
        if not self.names:
            raise ValueError(
                "The parameter table estimates no parameter, so there is nothing to fit."
            )
        sampler, own = options.get("sampler", "sobol"), self._study.parameters.values()
        if isinstance(sampler, str) and not np.isfinite(self.bounds).all():
            name = self.names[np.argmin(np.isfinite(self.bounds).all(axis=1))]
            row = self._study.parameter_rows[name]
            raise row.error(f"starts need bounds that are finite on the scale of {name}")
        if isinstance(sampler, str) and sampler in SAMPLERS and any(p.starts for p in own):
            options |= self._starts_by_priors(sampler, n_starts, options)
        return multistart(self._without_kinks, self.bounds, n_starts, **options)

    def _starts_by_priors(
        self, sampler: str, n_starts: Any, options: dict[str, Any]
    ) -> dict[str, Any]:
        usual = STARTS_OF_A_RACE if options.get("max_time") is None else MOST_STARTS
        count: Any = n_starts or options.get("max_starts") or usual
        if not isinstance(count, int | np.integer) or count < 1:
            return {}  # which is then refused
        hops = bool(options.get("hopping"))
        draw = unit_points(sampler, len(self.names), options.get("seed", 0))
        points = draw(round_of_hops(int(count)) if hops else int(count))
        pairs = zip(self._study.parameters.values(), points.T)
        starts = np.stack([parameter.quantiles(shares) for parameter, shares in pairs], axis=1)
        return {"sampler": starts} | ({} if hops or n_starts else {"max_starts": None})

    def intervals(
        self, x: Any, level: float = 0.95, *, threads: int | None = None
    ) -> dict[str, tuple[float, float]]:
        """Profile-likelihood intervals. Each parameter is moved, while all others are refitted.

        Args:
            x: the best fit, such as `found.x[0]`.
            level: the share of such intervals that should cover the truth.
            threads: how many to use; all usable cores if None.

        Returns:
            A dict from each name to `(low, high)` on its scale. An end that the data do not
            determine is its bound.

        Raises:
            ValueError: `objective` is not finite at `x`, or `level` is not between 0 and 1.

        Example:
            >>> problem = jl.petab.load("examples/enzyme/problem.yaml")
            >>> print(np.round(problem.intervals(problem.multistart(50).x[0])["k_cat"], 2))
            [-0.1  -0.08]
        """
        x = self._at(lambda x: x, np.asarray(x, float))
        ends = profile_intervals(self._without_kinks, x, self.bounds, level, threads)
        return {name: (low, high) for name, (low, high) in zip(self.names, ends.tolist())}


def _frame(rows: list[Row]) -> Any:
    """A column that holds only numbers, and names nothing, is one of numbers."""
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for row in rows for name in row.cells):
        texts = [row.text(name, "") for row in rows]
        values = [as_number(text or "nan") for text in texts]
        is_text = None in values or name.endswith(("Id", "Name"))
        columns[name] = [text or None for text in texts] if is_text else values
    table = optional("pandas", "petab").DataFrame(columns)
    return table.astype({"estimate": int}) if "parameterId" in columns else table
