"""Where the table begins in the first part of a file, and what its columns are called."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .files import Dialect, Note, Reading, Row
from .times import is_time

BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
NUMBER = re.compile(r"[-+]?[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?")
_HEADER_WITHIN = 200

_Texts = list[tuple[int, list[str]]]  # the rows that are not blank


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name.strip(BLANKS)).split())


def folded(name: str) -> str:
    return tidy(name).casefold()


def label(cell: Any) -> str:
    """A spreadsheet stores the label 7 as the number 7.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def is_value(text: str) -> bool:
    return bool(NUMBER.fullmatch(text)) or is_time(text)


def kept(rows: Iterator[Row], skip: Sequence[range]) -> Iterator[Row]:
    return (row for row in rows if not any(row[0] in lines for lines in skip)) if skip else rows


class Header(NamedTuple):
    grid: Reading
    merit: tuple[int, ...] = (-1,)  # first, how many of the wanted names it has
    line: int = 0  # after which the rows begin
    cells: Sequence[str] = ()
    above: Sequence[int] = ()  # the lines before it that are not blank
    below: Sequence[str] = ()
    problem: ValueError | None = None
    is_bare: bool = False  # the file has no header, and the names are ours


def find_header(
    grids: Sequence[Reading], names: Sequence[str], dialect: Dialect, note: Note
) -> Header:
    """`names` are those that it may have."""
    found = [_of_grid(grid, set(map(folded, names)), dialect) for grid in grids]
    best = max(found, key=lambda header: header.merit)
    refused = [h.problem for h in found if h.problem is not None and h.grid.sheet is not None]
    if best.problem is not None or (refused and best.merit[0] <= 0):
        raise best.problem or refused[0]
    if not best.cells:
        raise ValueError("The file holds no table: it is empty.")
    rivals = [h.grid.sheet for h in found if h.grid.sheet and 0 < h.merit[0] == best.merit[0]]
    if len(rivals) > 1:
        raise ValueError(
            f"The sheets {', '.join(rivals)} all have these columns. Pick one with --sheet."
        )
    if best.grid.sheet is not None and len(found) > 1:
        note(f"Reading the sheet {best.grid.sheet!r}.")
    return best


def _of_grid(grid: Reading, wanted: set[str], dialect: Dialect) -> Header:
    rows: _Texts = []
    try:
        for line, cells in itertools.islice(kept(grid.rows(), dialect.skip), _HEADER_WITHIN):
            if any(texts := [tidy(label(cell)) for cell in cells]):
                rows.append((line, texts))
    except ValueError as problem:  # it is raised again when the rows are read, if this is right
        if not rows:
            return Header(grid, (0,), problem=problem)
    best = _named(grid, rows, wanted)
    return (best.merit[0] <= 0 and "x" in wanted and _bare(grid, rows)) or best


def _named(grid: Reading, rows: _Texts, wanted: set[str]) -> Header:
    """The row with most of the names; among equals, one of text above numbers, and the widest."""
    best = Header(grid)
    for place, ((line, cells), (_, below)) in enumerate(zip(rows, [*rows[1:], (0, [])])):
        is_comment = cells[0].startswith("#") and len(cells) > 1
        if is_comment and (grid.delimiter == " " or cells[0] != "#"):
            first = cells[0].lstrip("# ")  # as NumPy writes a header
            cells = [first, *cells[1:]] if first else cells[1:]
        elif grid.delimiter == " " and len(below) == len(cells) + 1 and place == 0:
            cells = ["", *cells]  # R writes no name over the names of its rows
        matches, width = len(wanted.intersection(map(folded, cells))), sum(map(bool, cells))
        counts = [sum(bool(NUMBER.fullmatch(cell)) for cell in row) for row in (cells, below)]
        # Split at spaces, any title that mentions the columns would pass for a header.
        if grid.delimiter == " " and (len(cells) != len(below) or not counts[1]):
            continue
        merit = (matches, grid.delimiter != " ", width > 1, counts[1] > counts[0], width)
        if merit > best.merit:
            best = Header(grid, merit, line, cells, [number for number, _ in rows[:place]], below)
    return best


def _bare(grid: Reading, rows: _Texts) -> Header | None:
    """Columns of numbers with no names above them are x and y, or x, y1, y2 and so on."""
    filled = [list(filter(None, cells)) for _, cells in rows]
    widths = [len(cells) * all(map(is_value, cells)) for cells in filled]
    place = next((k for k in range(len(rows) - 1) if widths[k] == widths[k + 1] > 1), None)
    if place is None:
        return None
    width, (line, cells) = widths[place], rows[place]
    if place and len(filled[place - 1]) == width and not any(map(is_value, filled[place - 1])):
        is_words = grid.delimiter == " " and place > 1
        if not is_words:
            return None
    names = iter(["x", "y"] if width == 2 else ["x", *(f"y{k}" for k in range(1, width))])
    # Decimal commas may pass for delimiters, but a semicolon or a tab never for part of a number.
    merit = (0, 2, grid.delimiter != " ", grid.delimiter != ",")
    above = [number for number, _ in rows[:place]]
    return Header(grid, merit, line - 1, [c and next(names) for c in cells], above, is_bare=True)
