"""The regular part of a text file, which Polars reads. Any doubt leaves a part to the slow way."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import polars as pl

from .header import BLANKS

_LONGEST_CELL = 100  # lines


def split(text: bytes, size: int, start: int = 0) -> Iterator[bytes]:
    """Into parts of whole lines, each of about this size, and not within a quoted cell."""
    while start < len(text):
        end = first = text.find(b"\n", start + size) + 1 or len(text)
        for _ in range(_LONGEST_CELL):
            if text.find(b'"', start, end) < 0 or not text.count(b'"', start, end) % 2:
                break
            end = text.find(b"\n", end) + 1 or len(text)
        else:
            end = first
        yield text[start:end]
        start = end


@dataclasses.dataclass(frozen=True)
class Layout:
    header: Sequence[str]
    delimiter: str
    numbers: Sequence[int]
    labels: Sequence[int]

    def read(
        self, part: bytes, mark: str | None, texts: Collection[int]
    ) -> tuple[list[pl.Series], np.ndarray, int] | None:
        """The columns, the line of each row from 0, and the number of lines.

        Numbers are typed if the decimal `mark` is known or does not matter, but for the `texts`.
        """
        typed = [k for k in self.numbers if k not in texts and k not in self.labels]
        typed *= mark == "." or b"." not in part
        frame = self._frame(part, typed, mark == ",")
        if typed and (frame is None or (b"NA" in part and _filled(frame).min() == 0)):
            frame, typed = self._frame(part, [], False), []
        count = int(np.count_nonzero(np.frombuffer(part, np.uint8) == ord("\n"))) + (
            not part.endswith(b"\n")
        )
        if frame is None or len(frame) != count:
            return None
        is_row = _filled(frame) > 0
        frame = frame if is_row.all() else frame.filter(is_row)
        if not self._is_regular(frame, part):
            return None
        columns = [frame.to_series(k) for k in (*self.numbers, *self.labels)]
        return columns, np.flatnonzero(is_row), count

    def _frame(self, part: bytes, typed: Collection[int], has_commas: bool) -> pl.DataFrame | None:
        # Rows may end in delimiters that the header lacks.
        first = part[: part.find(b"\n")].rstrip(b"\r")
        more = len(first) - len(first.rstrip(self.delimiter.encode()))
        schema = {str(k): pl.String() for k in range(len(self.header) + more)}
        try:
            return pl.read_csv(
                f"{self.delimiter.join(schema)}\n".encode() + part,
                separator=self.delimiter,
                schema=schema | {str(k): pl.Float64() for k in typed},
                null_values={str(k): "NA" for k in typed} or None,
                decimal_comma=has_commas,
            )
        except pl.exceptions.PolarsError:
            return None

    def _is_regular(self, frame: pl.DataFrame, part: bytes) -> bool:
        """No remark, no repeated header, no cell beyond the last, and no quote after a space."""
        least = len(self.header) if self.delimiter == " " else 2
        if any(c.count() for c in frame.get_columns()[len(self.header) :]):
            return False
        if np.any(_filled(frame) < least) or not _filled(frame[:, list(self.numbers)]).all():
            return False
        if (
            b"#" in part
            and frame.dtypes[0] == pl.String
            and frame.to_series().str.starts_with("#").any()
        ):
            return False
        first = frame.to_series(self.numbers[0])
        if (
            first.dtype == pl.String
            and (first.str.strip_chars(BLANKS) == self.header[self.numbers[0]]).any()
        ):
            return False
        wanted = (frame.to_series(k) for k in (*self.numbers, *self.labels))
        return b'"' not in part or not any(
            c.dtype == pl.String and c.str.contains('"', literal=True).any() for c in wanted
        )


def _filled(frame: pl.DataFrame) -> np.ndarray:
    """How many cells of each row hold something."""
    if not any(frame.null_count().row(0)):
        return np.full(len(frame), frame.width)
    return frame.select(pl.sum_horizontal(pl.all().is_not_null())).to_series().to_numpy()
