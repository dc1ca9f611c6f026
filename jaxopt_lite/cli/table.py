"""The table in a file: where its header is, and the cells of the columns that are wanted."""

import abc
import decimal
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..host.collector import collector_paused
from .files import Dialect, Note, Reading, Row, grids, is_parquet

BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_HEADER_WITHIN, _BATCH_CELLS = 200, 1 << 18
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name.strip(BLANKS)).split())


def folded(name: str) -> str:
    return tidy(name).casefold()


class Cells(NamedTuple):
    """Some columns of a table."""

    numbers: list[pl.Series]  # as text, unless the file has typed them
    labels: list[pl.Series]
    lines: np.ndarray  # of each row


class Table(abc.ABC):
    header: list[str]
    delimiter: str | None = None
    unit = "line"  # what the file's rows are called

    @abc.abstractmethod
    def cells(self, numbers: Sequence[int], labels: Sequence[int]) -> Cells:
        """The columns at these places of the header."""

    def column_name(self, place: int) -> str:
        return self.header[place] or f"column {place + 1}"

    def where(self, line: int, place: int) -> str:
        return f"{self.unit} {line}, column {self.header[place] or place + 1!r}"


def open_table(content: bytes, names: Sequence[str], dialect: Dialect, note: Note) -> Table:
    """`names` are those that the header may have."""
    if is_parquet(content):
        dialect.refuse(["encoding", "delimiter", "sheet"], "a Parquet file")
        return _Parquet(content, dialect)
    found = [_best_header(grid, names, dialect) for grid in grids(content, dialect, note)]
    best = max(found, key=lambda header: header.merit)
    if best.problem is not None:
        raise best.problem
    if not best.cells:
        raise ValueError("The file holds no table: it is empty.")
    rivals = [h.grid.sheet for h in found if h.grid.sheet and 0 < h.merit[0] == best.merit[0]]
    if len(rivals) > 1:
        raise ValueError(
            f"The sheets {', '.join(rivals)} all have these columns. Pick one with --sheet."
        )
    if best.grid.sheet is not None and len(found) > 1:
        note(f"Reading the sheet {best.grid.sheet!r}.")
    return _Rows(best, dialect, note)


class _Header(NamedTuple):
    grid: Reading
    merit: tuple[int, ...] = (-1,)
    line: int = 0
    cells: Sequence[str] = ()
    above: Sequence[int] = ()  # the lines before it that are not blank
    problem: ValueError | None = None


def _kept(rows: Iterator[Row], skip: Sequence[range]) -> Iterator[Row]:
    return (row for row in rows if not any(row[0] in lines for lines in skip)) if skip else rows


def _best_header(grid: Reading, names: Sequence[str], dialect: Dialect) -> _Header:
    """The row with most of `names`; among equals, one of text above numbers, and the widest."""
    rows: list[tuple[int, list[str]]] = []
    try:
        for line, cells in itertools.islice(_kept(grid.rows(), dialect.skip), _HEADER_WITHIN):
            if any(texts := [tidy(_label(cell)) for cell in cells]):
                rows.append((line, texts))
    except ValueError as problem:  # it is raised again when the rows are read, if this is right
        if not rows:
            return _Header(grid, (0,), problem=problem)
    wanted, best = set(map(folded, names)), _Header(grid)
    for place, ((line, cells), (_, below)) in enumerate(zip(rows, [*rows[1:], (0, [])])):
        if (
            cells[0].startswith("#")
            and len(cells) > 1
            and (grid.delimiter == " " or cells[0] != "#")
        ):
            first = cells[0].lstrip("# ")  # as NumPy writes a header
            cells = [first, *cells[1:]] if first else cells[1:]
        elif grid.delimiter == " " and len(below) == len(cells) + 1 and place == 0:
            cells = ["", *cells]  # R writes no name over the names of its rows
        matches, width = len(wanted.intersection(map(folded, cells))), sum(map(bool, cells))
        counts = [sum(bool(_NUMBER.fullmatch(cell)) for cell in row) for row in (cells, below)]
        # Split at spaces, any title that mentions the columns would pass for a header.
        if grid.delimiter == " " and (len(cells) != len(below) or not counts[1]):
            continue
        merit = (matches, grid.delimiter != " ", width > 1, counts[1] > counts[0], width)
        if merit > best.merit:
            best = _Header(grid, merit, line, cells, [number for number, _ in rows[:place]])
    return best


def _label(cell: Any) -> str:
    """A spreadsheet stores the label 7 as the number 7.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _unmarked(cell: Any) -> str:
    """A typed number as text with no decimal mark, so that it says nothing about the file's."""
    if not isinstance(cell, float) or not np.isfinite(cell):
        return str(cell)
    sign, digits, exponent = decimal.Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def mention(unit: str, lines: Any) -> str:
    shown = ", ".join(map(str, lines[:5])) + (f" and {len(lines) - 5:,} more" * (len(lines) > 5))
    return f"{unit}{'s' * (len(lines) > 1)} {shown}"


class _Rows(Table):
    def __init__(self, found: _Header, dialect: Dialect, note: Note) -> None:
        self.header, self.delimiter = list(found.cells), found.grid.delimiter
        self.unit = "line" if found.grid.sheet is None else "row"
        self._found, self._skip, self._note = found, dialect.skip, note
        if found.above:
            above = mention(self.unit, found.above)
            note(f"The header is {self.unit} {found.line}; {above} above it is not read.")

    def _regular(self, remarks: list[int]) -> Iterator[Row]:
        """The rows below the header, each as wide as it."""
        width, first = len(self.header), self._found.line
        for row in _kept(self._found.grid.rows(), self._skip):
            line, cells = row
            if line <= first:
                continue
            if len(cells) != width or str(cells[0])[:1] == "#" or self.delimiter == " ":
                filled = [text for cell in cells if (text := str(cell).strip(BLANKS))]
                if not filled:
                    continue
                alone = len(filled) == 1 and not _NUMBER.fullmatch(filled[0])
                if alone or (filled[0][:2] == "# " and not any(map(_NUMBER.fullmatch, filled))):
                    remarks.append(line)
                    continue
                if self.delimiter == " " and len(filled) < sum(map(bool, self.header)):
                    raise ValueError(
                        f"Line {line} has too few cells, and spaces do not show which column is "
                        f"empty. Write NA there, or leave the line out with --skip {line}."
                    )
                if any(str(cell).strip(BLANKS) for cell in cells[width:]):
                    raise ValueError(
                        f"Line {line} has {len(cells)} cells, but the header has {width}: column "
                        f"{width + 1} has no name. Quote a cell that holds {self.delimiter!r}, "
                        f"give --delimiter, or leave the line out with --skip {line}."
                    )
                row = (line, [*cells, *[""] * width][:width])
            yield row

    def cells(self, numbers: Sequence[int], labels: Sequence[int]) -> Cells:
        remarks: list[int] = []
        rows, places = self._regular(remarks), [*numbers, *labels]
        pieces: list[list[pl.Series]] = [[pl.Series([], dtype=pl.String)] for _ in places]
        lines = [np.zeros(0, np.int64)]
        with collector_paused():
            while batch := list(itertools.islice(rows, max(_BATCH_CELLS // len(self.header), 1))):
                lines.append(np.array([line for line, _ in batch]))
                for k, (place, own) in enumerate(zip(places, pieces)):
                    texts = [cells[place] for _, cells in batch]
                    if self.delimiter is None:
                        texts = list(map(_unmarked if k < len(numbers) else _label, texts))
                    own.append(pl.Series(texts, dtype=pl.String).str.strip_chars(BLANKS))
        columns = list(map(pl.concat, pieces))
        found = np.concatenate(lines)
        blank, repeated = np.ones((2, len(found)), bool)
        for place, column in zip(places, columns):
            blank &= (column == "").to_numpy()
            repeated &= (column == self.header[place]).to_numpy()
        if left := sorted([*remarks, *found[repeated & ~blank].tolist()]):
            self._note(f"Left out as a remark or a repeated header: {mention(self.unit, left)}.")
        if len(empty := self._with_other_cells(found[blank])):
            self._note(f"Left out, with nothing in the columns used: {mention(self.unit, empty)}.")
        kept = ~(blank | repeated)
        columns = [texts.filter(kept) for texts in columns]
        return Cells(columns[: len(numbers)], columns[len(numbers) :], found[kept])

    def _with_other_cells(self, lines: np.ndarray) -> list[int]:
        asked = set(lines.tolist())
        rows = self._found.grid.rows() if asked else iter(())
        return [n for n, cells in rows if n in asked and any(str(c).strip(BLANKS) for c in cells)]


class _Parquet(Table):
    unit = "row"

    def __init__(self, content: bytes, dialect: Dialect) -> None:
        try:
            self._frame = pl.read_parquet(io.BytesIO(content))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise ValueError(
                f"The Parquet file cannot be read ({error}). Save it again."
            ) from error
        self.header, self._skip = list(map(tidy, self._frame.columns)), dialect.skip

    def cells(self, numbers: Sequence[int], labels: Sequence[int]) -> Cells:
        kept = np.ones(len(self._frame), bool)
        for rows in self._skip:
            kept[max(rows.start - 1, 0) : rows.stop - 1] = False

        def column(place: int, is_label: bool) -> pl.Series:
            values = self._frame.to_series(place).filter(kept)
            if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Duration):
                raise ValueError(
                    f"Column {self.header[place]!r} holds {values.dtype}. Store numbers or text."
                )
            if is_label or not values.dtype.is_numeric():
                return values.cast(pl.String).fill_null("").str.strip_chars(BLANKS)
            return values

        own = [column(place, False) for place in numbers]
        return Cells(own, [column(place, True) for place in labels], 1 + np.flatnonzero(kept))
