"""The sheets of a workbook, each read only if that takes a fair amount of memory."""

import datetime
import io
import posixpath
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import polars as pl

from ..host.extras import optional

# The reader fills the whole rectangle up to the last cell. It may have so many cells, or so many
# times those that hold something.
_MOST_CELLS, _MOST_EMPTY = 1_000_000, 50
_FILLED = r'<(?:\w+:)?c\s(?:[^>]*\s)?r="[A-Z]+[0-9]+"(?:[^>]*[^/>])?><[^/]'
_FIRST_DAY = datetime.datetime(1899, 12, 31)  # from which a spreadsheet counts a long duration


class Workbook:
    def __init__(self, content: bytes) -> None:
        self._calamine, self._content = optional("python_calamine", "cli"), content
        self._book = self._guarded(
            self._calamine.CalamineWorkbook.from_filelike, io.BytesIO(content)
        )
        self.names: list[str] = self._book.sheet_names
        self._sheets: dict[str, list[list[Any]]] = {}

    def _guarded(self, read: Any, *args: Any, **options: Any) -> Any:
        try:
            return read(*args, **options)
        except (self._calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError) as error:
            raise ValueError(f"The workbook cannot be read ({error}). Save it again.") from error

    def rows(self, name: str) -> Iterator[tuple[int, list[Any]]]:
        if name not in self._sheets:
            _refuse_stray_cells(self._guarded(self._markup, name), name)
            sheet = self._guarded(self._book.get_sheet_by_name, name, load_merged_cells=False)
            self._sheets[name] = sheet.to_python(skip_empty_area=False)
        return enumerate(([_duration(cell) for cell in row] for row in self._sheets[name]), 1)

    def _markup(self, name: str) -> str:
        """Nothing unless it is xlsx."""
        if not zipfile.is_zipfile(file := io.BytesIO(self._content)):
            return ""
        with zipfile.ZipFile(file) as archive:

            def entries(member: str) -> list[dict[str, str]]:
                found = ElementTree.fromstring(archive.read(member)).iter()
                return [{k.rpartition("}")[2].lower(): v for k, v in e.items()} for e in found]

            try:
                key = {e.get("name"): e["id"] for e in entries("xl/workbook.xml") if "id" in e}[
                    name
                ]
                parts = {
                    e.get("id"): e.get("target", "") for e in entries("xl/_rels/workbook.xml.rels")
                }
                return archive.read(posixpath.join("/xl", parts[key])[1:]).decode(errors="replace")
            except KeyError:
                return ""


def _refuse_stray_cells(markup: str, sheet: str) -> None:
    cells = pl.Series([markup]).str.extract_all(_FILLED)[0].str.extract(r'\sr="(\w+)"')
    if not len(cells):
        return
    rows, letters = cells.str.extract(r"([0-9]+)").cast(pl.Int64), cells.str.extract("([A-Z]+)")
    numbers = {
        own: sum(26**k * (ord(letter) - ord("@")) for k, letter in enumerate(own[::-1]))
        for own in letters.unique()
    }
    columns = letters.replace_strict(numbers, return_dtype=pl.Int64)
    if rows.to_numpy().max() * max(numbers.values()) > max(_MOST_CELLS, _MOST_EMPTY * len(cells)):
        farthest = cells[int((rows * columns).to_numpy().argmax())]
        raise ValueError(
            f"The sheet {sheet!r} is nearly empty up to its cell {farthest}, and too large to "
            "read. Clear that cell, or save the table alone as CSV."
        )


def _duration(cell: Any) -> Any:
    is_early = isinstance(cell, datetime.date) and cell.year <= _FIRST_DAY.year + 1
    return datetime.datetime.fromisoformat(cell.isoformat()) - _FIRST_DAY if is_early else cell
