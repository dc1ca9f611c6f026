"""A user's file as rows of cells. What kind it is comes from its first bytes, not its name."""

import bz2
import codecs
import csv
import dataclasses
import functools
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .times import Clock
from .workbook import Workbook

Note = Callable[[str], None]
Row = tuple[int, list[Any]]  # the line on which it ends, and its cells
_DELIMITERS = (",", ";", "\t", "|", " ")
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_MOST_UNPACKED = 1 << 31
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclasses.dataclass(frozen=True)
class Dialect:
    """What the user said about the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    skip: Sequence[range] = ()
    clock: Clock = Clock()  # noqa: RUF009

    def refuse(self, names: Sequence[str], kind: str) -> None:
        for name in names:
            if getattr(self, name):
                raise ValueError(f"--{name} has no meaning for {kind}; leave it out.")


class Reading(NamedTuple):
    """One way to read a file: with one delimiter, or one of its sheets."""

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    text: bytes | None = None  # in UTF-8


def unpacked(content: bytes) -> bytes:
    for mark, module in _PACKINGS.items():
        if content.startswith(mark):
            try:
                with module.open(io.BytesIO(content)) as file:
                    parts = iter(functools.partial(file.read, _MOST_UNPACKED // 128), b"")
                    content = b"".join(itertools.islice(parts, 128))
                    if file.read(1):
                        raise ValueError("The file holds more than 2 GB. Unpack it first.")
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"The file cannot be unpacked ({error}). Copy it again.") from None
    return content


def is_parquet(content: bytes) -> bool:
    return content[:4] == b"PAR1"


def grids(content: bytes, dialect: Dialect, note: Note) -> list[Reading]:
    if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        dialect.refuse(["encoding", "delimiter"], "a workbook")
        return _sheets(content, dialect.sheet)
    dialect.refuse(["sheet"], "a text file")
    # Instruments pad a title with NULs. As spaces, they cannot join two numbers into one.
    text = _as_utf8(content, dialect.encoding, note)
    if text.endswith(b"\0") and not (whole := text.rstrip(b"\0")).endswith((b"\n", b"\r")):
        note(
            "Warning: the last line ends in NULs, as after a crash, and may be cut. It is left out."
        )
        text = whole[: whole.rfind(b"\n") + 1]
    text = text.replace(b"\0", b" ")
    text = text if b"\n" in text else text.replace(b"\r", b"\n")
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        dialect.delimiter or "", dialect.delimiter
    )
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space'; got {delimiter!r}.")
    choices = [delimiter] if delimiter else _DELIMITERS
    return [Reading(functools.partial(records, text, c), c, text=text) for c in choices]


def _sheets(content: bytes, wanted: str | None) -> list[Reading]:
    book = Workbook(content)
    names = [n for n in book.names if wanted is None or n.casefold() == wanted.casefold()]
    if not names:
        raise ValueError(f"--sheet must be one of {', '.join(book.names)}; got {wanted!r}.")
    return [Reading(functools.partial(book.rows, name), None, name) for name in names]


def records(text: bytes, delimiter: str, before: int = 0) -> Iterator[Row]:
    """`before` are the lines of the file above this text."""
    stream = io.TextIOWrapper(io.BytesIO(text), "utf-8-sig", newline="")
    reader, line = csv.reader(stream, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            # A quotation mark that is not closed would swallow the rows after it.
            if reader.line_num > line + 1 and _holds_rows(cells, delimiter):
                raise csv.Error
            line = reader.line_num
            yield before + line, cells
    except csv.Error:
        raise ValueError(
            f"Line {before + line + 1} opens a quotation mark that is not closed. Close or remove "
            "it."
        ) from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    numbers = re.compile(rf"[\r\n].*(\d *{re.escape(delimiter)}|{re.escape(delimiter)} *-?\d)")
    return delimiter != " " and any(numbers.search(cell) for cell in cells)


def _as_utf8(content: bytes, encoding: str | None, note: Note) -> bytes:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and 0 in (head := content[:2000]):
        odd, even = head[1::2].count(0), head[::2].count(0)
        if abs(odd - even) >= len(head) / 8:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        elif re.search(rb"[\x01-\x08\x0e-\x19]|(?:\0{3}[^\0]){4}", head):
            raise ValueError("The file is not text. Save it as CSV, TSV, xlsx or Parquet.")
    try:
        return (
            content if encoding is None and content.isascii() else _decoded(content, encoding, note)
        )
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{_place(content, error.start)} is not {encoding or 'UTF-8 or Windows-1252'} text. "
            "Name the file's code page, as in --encoding cp1250."
        ) from None


def _decoded(content: bytes, encoding: str | None, note: Note) -> bytes:
    try:
        return content.decode(encoding or "utf-8").encode()
    except UnicodeDecodeError as error:
        # Western text has an accent here and there; whole words of them are another script.
        if encoding is not None or re.search(rb"[\x80-\xff]{4}", content):
            raise
        text = content.decode("cp1252")
        note(
            f"{_place(content, error.start)} is not UTF-8, so the file is read as Windows-1252, "
            f"which makes that {text[error.start]!r}. If that is wrong, give --encoding, such as "
            "cp1250 or cp1251."
        )
        return text.encode()


def _place(content: bytes, offset: int) -> str:
    start = content.rfind(b"\n", 0, offset) + 1
    column = 1 + max(content.count(mark, start, offset) for mark in (b",", b";", b"\t"))
    line = content.count(b"\n", 0, offset) + 1
    return f"Line {line}, column {column}"
