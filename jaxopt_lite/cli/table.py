"""The table in a file: the cells of the columns that are wanted, a piece at a time."""

import abc
import decimal
import io
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from ..host.collector import collector_paused
from . import bulk
from .files import Dialect, Note, Row, grids, is_parquet, records, unpacked
from .header import BLANKS, NUMBER, Header, find_header, is_value, kept, label, tidy

_BATCH_CELLS = 1 << 18
# In bytes. Polars gets parts of the first size, and one that it cannot read is cut up, down to
# the second.
_PART, _SMALL_PART, _CUTS = 1 << 22, 1 << 16, 8


class Cells(NamedTuple):
    """Some columns of some rows of a table."""

    numbers: list[pl.Series]  # as text, unless they have been typed
    labels: list[pl.Series]
    lines: np.ndarray  # of each row


class Known(Protocol):
    """What the earlier pieces have shown."""

    @property
    def mark(self) -> str | None: ...

    @property
    def texts(self) -> Collection[int]:
        """The columns of numbers that must stay text."""


class Table(abc.ABC):
    header: list[str]
    delimiter: str | None = None
    unit = "line"  # what the file's rows are called
    titles: Sequence[tuple[int, str]] = ()  # that may begin further blocks, with their lines

    @abc.abstractmethod
    def pieces(
        self, numbers: Sequence[int], labels: Sequence[int], known: Known
    ) -> Iterator[Cells]:
        """The columns at these places of the header."""

    def column_name(self, place: int) -> str:
        return self.header[place] or f"column {place + 1}"

    def where(self, line: int, place: int) -> str:
        return f"{self.unit} {line}, column {self.header[place] or place + 1!r}"


def open_table(
    content: bytes, names: Sequence[str], dialect: Dialect, note: Note, *, wide: bool
) -> Table:
    """`names` are those that the header may have."""
    if is_parquet(content := unpacked(content)):
        dialect.refuse(["encoding", "delimiter", "sheet"], "a Parquet file")
        return _Parquet(content, dialect)
    found = find_header(grids(content, dialect, note), names, dialect, note)
    table, (_, *others) = _Rows(found, dialect, note), found.cells
    is_turned = any(others) and all(map(is_value, filter(None, others)))
    is_turned = is_turned and wide and any(found.below[:1]) and not is_value(found.below[0])
    return _Turned(table, note) if is_turned else table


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
    def __init__(self, found: Header, dialect: Dialect, note: Note) -> None:
        self.header, self.delimiter = list(found.cells), found.grid.delimiter
        self.unit = "line" if found.grid.sheet is None else "row"
        self.found, self._skip, self._note = found, dialect.skip, note
        self.titles: list[tuple[int, str]] = []
        self._remarks: list[int] = []
        self._unused: list[int] = []
        self._line = 0  # the last that was read
        self._before: Row = (0, [])  # the last that was not blank
        above = f"; not read above it: {mention(self.unit, found.above)}" * bool(found.above)
        if found.is_bare:
            names = ", ".join(filter(None, self.header[:20]))
            note(
                f"The table at {self.unit} {found.line + 1} has no header, so its columns are "
                f"{names}{above}."
            )
        elif above:
            note(f"The header is {self.unit} {found.line}{above}.")

    def pieces(
        self, numbers: Sequence[int], labels: Sequence[int], known: Known
    ) -> Iterator[Cells]:
        if (text := self.found.grid.text) is None:
            yield from self._one_by_one(self.found.grid.rows(), numbers, labels)
        else:
            layout = bulk.Layout(self.header, str(self.delimiter), numbers, labels)
            first = next(bulk.split(text, _SMALL_PART))
            for part in itertools.chain([first], bulk.split(text, _PART, len(first))):
                yield from self._of_part(part, layout, known)
        if left := self._remarks:
            self._note(f"Left out as a remark or a repeated header: {mention(self.unit, left)}.")
        if left := self._unused:
            self._note(f"Left out, with nothing in the columns used: {mention(self.unit, left)}.")

    def _of_part(self, part: bytes, layout: bulk.Layout, known: Known) -> Iterator[Cells]:
        line, count = self._line, len(layout.numbers)
        found = layout.read(part, known.mark, known.texts) if line > self.found.line else None
        if found and not any(s.start <= line + found[2] and s.stop > line + 1 for s in self._skip):
            self._line, self._before = (
                line + found[2],
                (line + 1 + int(found[1].max(initial=-1)), []),
            )
            yield Cells(found[0][:count], found[0][count:], line + 1 + found[1].astype(np.int32))
        elif len(parts := list(bulk.split(part, max(len(part) // _CUTS, _SMALL_PART)))) > 1:
            for smaller in parts:
                yield from self._of_part(smaller, layout, known)
        else:
            rows = records(part, layout.delimiter, line)
            yield from self._one_by_one(rows, layout.numbers, layout.labels)

    def _counted(self, rows: Iterator[Row]) -> Iterator[Row]:
        for row in rows:
            self._line = row[0]
            if row[0] > self.found.line:
                yield row

    def _as_wide_as_the_header(self, line: int, cells: list[Any], filled: int) -> list[Any]:
        width = len(self.header)
        if self.delimiter == " " and filled < sum(map(bool, self.header)):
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
        return [*cells, *[""] * width][:width]

    def _regular(
        self, rows: Iterator[Row], places: Sequence[int], labels: Sequence[int]
    ) -> Iterator[Row]:
        """Those that hold data."""
        header = [self.header[place] for place in places]
        for line, cells in kept(self._counted(rows), self._skip):
            if not (filled := [text for cell in cells if (text := str(cell).strip(BLANKS))]):
                continue
            (last, before), self._before = self._before, (line, filled)
            is_comment = filled[0][:2] == "# " and not any(map(NUMBER.fullmatch, filled))
            is_alone = len(filled) == 1 and not is_value(filled[0])
            # In a full row, text alone may be a label whose point is missing.
            if is_comment or (is_alone and (len(cells) != len(self.header) or not labels)):
                self._remarks.append(line)
                self.titles += [(line, filled[0])] * (line > last + 1 and not is_comment)
                continue
            if len(cells) != len(self.header) or self.delimiter == " ":
                cells = self._as_wide_as_the_header(line, cells, len(filled))
            own = [label(cells[place]).strip(BLANKS) for place in places]
            if own == header:
                self._remarks.append(line)
                if before and not any(map(NUMBER.fullmatch, before)):
                    self.titles.append((last, " ".join(before)))
            elif any(own):
                yield line, cells
            else:
                self._unused.append(line)

    def _one_by_one(
        self, rows: Iterator[Row], numbers: Sequence[int], labels: Sequence[int]
    ) -> Iterator[Cells]:
        regular = self._regular(rows, [*numbers, *labels], labels)

        def column(place: int, as_text: Any) -> pl.Series:
            texts = [cells[place] for _, cells in batch]
            return pl.Series(
                texts if self.delimiter else list(map(as_text, texts)), dtype=pl.String
            )

        while True:
            with collector_paused():
                batch = list(itertools.islice(regular, max(_BATCH_CELLS // len(self.header), 2)))
            if not batch:
                return
            own = [column(place, _unmarked) for place in numbers]
            lines = np.array([line for line, _ in batch], np.int32)
            yield Cells(own, [column(place, label) for place in labels], lines)


class _AsText(NamedTuple):
    texts: Collection[int]
    mark: str | None = None


class _Turned(Table):
    """A curve in each row, under a first row of x. Its columns serve as lines."""

    unit = "column"

    def __init__(self, rows: _Rows, note: Note) -> None:
        note(
            f"The {rows.unit} {rows.header[0]!r} holds numbers, so the {rows.unit}s are read "
            "as columns."
        )
        places = [k for k, name in enumerate(rows.header) if k and name]
        pieces = list(rows.pieces(places, [0], _AsText(places)))
        first = [rows.header[k] for k in places]
        if rows.delimiter is None:
            cells = next(cells for line, cells in rows.found.grid.rows() if line == rows.found.line)
            first = [_unmarked(cells[k]) for k in places]
        self.header = [rows.header[0], *(tidy(name or "") for p in pieces for name in p.labels[0])]
        self.delimiter, self._places, self._unit = rows.delimiter, np.array(places), rows.unit
        self._lines = np.concatenate([[rows.found.line], *(p.lines for p in pieces)])
        self._rows = [
            first,
            *(row for p in pieces for row in zip(*(c.to_list() for c in p.numbers))),
        ]
        if repeats := [line for line, _ in rows.titles if line < self._lines[-1]]:
            raise ValueError(
                f"{rows.unit.capitalize()} {repeats[0]}, {rows.titles[0][1]!r}, begins another "
                f"block. Fit one at a time, as with --skip {repeats[0]}-{self._lines[-1]}."
            )

    def pieces(
        self, numbers: Sequence[int], labels: Sequence[int], known: Known
    ) -> Iterator[Cells]:
        yield Cells(
            [pl.Series(self._rows[k], dtype=pl.String) for k in numbers], [], self._places + 1
        )

    def where(self, line: int, place: int) -> str:
        return f"{self._unit} {self._lines[place]}, column {line}"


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

    def pieces(
        self, numbers: Sequence[int], labels: Sequence[int], known: Known
    ) -> Iterator[Cells]:
        is_kept = np.ones(len(self._frame), bool)
        for rows in self._skip:
            is_kept[max(rows.start - 1, 0) : rows.stop - 1] = False

        def column(place: int, is_label: bool) -> pl.Series:
            values = self._frame.to_series(place).filter(is_kept)
            if values.dtype.is_nested() or values.dtype == pl.Binary:
                raise ValueError(
                    f"Column {self.header[place]!r} holds {values.dtype}. Store numbers or text."
                )
            if values.dtype == pl.Duration:
                return (values.dt.total_microseconds() / 1e6).cast(pl.String) + " s"
            return values.cast(pl.String) if is_label or not values.dtype.is_numeric() else values

        if is_kept.any():
            own = [column(place, False) for place in numbers]
            yield Cells(own, [column(place, True) for place in labels], 1 + np.flatnonzero(is_kept))
