"""Cells as numbers, with the one decimal mark that the whole table uses."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from .files import Dialect, Note
from .header import BLANKS, NUMBER
from .table import Cells, Table
from .times import TimeError, as_numbers, is_time

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "\u2013", "\u2014")
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPACES = r" \x{a0}\x{202f}\x{2009}'\x{2019}"
_PLAIN = "^-?[0-9]+[.,]?[0-9]*$"
_FIRST_CELLS = 100  # of a column, among which one tells whether it holds times
_OTHER = {".": ",", ",": "."}


def _grouped(separators: str) -> str:
    return rf"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+"


def _written_with(mark: str) -> str:
    """The numbers whose decimal mark is, or could be, this one."""
    whole = rf"(?:[0-9]+|{_grouped(_OTHER[mark] + _SPACES)})"
    return (
        rf"^[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}$|^[-+]?(?i:inf|infinity)$"
    )


_ANY_NUMBER = "|".join(map(_written_with, _OTHER))
_Found = tuple[str, str]  # the place of a cell, and its text


class _Texts(NamedTuple):
    """The columns of a piece that are still text, end to end."""

    cells: pl.Series  # null where one is missing
    places: list[int]
    lines: np.ndarray
    numbers: list[np.ndarray]  # of each column, to be filled in


class Numerals:
    """It takes the pieces of a table in turn. The first cell that shows the mark decides."""

    def __init__(self, table: Table, places: Sequence[int], dialect: Dialect, note: Note) -> None:
        self._table, self._places, self._dialect, self._note = table, places, dialect, note
        self._missing = [*MISSING, *(text.strip().lower() for text in dialect.missing)]
        self._proof: dict[str, _Found] = {}
        self._marked: dict[str, _Found] = {}  # the first cell with each mark
        self._waiting: list[_Texts] = []
        self._times: dict[int, list[pl.Series]] = {}
        self._numbers: dict[int, list[np.ndarray]] = {place: [] for place in places}
        self._lines: list[np.ndarray] = []

    @property
    def mark(self) -> str | None:
        return self._dialect.decimal or next(iter(self._proof), None)

    @property
    def texts(self) -> Collection[int]:
        """The user's mark of a missing point may look like a number."""
        return self._places if self._dialect.missing else self._times

    def add(self, piece: Cells) -> None:
        columns = dict(zip(self._places, piece.numbers))
        if not self._lines:
            self._times = {place: [] for place, cells in columns.items() if self._are_times(cells)}
        for place, own in self._times.items():
            own.append(self._tidied(columns.pop(place)))
        places = [place for place, cells in columns.items() if cells.dtype == pl.String]
        for place, cells in columns.items():
            is_typed = cells.dtype != pl.String
            self._numbers[place].append(
                cells.cast(pl.Float64).to_numpy() if is_typed else np.empty(len(cells))
            )
        if places:
            cells = self._tidied(
                pl.concat([columns[place].alias("") for place in places], rechunk=True)
            )
            texts = _Texts(
                cells, places, piece.lines, [self._numbers[place][-1] for place in places]
            )
            self._examine(texts)
            self._waiting.append(texts)
        self._lines.append(piece.lines)
        if mark := self.mark or "." * (not self._marked):
            self._convert(mark)

    def finish(self, curves: np.ndarray | None) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The columns, with NaN where a cell is missing, and the line of each row."""
        if not self._lines:
            raise ValueError("The table has a header but no rows.")
        # What is left to settle is a number such as 1,234.
        mark = self.mark or ("," if self._table.delimiter == ";" else ".")
        other = _OTHER[mark]
        if (found := self._marked.get(other)) and self.mark is None:
            raise ValueError(
                f"At {found[0]}, the {other!r} in {found[1]!r} may mark decimals or thousands. "
                "Name the decimal mark with --decimal ',' or --decimal '.'."
            )
        if found and self._dialect.decimal is None:
            self._note(
                f"At {found[0]} and elsewhere, the {other!r} in {found[1]!r} marks thousands."
            )
        self._convert(mark)
        if not self._times and any(self._dialect.clock):
            raise ValueError(
                "--time-unit, --time-origin and --date-format are for times such as 1:30:00, 90s "
                "or 2024-05-03, and no column that is used holds those."
            )
        lines = np.concatenate(self._lines)
        numbers = {
            p: np.concatenate(self._numbers.pop(p)) for p in self._places if p not in self._times
        }
        return numbers | {
            place: self._of_times(place, lines, curves) for place in self._times
        }, lines

    def _tidied(self, cells: pl.Series) -> pl.Series:
        """Only a cell that is no plain number can be missing, but by a mark of the user's."""
        odd = cells.str.contains(_PLAIN).not_() | bool(self._dialect.missing)
        if not len(rows := odd.arg_true()):
            return cells
        own = cells.gather(rows).str.strip_chars(BLANKS)
        own = own.set(own.str.to_lowercase().is_in(self._missing), None)
        own = own.str.replace_all("\u2212", "-", literal=True)
        order = np.arange(len(cells))
        order[rows.to_numpy()] = len(cells) + np.arange(len(rows))
        return pl.concat([cells, own]).gather(order)

    def _are_times(self, cells: pl.Series) -> bool:
        if cells.dtype != pl.String:
            return False
        texts = ((text or "").strip(BLANKS) for text in cells.head(_FIRST_CELLS).to_list())
        first = next((t for t in texts if t.lower() not in (*self._missing, "0", "0e-1")), "")
        if NUMBER.fullmatch(first) and first.count(".") < 2:
            return False
        is_named = self._dialect.clock.date_format is not None and any(map(str.isdigit, first))
        return is_named or (is_time(first) and not pl.Series([first]).str.contains(_ANY_NUMBER)[0])

    def _of_times(self, place: int, lines: np.ndarray, curves: np.ndarray | None) -> np.ndarray:
        cells = pl.concat(self._times[place])
        try:
            numbers, how = as_numbers(cells, self._dialect.clock, curves)
        except TimeError as error:
            where = self._table.where(lines[(cells == error.text).arg_true()[0]], place)
            raise ValueError(f"At {where}, {error.text!r} {error}.") from None
        self._note(
            f"The times in {self._table.column_name(place)!r} are read {how}. To choose, give "
            "--time-unit or --time-origin."
        )
        return numbers

    def _first(self, texts: _Texts, flags: pl.Series) -> _Found | None:
        """Of the cells that are flagged, in the order of the file."""
        if not flags.any():
            return None
        count = len(texts.lines)
        row, k = divmod(
            int(flags.fill_null(False).to_numpy().reshape(-1, count).T.argmax()), len(texts.places)
        )
        return self._table.where(texts.lines[row], texts.places[k]), texts.cells[k * count + row]

    def _examine(self, texts: _Texts) -> None:
        fits = {mark: texts.cells.str.contains(_written_with(mark)) for mark in _OTHER}
        if found := self._first(texts, is_text := ~fits["."] & ~fits[","]):
            self._refuse_units(texts, is_text)
            raise ValueError(
                f"At {found[0]}, {found[1]!r} is not a number. Correct it, count it as a missing "
                f"point with --missing {found[1]!r}, or leave it out with --skip."
            )
        for mark, other in _OTHER.items():
            has_mark = texts.cells.str.contains(mark, literal=True)
            for firsts, flags in ((self._proof, ~fits[other]), (self._marked, has_mark)):
                if mark not in firsts and (found := self._first(texts, flags)):
                    firsts[mark] = found
        if (told := self._dialect.decimal) and (found := self._proof.get(_OTHER[told])):
            raise ValueError(f"At {found[0]}, {found[1]!r} does not suit --decimal {told!r}.")
        if len(self._proof) > 1:
            raise ValueError(
                "The file has both decimal marks: {1!r} at {0}, and {3!r} at {2}. Correct the odd "
                "one, or leave it out with --skip.".format(*self._proof["."], *self._proof[","])
            )

    def _refuse_units(self, texts: _Texts, is_text: pl.Series) -> None:
        """Text across the first row, above numbers. A unit may also be a dash, or 1."""
        count = len(texts.lines)
        flags = is_text.fill_null(False).to_numpy().reshape(-1, count)
        firsts = texts.cells.gather_every(count).to_list()
        units = [text for text, flag in zip(firsts, flags[:, 0]) if flag]
        is_across = all(text in (None, "1", *units) for text in firsts)
        if (
            not (self._lines or self._times)
            and units
            and is_across
            and not flags[:, 1:].all(axis=1).any()
        ):
            line = texts.lines[0]
            raise ValueError(
                f"{self._table.unit.capitalize()} {line} looks like a row of units under the "
                f"header ({', '.join(map(repr, units[:5]))}). Leave it out with --skip {line}."
            )

    def _convert(self, mark: str) -> None:
        while self._waiting:
            texts = self._waiting.pop()
            bare = texts.cells.str.replace_all(f"[{_OTHER[mark]}{_SPACES}]", "")
            found = bare.str.replace(",", ".", literal=True).cast(pl.Float64).to_numpy()
            for numbers, own in zip(texts.numbers, found.reshape(len(texts.numbers), -1)):
                numbers[:] = own
