"""Dates and durations, which are no numbers until the user has chosen a unit."""

import datetime
from typing import Any

import numpy as np


class TimesError(TypeError):
    pass


def _first(value: Any) -> Any:
    while type(value) in (list, tuple) and value:
        value = value[0]
    is_of_objects = getattr(getattr(value, "dtype", None), "kind", "") == "O"
    return np.asarray(value).flat[0] if is_of_objects and np.size(value) else value


def _kind(value: Any) -> str | None:
    """As NumPy has it: "M" for dates, and "m" for durations."""
    first = _first(value)
    dtype = getattr(first, "dtype", None)
    if (kind := getattr(dtype, "kind", None)) is not None:
        return kind if kind in "mM" else None
    if isinstance(first, datetime.timedelta) or str(dtype).startswith("Duration"):
        return "m"
    return (
        "M"
        if _is_a_period(first) or hasattr(first, "timetuple") or str(dtype)[:4] == "Date"
        else None
    )


def _is_a_period(value: Any) -> bool:
    return type(value).__name__ == "Period"


def _conversion(value: Any, name: str, kind: str) -> str:
    if type(value).__module__.startswith("polars"):
        span = name if kind == "m" else f"({name} - {name}.min())"
        return f"{span}.dt.total_milliseconds() / 86_400_000"
    if _is_a_period(_first(value)):
        dates = f"{name}{'.dt' * hasattr(value, 'iloc')}.to_timestamp()"
        return f"({dates} - {dates}.min()) / np.timedelta64(1, 'D')"
    if _first(value) is not value:
        span = "t" if kind == "m" else f"(t - min({name}))"
        is_numpys = isinstance(_first(value), np.generic)
        day = "np.timedelta64(1, 'D')" if is_numpys else "datetime.timedelta(days=1)"
        return f"[{span} / {day} for t in {name}]"
    span = name if kind == "m" else f"({name} - {name}.min())"
    return f"{span} / np.timedelta64(1, 'D')"


def refuse_times(value: Any, name: str) -> None:
    if (kind := _kind(value)) is not None:
        own = name if name.isidentifier() else "values"
        raise TimesError(
            f"{name} holds {'dates' if kind == 'M' else 'durations'}, but must hold numbers in a "
            f"unit of your choice. For days: {own} = {_conversion(value, own, kind)}"
        )
