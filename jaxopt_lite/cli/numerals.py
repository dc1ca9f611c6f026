"""Cells as numbers, with the one decimal mark that the whole table uses."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from .files import Dialect, Note
from .table import Table

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "\u2013", "\u2014")
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPACES = r" \x{a0}\x{202f}\x{2009}'\x{2019}"
_OTHER = {".": ",", ",": "."}


def _grouped(separators: str) -> str:
    return rf"[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+"


def _written_with(mark: str) -> str:
    """The numbers whose decimal mark is, or could be, this one."""
    whole = rf"(?:[0-9]+|{_grouped(_OTHER[mark] + _SPACES)})"
    return (
        rf"^[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}$|^[-+]?(?i:inf|infinity)$"
    )


class Numerals:
    def __init__(self, table: Table, lines: np.ndarray, dialect: Dialect, note: Note) -> None:
        self._table, self._lines, self._dialect, self._note = table, lines, dialect, note

    def read(self, columns: Mapping[int, pl.Series]) -> dict[int, np.ndarray]:
        """NaN where a cell is missing."""
        missing = [*MISSING, *(text.strip().lower() for text in self._dialect.missing)]
        texts = {
            place: cells.str.replace_all("\u2212", "-", literal=True).set(
                cells.str.to_lowercase().is_in(missing),
                None,
            )
            for place, cells in columns.items()
            if cells.dtype == pl.String
        }
        fits = {m: {p: t.str.contains(_written_with(m)) for p, t in texts.items()} for m in _OTHER}
        is_text = {p: ~fits["."][p] & ~fits[","][p] for p in texts}
        self._refuse_units(texts, is_text)
        if found := self._first(texts, is_text):
            raise ValueError(
                f"At {found[0]}, {found[1]!r} is not a number. Correct it, count it as a missing "
                f"point with --missing {found[1]!r}, or leave it out with --skip."
            )
        mark = self._mark(texts, fits)
        for place, cells in texts.items():
            bare = cells.str.replace_all(f"[{_OTHER[mark]}{_SPACES}]", "")
            texts[place] = bare.str.replace(",", ".", literal=True)
        return {p: texts.get(p, cells).cast(pl.Float64).to_numpy() for p, cells in columns.items()}

    def _refuse_units(
        self, texts: Mapping[int, pl.Series], is_text: Mapping[int, pl.Series]
    ) -> None:
        """Text across the first row, above numbers. A unit may also be a dash, or 1."""
        firsts = {place: cells[0] for place, cells in texts.items()}
        units = [text for place, text in firsts.items() if is_text[place][0]]
        is_across = all(text in (None, "1", *units) for text in firsts.values())
        if units and is_across and not any(flags[1:].all() for flags in is_text.values()):
            line = self._lines[0]
            raise ValueError(
                f"{self._table.unit.capitalize()} {line} looks like a row of units under the "
                f"header ({', '.join(map(repr, units[:5]))}). Leave it out with --skip {line}."
            )

    def _first(
        self, texts: Mapping[int, pl.Series], flags: Mapping[int, pl.Series]
    ) -> tuple[str, str] | None:
        """The place and the text of the first cell that is flagged."""
        found = [(int(flag.arg_true()[0]), place) for place, flag in flags.items() if flag.any()]
        if not found:
            return None
        row, place = min(found)
        return self._table.where(self._lines[row], place), texts[place][row]

    def _mark(
        self, texts: Mapping[int, pl.Series], fits: Mapping[str, Mapping[int, pl.Series]]
    ) -> str:
        proof = {m: self._first(texts, {p: ~fits[_OTHER[m]][p] for p in texts}) for m in _OTHER}
        if (mark := self._dialect.decimal) is not None:
            if found := proof[_OTHER[mark]]:
                raise ValueError(f"At {found[0]}, {found[1]!r} does not suit --decimal {mark!r}.")
            return mark
        if proof["."] and proof[","]:
            raise ValueError(
                "The file has both decimal marks: {1!r} at {0}, and {3!r} at {2}. Correct the odd "
                "one, or leave it out with --skip.".format(*proof["."], *proof[","])
            )
        # What is left to settle is a number such as 1,234.
        usual = "," if self._table.delimiter == ";" else "."
        mark = next((mark for mark, found in proof.items() if found), None)
        other = _OTHER[mark or usual]
        found = self._first(
            texts, {p: t.str.contains(other, literal=True) for p, t in texts.items()}
        )
        if found and mark is None:
            raise ValueError(
                f"At {found[0]}, the {other!r} in {found[1]!r} may mark decimals or thousands. "
                "Name the decimal mark with --decimal ',' or --decimal '.'."
            )
        if found:
            self._note(
                f"At {found[0]} and elsewhere, the {other!r} in {found[1]!r} marks thousands."
            )
        return mark or usual
