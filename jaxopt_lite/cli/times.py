"""Durations, clock times and dates as numbers, in a unit and from an origin that are stated."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
_WORDS = {
    "d": "d|days?", "h": "h|hrs?|hours?", "min": "min|mins|minutes?", "s": "s|secs?|seconds?",
    "ms": "ms", "us": "[uµμ]s", "ns": "ns",
}  # fmt: skip
_AMOUNT = "[0-9]+(?:[.,][0-9]+)?"
# An m alone may be metres.
_WITH_UNITS = "(?P<sign>-)?" + "".join(
    f"(?:(?P<{unit}>{_AMOUNT}) ?(?:{words}) ?)?" for unit, words in _WORDS.items()
)
_CLOCK = (
    r"(?P<sign>-)?(?:(?P<d>[0-9]+)(?:\.| days?,? \+?|d ?))?(?P<h>[0-9]+):(?P<min>[0-5]?[0-9])"
    rf"(?::(?P<s>{_AMOUNT}))?(?: ?(?P<half>[ap]m))?"
)
_MINUTES = r"(?P<sign>-)?(?P<min>[0-9]+):(?P<s>[0-5]?[0-9][.,][0-9]+)"
_DATE = r"[0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{2,4}(?:[ t,].*)?|[0-9]{4}[-/][0-9]{1,2}[-/][0-9]"
_ANY = re.compile(
    "|".join(re.sub(r"P<\w+>", ":", p) for p in (_WITH_UNITS, _CLOCK, _MINUTES, _DATE)), re.I
)
_DAYS = ("%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_HOURS = (" %H:%M:%S%.f%#z", " %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p")
_NIGHT = 18 * SECONDS["h"]  # a clock that goes back by more has passed midnight


class Clock(NamedTuple):
    """What the user said about times."""

    unit: str | None = None
    origin: str | None = None
    date_format: str | None = None


class TimeError(ValueError):
    def __init__(self, text: str, reason: str) -> None:
        super().__init__(reason)
        self.text = text


def is_time(text: str) -> bool:
    return text[-1:].isalnum() and bool(_ANY.fullmatch(text))


def _durations(texts: pl.Series) -> tuple[np.ndarray, list[str]]:
    """In seconds, or NaN; and the units that are written out."""
    seconds, units = np.where(texts.cast(pl.Float64, strict=False).to_numpy() == 0, 0, np.nan), []
    for pattern in (_WITH_UNITS, _CLOCK, _MINUTES):
        parts = texts.str.to_lowercase().str.extract_groups(f"^{pattern}$").struct.unnest()
        amounts = {
            unit: parts[unit].str.replace(",", ".").cast(pl.Float64).to_numpy()
            for unit in SECONDS
            if unit in parts and parts[unit].count()
        }
        if "half" in parts and parts["half"].count():
            later = 12 * (parts["half"] == "pm").cast(pl.Float64).to_numpy()
            amounts["h"] = np.where(np.isnan(later), amounts["h"], amounts["h"] % 12 + later)
        if amounts:
            each = np.array([values * SECONDS[unit] for unit, values in amounts.items()])
            total = np.nansum(each, axis=0) * np.where(parts["sign"].is_null(), 1, -1)
            if "d" in amounts:  # as Python writes it, only the days are negative
                is_so = texts.str.contains("^-.*day.*:").to_numpy()
                total = np.where(is_so, -total - 2 * amounts["d"] * SECONDS["d"], total)
            seconds = np.where(np.isnan(each).all(axis=0), seconds, total)
            units += list(amounts) * (pattern == _WITH_UNITS)
    return seconds, units


def _dates(texts: pl.Series, given: str | None) -> pl.Series:
    """By the one order of day and month that suits them all."""

    def read(form: str, texts: pl.Series) -> pl.Series:
        found = texts.str.to_datetime(form, time_unit="us", strict=False)
        return found.dt.replace_time_zone(None)

    if given is not None:
        try:
            return read(given, texts)
        except pl.exceptions.PolarsError as error:
            raise ValueError(f"--date-format {given!r} cannot be used: {error}") from None
    spaced = texts.str.replace(r"([0-9])(?:T|, )([0-9])", "$1 $2")
    year = "%Y" if re.search("[0-9]{4}", spaced[0].split()[0]) else "%y"
    readings = {}
    for day in (form.replace("%Y", year) for form in _DAYS[year == "%y" :]):
        if read(day, spaced.head(1).str.extract(r"^(\S+)")).count():
            each = (read(day + hours, spaced).alias(hours) for hours in (*_HOURS, ""))
            readings[day] = pl.select(pl.coalesce(*each)).to_series()
    whole = [day for day, found in readings.items() if not found.null_count()]
    if len(whole) > 1 and not readings[whole[0]].equals(readings[whole[1]]):
        raise TimeError(
            texts.filter(readings[whole[0]] != readings[whole[1]])[0],
            "does not show the order of day, month and year. Name its form, as in --date-format "
            f"'{whole[0]}{' %H:%M' * (':' in texts[0])}{':%S' * (texts[0].count(':') > 1)}'",
        )
    return max(readings.values(), key=pl.Series.count, default=read("%Y-%m-%d", texts))


def as_numbers(cells: pl.Series, clock: Clock, curves: np.ndarray | None) -> tuple[np.ndarray, str]:
    """With how they were read. A cell that is null is missing."""
    distinct = cells.drop_nulls().unique(maintain_order=True)
    texts = distinct.clone().append(pl.Series([clock.origin] * bool(clock.origin), dtype=pl.String))
    seconds, units = _durations(texts)
    short = distinct.filter(
        distinct.str.contains("^[0-9]+:[0-9]+$") & distinct.str.contains("[1-9]")
    )
    if len(short) and distinct.str.contains(":.*:").any():
        raise TimeError(
            short[0], "may be hours or minutes, beside times of three parts. Write all so"
        )
    origin, unit, is_date = clock.origin, units[0] if len(units) == 1 else "s", np.isnan(seconds[0])
    if is_date:
        dates = _dates(texts, clock.date_format)
        seconds = (dates - dates.min()).dt.total_microseconds().to_numpy() / 1e6
        origin, unit = origin or str(dates.min()), "s" if np.any(seconds % SECONDS["d"]) else "d"
    if len(bad := np.flatnonzero(np.isnan(seconds))):
        if bad[0] == len(distinct):
            raise ValueError(f"--time-origin must be written like {texts[0]!r}; got {origin!r}.")
        cure = "or name its form with --date-format" if is_date else "or leave it out with --skip"
        raise TimeError(
            texts[int(bad[0])], f"is no time like the column's first. Correct it, {cure}"
        )
    own = cells.replace_strict(
        distinct, seconds[: len(distinct)], default=None, return_dtype=pl.Float64
    )
    found, remark = own.to_numpy(), ""
    if not is_date and not units:
        found, remark = _past_midnight(found, curves)
    unit = clock.unit or unit
    found = (found - (seconds[-1] if clock.origin else 0)) / SECONDS[unit]
    last = int(np.nanargmax(found))
    return (
        found,
        f"in {unit} from {origin or 0}, so that {cells[last]!r} is {found[last]:.10g}{remark}",
    )


def _past_midnight(seconds: np.ndarray, curves: np.ndarray | None) -> tuple[np.ndarray, str]:
    """Each curve has its own clock. One that begins at 0 shows durations, which may begin again."""
    rows = pl.DataFrame(
        {"t": seconds, "curve": np.zeros(len(seconds), int) if curves is None else curves}
    ).fill_nan(None)
    time = pl.col("t").forward_fill().backward_fill()
    is_clock = (time.first() > 0) & (time.max() < SECONDS["d"])
    days = ((time.diff() < -_NIGHT) & is_clock).fill_null(False).cum_sum()
    rows = rows.with_columns(
        pl.col("t") + SECONDS["d"] * days.over("curve"), days=days.over("curve")
    )
    remark = ", past midnight" * bool(rows["days"].sum())
    if rows.select((time.diff() < 0).over("curve").any()).item():
        remark += ". Warning: they go back along a curve; if the clock has wrapped, add the dates"
    return rows["t"].to_numpy(), remark
