"""A model that is stated by `--ode` and `--initial`."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..solve.odeint import odeint
from .formula import Expression, Name, parse_expression
from .roles import Roles

_EQUATION = re.compile(
    r"\s*(?:([^\W\d]\w*)\s*['\u2032\u2019]|d([^\W\d]\w*)\s*/\s*dt)\s*=(.*)", re.DOTALL
)
_ENTRY = re.compile(r"(?:^|[,;])\s*([^\W\d]\w*)\s*=")
_TIME = re.compile(r"(t|time)(\W.*|_.*)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class System:
    """It serves as an `Expression` does: the observed formula, with the states at each time."""

    rates: dict[str, Expression]
    initial: dict[str, Expression]
    start: float
    observed: Expression | None  # None until the file shows which state it holds
    time: str | None  # the column, likewise
    t_is_time: bool = False

    @property
    def names(self) -> list[Name]:
        """All but the states."""
        parts = (*self.rates.values(), *self.initial.values(), *filter(None, [self.observed]))
        own = {*self.rates, *["t"] * self.t_is_time}
        found = [n for part in parts for n in part.names if n.quoted or n.text not in own]
        return list(dict.fromkeys([*found, *[Name(self.time or "", True)] * bool(self.time)]))

    def for_file(
        self, header: Sequence[str], roles: Roles, used: Collection[str], declared: Collection[str]
    ) -> "System":
        """`used` are the names that have another role."""
        time = self.time
        if time is None:
            taken = {
                roles.column(n)
                for n in (*used, *self.rates)
                if roles.has(n) and not _TIME.fullmatch(n)
            }
            others = [name for k, name in enumerate(header) if name and k not in taken]
            found = list(filter(_TIME.fullmatch, others)) or others
            if len(found) != 1:
                raise ValueError(
                    f"Say which column is the time, as in --time {(found or header)[0]!r}."
                )
            time = found[0]
        t_is_time = "t" not in declared and time != "t" and "t" not in header
        return dataclasses.replace(self, time=time, t_is_time=t_is_time)

    def constants(self, columns: Collection[str]) -> list[str]:
        """The columns that the equations read, which must have one value along a curve."""
        parts = (*self.rates.values(), *self.initial.values())
        read = {name.text for part in parts for name in part.names}
        return [name for name in columns if name in read and name != self.time]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        assert self.time is not None and self.observed is not None
        times, clock = values[self.time], [self.time, *["t"] * self.t_is_time]
        fixed = {name: value[0] if np.ndim(value) else value for name, value in values.items()}

        def rates(y: Any, t: Any) -> list[Any]:
            known = {**fixed, **dict.fromkeys(clock, t), **dict(zip(self.rates, y))}
            return [rate(known) for rate in self.rates.values()]

        known = {**fixed, **dict.fromkeys(clock, self.start)}
        first = jnp.array([self.initial[state](known) for state in self.rates], times.dtype)
        states = odeint(rates, first, jnp.append(self.start, times))[1:]
        found = self.observed(
            {**values, **dict.fromkeys(clock, times), **dict(zip(self.rates, states.T))}
        )
        return jnp.broadcast_to(found, times.shape)


def parse_system(
    equations: Sequence[str], initial: Sequence[str], time: str | None, start: float
) -> System:
    rates: dict[str, Expression] = {}
    for text in filter(str.strip, re.split(r"[;\n]", ";".join(equations))):
        if not (match := _EQUATION.fullmatch(text)):
            raise ValueError(
                f"--ode takes equations such as \"A' = -k*A; B' = k*A\"; got {text.strip()!r}."
            )
        if (state := match[1] or match[2]) in rates:
            raise ValueError(f"--ode gives the rate of {state} twice; keep one.")
        rates[state] = parse_expression(match[3])
    before, *entries = _ENTRY.split(",".join(initial))
    if before.strip() or not rates or not np.isfinite(start):
        raise ValueError(
            "--ode needs equations, a finite --initial-time, and --initial as in A=1,B=0 or A=A0."
        )
    values = dict(zip(entries[::2], map(parse_expression, entries[1::2])))
    if sorted(entries[::2]) != sorted(rates):
        example = ",".join(f"{state}={int(not k)}" for k, state in enumerate(rates))
        raise ValueError(f"--initial must give each state of --ode once, as in {example}.")
    if circular := [
        n.text for value in values.values() for n in value.names if n.text in rates and not n.quoted
    ]:
        raise ValueError(
            f"--initial cannot use the state {circular[0]}. Name a parameter, such as "
            f"{circular[0]}0."
        )
    return System(rates, values, start, None, time)


def in_order(
    system: System, columns: Mapping[str, np.ndarray], curves: np.ndarray | None
) -> np.ndarray:
    """The rows by curve and then by time, after a check that the equations can read them."""
    assert system.time is not None
    times = columns[system.time]
    curves = np.zeros(len(times), int) if curves is None else curves
    if np.any(times < system.start):
        raise ValueError(
            f"{system.time} begins at {np.nanmin(times):g}, before --initial-time, which is "
            f"{system.start:g}."
        )
    order = np.lexsort([times, curves])
    for name in system.constants(columns):
        rows = order[~np.isnan(columns[name][order])]
        if np.any((np.diff(columns[name][rows]) != 0) & (np.diff(curves[rows]) == 0)):
            raise ValueError(
                f"{name} changes along a curve, but an equation takes one value of a column. Fit "
                f"each of its values apart, with --by {name}."
            )
    return order
